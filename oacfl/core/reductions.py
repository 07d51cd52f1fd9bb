"""Kernels that reduce histograms (M, Q) over an ascending alphabet (Q,) to one number a row."""

import numpy as np
from numpy.typing import NDArray

from oacfl.core.histograms import Histograms
from oacfl.core.jit import kernel
from oacfl.core.tiles import TILE, add_up, to_columns

Values = NDArray[np.float64]

_i = np.int32


@kernel
def row_totals(histograms: Histograms) -> Histograms:
    """The number of nodes in each row."""
    result, columns = np.empty(len(histograms), _i), np.empty((histograms.shape[1], TILE), _i)
    for first in range(0, len(result), TILE):
        add_up(histograms[first : first + TILE], columns, result[first:])
    return result


@kernel
def total(histograms: Histograms, alphabet: Values) -> Values:
    result, columns = np.zeros(len(histograms)), np.empty((len(alphabet), TILE), _i)
    for first in range(0, len(result), TILE):
        part = result[first : first + TILE]
        to_columns(histograms[first : first + TILE], columns)
        for level, value in enumerate(alphabet):
            counts = columns[level]
            for row in range(len(part)):
                part[row] += counts[row] * value
    return result


@kernel
def quantile(histograms: Histograms, alphabet: Values, q: float) -> Values:
    """Interpolates linearly between ranks, as `numpy.quantile` does."""
    result, columns = np.empty(len(histograms)), np.empty((histograms.shape[1], TILE), _i)
    nodes, seen, ranks = np.empty(TILE, _i), np.empty(TILE, _i), np.empty(TILE, _i)
    below, above = np.empty(TILE, _i), np.empty(TILE, _i)  # the levels on either side
    for first in range(0, len(result), TILE):
        part = result[first : first + TILE]
        add_up(histograms[first : first + TILE], columns, nodes)
        for row in range(len(part)):
            position = q * _i(nodes[row] - 1)
            ranks[row], seen[row], below[row], above[row] = _i(position), 0, 0, 0
            part[row] = position - np.trunc(position) if nodes[row] else np.nan
        for level in range(len(columns) - 1):
            counts = columns[level]
            for row in range(len(part)):
                seen[row] += counts[row]
                below[row] += seen[row] <= ranks[row]
                above[row] += seen[row] <= min(_i(ranks[row] + 1), _i(nodes[row] - 1))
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


@kernel
def differing_rows(first: Histograms, second: Histograms) -> NDArray[np.int64]:
    """The indices of the rows in which two arrays of histograms differ."""
    rows, found, levels = np.empty(len(first), np.int64), 0, first.shape[1]
    unequal, columns = np.empty((TILE, levels), _i), np.empty((levels, TILE), _i)
    flags, totals = unequal.reshape(-1), np.empty(TILE, _i)
    for start in range(0, len(first), TILE):
        ours, theirs = first[start : start + TILE].reshape(-1), second[start:].reshape(-1)
        for i in range(len(ours)):
            flags[i] = ours[i] != theirs[i]
        add_up(unequal[: len(ours) // levels], columns, totals)
        for row in range(len(ours) // levels):
            rows[found] = start + row
            found += totals[row] != 0
    return rows[:found]
