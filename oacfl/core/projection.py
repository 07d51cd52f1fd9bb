"""Exact maximum-likelihood decoding without a search, for the bases (1) and (1, i).

For these the real Gram matrix Re(C^H C) is a multiple of the identity plus a constant. The nearest
sum of symbols is therefore the non-negative integer vector, adding up to K, that is nearest to the
matched-filter output y. Adding a constant to every entry of y does not change that vector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.histograms import Histograms
from oacfl.core.jit import inlined, kernel
from oacfl.core.tiles import TILE, add_up

_FEW = 4  # counts that are quicker to move one by one than to project
_HUGE = 1e12  # beyond this, float64 no longer resolves single counts well


def project(received: NDArray[Any], scaled_basis: NDArray[np.complex128], nodes: int) -> Histograms:
    """Decode `received` (M, N), which is contiguous, to histograms (M, Q)."""
    histograms = np.empty((len(received), received.shape[1] * len(scaled_basis)), np.int32)
    filters = scaled_basis / abs(scaled_basis) ** 2
    parts = received.view(received.real.dtype).reshape(-1)
    if not _project(parts, filters.real.copy(), filters.imag.copy(), nodes, histograms):
        raise ValueError("received holds NaN or infinity")
    return histograms


@kernel
def _project(
    parts: NDArray[Any],
    filter_re: NDArray[np.float64],
    filter_im: NDArray[np.float64],
    nodes: int,
    histograms: Histograms,
) -> bool:
    """Returns False at the first tile that is not finite; a check of its own would cost a pass."""
    rows, levels = histograms.shape
    digits = len(filter_re)
    flat = histograms.reshape(-1)
    soft, columns = np.empty(TILE * levels), np.empty((levels, TILE), np.int32)
    totals, doubtful = np.empty(TILE, np.int32), np.empty(TILE, np.int64)
    # C is centred, so the filter output of a histogram t is t - K / Q.
    centre = nodes / levels
    for first in range(0, rows, TILE):
        count = min(TILE, rows - first)
        size = count * levels
        source = parts[2 * first * levels // digits :]
        counts = flat[first * levels : first * levels + size]
        tame = True
        for i in range(2 * size // digits):
            tame &= abs(source[i]) < np.float32(_HUGE)
        for i in range(0 if tame else 2 * size // digits):
            if not np.isfinite(source[i]):
                return False
        re, im = filter_re[0], filter_im[0]
        if digits == 1:
            for i in range(size):
                soft[i] = source[2 * i] * re + source[2 * i + 1] * im + centre
        else:
            re2, im2 = filter_re[1], filter_im[1]
            for i in range(size // 2):
                soft[2 * i] = source[2 * i] * re + source[2 * i + 1] * im + centre
                soft[2 * i + 1] = source[2 * i] * re2 + source[2 * i + 1] * im2 + centre
        for i in range(size):
            counts[i] = np.int32(min(max(soft[i] + 0.5, 0.0), np.float64(nodes)))
        # Rounding solves the problem without the constraint on the sum. Where it happens to meet
        # the constraint, which is nearly always, it has solved the whole problem.
        add_up(histograms[first : first + count], columns, totals)
        left = 0
        for row in range(count):
            doubtful[left] = row
            left += totals[row] != nodes
        # One step for each row in turn, since a branch on a row's own steps is hard to predict.
        for _ in range(_FEW if tame else 0):
            rest = 0
            for row in doubtful[:left]:
                step = 2 * (totals[row] < nodes) - 1
                _move_count(soft, counts, row * levels, levels, step)
                totals[row] += step
                doubtful[rest] = row
                rest += totals[row] != nodes
            left = rest
        for row in doubtful[:left]:
            own = soft[row * levels : (row + 1) * levels]
            nearest_histogram(own, nodes, histograms[first + row])
    return True


@inlined
def _move_count(
    soft: NDArray[np.float64], counts: Histograms, start: int, levels: int, step: int
) -> None:
    """Add `step`, 1 or -1, to the count in the row at `start` where that costs least.

    The cost is separable and convex, so a row that is the nearest of all with its sum stays so.
    """
    best, best_pull = np.uint64(start), -np.inf
    for level in range(levels):
        i = np.uint64(start + level)
        pull = step * (soft[i] - counts[i]) - 1e300 * (counts[i] + step < 0)
        best, best_pull = i if pull > best_pull else best, max(pull, best_pull)
    counts[best] += step


@kernel
def nearest_histogram(soft: NDArray[np.float64], nodes: int, counts: Histograms) -> None:
    """Write into `counts` (Q,) the histogram nearest to `soft` (Q,), which is overwritten.

    The cost is O(Q^2) at worst, however large `nodes` or the input is.
    """
    levels = len(soft)
    top = soft[0]
    for level in range(1, levels):
        top = max(top, soft[level])
    for level in range(levels):
        gap = 0.0 if soft[level] == top else soft[level] - top
        soft[level] = max(gap, -_HUGE)

    # Project onto the real simplex: raise the floor until the entries above it add up to K.
    floor, above = -(nodes + 1.0), 0
    for _ in range(levels):
        mass, remaining = 0.0, 0
        for level in range(levels):
            if soft[level] > floor:
                mass += soft[level]
                remaining += 1
        if remaining == above:
            break
        floor, above = (mass - nodes) / remaining, remaining

    missing = nodes
    for level in range(levels):
        soft[level] -= floor
        counts[level] = np.int32(max(soft[level] + 0.5, 0.0))
        missing -= counts[level]
    for _ in range(abs(missing)):
        _move_count(soft, counts, 0, levels, 1 if missing > 0 else -1)
