"""The server's inverse of `oacfl.channel.packing`, for all nodes' payloads in one call."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.packing import bits_per_symbol
from oacfl.core.jit import kernel
from oacfl.core.quantiser import Symbols


def unpack(payloads: Sequence[bytes], levels: int, start: int, stop: int) -> Symbols:
    """Symbols start..stop of K payloads, as an array (K, M). `start` is a multiple of eight."""
    bits, groups = bits_per_symbol(levels), -(-(stop - start) // 8)
    first, size = start // 8 * bits, -(-(stop - start) * bits // 8)
    stream = b"".join([*(memoryview(one)[first : first + size] for one in payloads), bytes(16)])
    # Eight symbols fill `bits` bytes. Each word starts at such a group, and its rest is masked off.
    words = np.ndarray((len(payloads), groups), "<u8", stream, strides=(size, bits)).copy()
    _spread(words.reshape(-1), bits)
    return np.ascontiguousarray(words.view(np.uint8)[:, : stop - start])


@kernel
def _spread(words: NDArray[np.uint64], bits: int) -> None:
    """Give each of the eight symbols at the low end of a word a byte of its own."""
    one, width = np.uint64(1), np.uint64(bits)
    two, four = width + width, np.uint64(4 * bits)
    halves = (one << four) - one
    quarters = ((one << two) - one) * np.uint64(0x0000000100000001)
    eighths = ((one << width) - one) * np.uint64(0x0001000100010001)
    for i in range(len(words)):
        word = words[i]
        word = (word & halves) | (((word >> four) & halves) << np.uint64(32))
        word = (word & quarters) | (((word >> two) & quarters) << np.uint64(16))
        words[i] = (word & eighths) | (((word >> width) & eighths) << np.uint64(8))
