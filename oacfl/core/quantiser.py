"""Unbiased stochastic quantisation to Q evenly spaced levels in [-limit, limit].

Clients run this in a new process every round, so it is plain NumPy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Symbols = NDArray[np.uint8]

CHUNK = 1 << 17  # entries that stay in the cache through several NumPy passes
_STEP = 1 << 16  # the distance between two levels, in fixed point


def alphabet(limit: float, levels: int) -> NDArray[np.float64]:
    """The value of each level. An even number of levels has none at zero.

    >>> alphabet(3.0, levels=4).tolist()
    [-3.0, -1.0, 1.0, 3.0]
    """
    return np.arange(1 - levels, levels, 2, dtype=np.float64) * (limit / (levels - 1))


def quantise(
    values: NDArray[Any], limit: float, levels: int, rng: np.random.Generator, offset: float = 0.0
) -> Symbols:
    """Round each of `values` (M,) to a neighbouring level, so that the expectation is the value.

    Values beyond the limit go to the outermost level. `offset` is added to the uniform dither,
    modulo 1: nodes that share `rng` and spread their offsets evenly make errors that partly cancel.
    """
    symbols = np.empty(len(values), np.uint8)
    centre, shift = (levels - 1) * _STEP // 2, np.uint16(int(offset * _STEP) % _STEP)
    scale = values.dtype.type(centre / limit) if values.dtype.kind == "f" else centre / limit
    size, kind = min(len(values), CHUNK), np.result_type(values, scale).type
    floats, integers = np.empty(size, kind), np.empty(size, np.int32)
    low, high, (steps, rest) = kind(-centre), kind(centre), divmod(centre, _STEP)
    with np.errstate(over="ignore"):
        for start in range(0, len(values), CHUNK):
            part = values[start : start + CHUNK]
            scaled, position = floats[: len(part)], integers[: len(part)]
            np.multiply(part, scale, out=scaled)
            position[:] = scaled.clip(low, high, out=scaled)
            dither = rng.bit_generator.random_raw((len(part) + 3) // 4).view(np.uint16)
            if shift:
                dither += shift
            position += dither[: len(part)]
            if rest:
                position += rest
            position >>= 16
            symbols[start : start + CHUNK] = position
    symbols += np.uint8(steps)  # which wraps the negative positions around
    return symbols


def quantise_copies(
    values: NDArray[Any],
    limit: float,
    levels: int,
    rng: np.random.Generator,
    offset: float,
    copies: int,
) -> Symbols:
    """`quantise` several times over, end to end, with one dither that is shifted evenly.

    The `mean_of_copies` is then a rounding to steps that are `copies` times finer.
    """
    state, parts = rng.bit_generator.state, []
    for copy in range(copies):
        rng.bit_generator.state = state
        parts.append(quantise(values, limit, levels, rng, (offset + copy) / copies))
    return parts[0] if copies == 1 else np.concatenate(parts)


def mean_of_copies(values: NDArray[Any], copies: int) -> NDArray[Any]:
    return values if copies == 1 else np.asarray(values.reshape(copies, -1).mean(axis=0))


def keep_signs(symbols: Symbols, values: NDArray[Any], levels: int) -> Symbols:
    """Move each symbol that was rounded to or across zero back to its value's side."""
    lowest = np.where(values > 0, (levels + 1) // 2, 0)
    highest = np.where(values < 0, levels // 2 - 1, levels - 1)
    kept: Symbols = np.clip(symbols, lowest, highest).astype(np.uint8)
    return kept
