"""Kernels that reduce histograms (M, Q) over an ascending alphabet (Q,) to one number a row.

Rows are short, so the loop over the levels is fast only if the compiler knows their number. The
kernels on the hot path therefore have two bodies: for the default of eight, and for any.
"""

import numpy as np
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.histograms import Histograms
from oacfl.core.jit import inlined, kernel

Values = NDArray[np.float64]

_TILE = 256  # rows whose working values stay in the first-level cache


@inlined
def _row_totals(flat: Histograms, levels: int) -> Histograms:
    result = np.empty(len(flat) // levels, np.int32)
    for row in range(len(result)):
        nodes = np.int32(0)
        for level in range(levels):
            nodes = np.int32(nodes + flat[np.uint64(row * levels + level)])
        result[row] = nodes
    return result


@kernel
def row_totals(histograms: Histograms) -> Histograms:
    """The number of nodes in each row."""
    flat, levels = histograms.reshape(-1), histograms.shape[1]
    return _row_totals(flat, 8) if levels == 8 else _row_totals(flat, levels)


@inlined
def _total(flat: Histograms, alphabet: Values, levels: int) -> Values:
    result = np.empty(len(flat) // levels)
    for row in range(len(result)):
        value = 0.0
        for level in range(levels):
            value += flat[np.uint64(row * levels + level)] * alphabet[level]
        result[row] = value
    return result


@kernel
def total(histograms: Histograms, alphabet: Values) -> Values:
    flat, levels = histograms.reshape(-1), len(alphabet)
    return _total(flat, alphabet, 8) if levels == 8 else _total(flat, alphabet, levels)


@inlined
def _ranked_eight(
    histograms: Histograms, first: int, q: float, work: NDArray[np.int32], count: int
) -> None:
    """As `_ranked`, for eight rows at a time."""
    nodes, below, above = work[0], work[1], work[2]
    for row in range(0, count, lanes.WIDTH):
        counts = lanes.columns(histograms, first + row)
        seen = counts[0]
        for level in range(1, 8):
            lanes.store(work, (2 + level) * _TILE + row, seen)
            seen += counts[level]
        lanes.store(nodes, row, seen)
    for row in range(count):
        below[row] = np.int32(q * np.int32(nodes[row] - 1))
    for row in range(0, count, lanes.WIDTH):
        rank = lanes.load(below, row)
        after = lanes.minimum(rank + 1, lanes.load(nodes, row) - 1)
        low = high = lanes.full(np.int32(7))
        for level in range(1, 8):
            seen = lanes.load(work, (2 + level) * _TILE + row)
            low, high = low + (seen > rank), high + (seen > after)
        lanes.store(below, row, low)
        lanes.store(above, row, high)


@inlined
def _ranked(
    histograms: Histograms, first: int, q: float, work: NDArray[np.int32], count: int
) -> None:
    """For `count` rows from `first` on, write three rows of `work`.

    They are the number of nodes, and the levels of the values below and above the quantile.
    """
    flat, levels = histograms[first:].reshape(-1), histograms.shape[1]
    for row in range(count):
        nodes = np.int32(0)
        for level in range(levels):
            nodes = np.int32(nodes + flat[np.uint64(row * levels + level)])
        last = np.int32(nodes - 1)
        rank = np.int32(q * last)
        after = min(np.int32(rank + 1), last)
        seen = low = high = np.int32(0)
        for level in range(levels - 1):
            seen = np.int32(seen + flat[np.uint64(row * levels + level)])
            low, high = np.int32(low + (seen <= rank)), np.int32(high + (seen <= after))
        work[0, row], work[1, row], work[2, row] = nodes, low, high


@kernel
def quantile(histograms: Histograms, alphabet: Values, q: float) -> Values:
    """Interpolates linearly between ranks, as `numpy.quantile` does."""
    result, work = np.empty(len(histograms)), np.empty((10, _TILE), np.int32)
    nodes, below, above = work[0], work[1], work[2]
    for first in range(0, len(result), _TILE):
        part = result[first : first + _TILE]
        if histograms.shape[1] == 8:
            _ranked_eight(histograms, first, q, work, len(part))
        else:
            _ranked(histograms, first, q, work, len(part))
        for row in range(len(part)):
            position = q * np.int32(nodes[row] - 1)
            part[row] = position - np.trunc(position) if nodes[row] else np.nan
        for row in range(len(part)):
            low, high = alphabet[np.uint32(below[row])], alphabet[np.uint32(above[row])]
            part[row] = low + part[row] * (high - low)
    return result


@kernel
def trimmed_mean(histograms: Histograms, alphabet: Values, trim: float) -> Values:
    """Drops floor(trim K) values at each end, as `scipy.stats.trim_mean` does."""
    result = np.empty(len(histograms))
    for row, nodes in enumerate(row_totals(histograms)):
        cut = int(trim * nodes)
        seen, value = 0, 0.0
        for level in range(len(alphabet)):
            start = max(seen, cut)
            seen += histograms[row, level]
            value += max(min(seen, nodes - cut) - start, 0) * alphabet[level]
        result[row] = value / (nodes - 2 * cut)
    return result
