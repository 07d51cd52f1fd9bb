"""Kernels that reduce histograms (M, Q) over an ascending alphabet (Q,) to one number per row.

A row is too short to fill a vector, so a loop over rows vectorises only where the compiler knows
their width. Each kernel on the hot path is compiled for 2, 4 and 8 levels, and once for any number.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.histograms import Histograms
from oacfl.core.jit import inlined, kernel

Values = NDArray[np.float64]

#: Rows whose working values stay in the first-level cache.
TILE = 256
_i = np.int32


@inlined
def _add(rows: NDArray[Any], width: int, totals: NDArray[Any]) -> None:
    for row in range(len(rows) // width):
        total = rows[np.uint64(row * width)]
        for column in range(1, width):
            total += rows[np.uint64(row * width + column)]
        totals[row] = total


@kernel
def add_rows(rows: NDArray[Any], totals: NDArray[Any]) -> None:
    """Write the sum of each of `rows` (R, W) to the start of `totals`."""
    source, width = rows.reshape(-1), rows.shape[1]
    if width == 8:
        _add(source, 8, totals)
    elif width == 4:
        _add(source, 4, totals)
    elif width == 2:
        _add(source, 2, totals)
    else:
        _add(source, width, totals)


@kernel
def row_totals(histograms: Histograms) -> Histograms:
    """The number of nodes in each row."""
    result = np.empty(len(histograms), _i)
    add_rows(histograms, result)
    return result


@inlined
def _total(flat: Histograms, levels: int, alphabet: Values) -> Values:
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
    if levels == 8:
        return _total(flat, 8, alphabet)
    if levels == 4:
        return _total(flat, 4, alphabet)
    return _total(flat, 2, alphabet) if levels == 2 else _total(flat, levels, alphabet)


@kernel
def quantile(histograms: Histograms, alphabet: Values, q: float) -> Values:
    """Interpolates linearly between ranks, as `numpy.quantile` does."""
    result, levels = np.empty(len(histograms)), histograms.shape[1]
    work = np.empty(3 * TILE, _i)
    for first in range(0, len(result), TILE):
        part, flat = result[first : first + TILE], histograms[first : first + TILE].reshape(-1)
        if levels == 8:
            _rank(flat, 8, q, work)
        elif levels == 4:
            _rank(flat, 4, q, work)
        elif levels == 2:
            _rank(flat, 2, q, work)
        else:
            _rank(flat, levels, q, work)
        for row in range(len(part)):
            position = q * _i(work[row] - 1)
            part[row] = position - np.trunc(position) if work[row] else np.nan
        for row in range(len(part)):
            low, high = (
                alphabet[np.uint32(work[TILE + row])],
                alphabet[np.uint32(work[2 * TILE + row])],
            )
            part[row] = low + part[row] * (high - low)
    return result


@inlined
def _rank(flat: Histograms, levels: int, q: float, work: Histograms) -> None:
    """Write each row's number of nodes, and the levels on either side of its quantile."""
    for row in range(len(flat) // levels):
        nodes = _i(0)
        for level in range(levels):
            nodes = _i(nodes + flat[np.uint64(row * levels + level)])
        last = _i(nodes - 1)
        rank = _i(q * last)
        after, seen, low, high = min(_i(rank + 1), last), _i(0), _i(0), _i(0)
        for level in range(levels - 1):
            seen = _i(seen + flat[np.uint64(row * levels + level)])
            low, high = _i(low + (seen <= rank)), _i(high + (seen <= after))
        work[row], work[TILE + row], work[2 * TILE + row] = nodes, low, high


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
def differing_rows(first: Histograms, second: NDArray[Any]) -> NDArray[np.int64]:
    """The indices of the rows in which two arrays of histograms differ."""
    rows, found, levels = np.empty(len(first), np.int64), 0, first.shape[1]
    unequal, totals = np.empty((TILE, levels), np.uint8), np.empty(TILE, _i)
    flags = unequal.reshape(-1)
    for start in range(0, len(first), TILE):
        ours, theirs = first[start : start + TILE].reshape(-1), second[start:].reshape(-1)
        count = len(ours) // levels
        for i in range(len(ours)):
            flags[i] = ours[i] != theirs[i]
        add_rows(unequal[:count], totals)
        for row in range(count):
            rows[found] = start + row
            found += totals[row] != 0
    return rows[:found]
