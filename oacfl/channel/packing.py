"""Symbols as a little-endian stream of ceil(log2 Q) bits each. Eight fill whole bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.quantiser import Symbols

_WORDS = 1 << 15  # of eight symbols each, few enough to stay in the cache


def bits_per_symbol(levels: int) -> int:
    return (levels - 1).bit_length()


def packed_size(length: int, levels: int) -> int:
    return (length * bits_per_symbol(levels) + 7) // 8


def pack(symbols: Symbols, levels: int) -> bytes:
    """Pack `symbols` (M,).

    >>> pack(np.array([1, 2, 3], np.uint8), levels=4) == bytes([0b11_10_01])
    True
    """
    bits = bits_per_symbol(levels)
    stream = np.empty(((len(symbols) + 7) // 8, bits), np.uint8)
    kept = np.empty(min(len(stream), _WORDS), "<u8")
    for first in range(0, len(stream), _WORDS):
        out, part = stream[first : first + _WORDS], symbols[8 * first : 8 * (first + _WORDS)]
        words = kept[: len(out)]
        words[-1] = 0
        words.view(np.uint8)[: len(part)] = part
        # Within each word, close the gaps between neighbouring bytes, then pairs, then halves.
        for count in 1, 2, 4:
            _close_gaps(words.view(f"<u{2 * count}"), count * bits)
        for byte in range(bits):
            out[:, byte] = words.view(np.uint8)[byte::8]
    return stream.reshape(-1)[: packed_size(len(symbols), levels)].tobytes()


def _close_gaps(words: NDArray[Any], width: int) -> None:
    """Each half of a word holds a field of `width` bits. Move the upper one next to the lower."""
    half, number = 4 * words.itemsize, words.dtype.type
    if 2 * width <= half:  # one product puts both fields into the upper half
        words *= number((1 << half) + (1 << width))
        words >>= number(half)
    else:
        words -= (words >> number(half)) * number((1 << half) - (1 << width))
