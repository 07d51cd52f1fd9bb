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
from oacfl.core.reductions import TILE, add_rows

_FEW = 4  # counts that are quicker to move one by one than to project
SINGLE = 1024  # up to so many counts, float32 resolves a ten-thousandth of one
_HUGE = 1e12  # beyond this, float64 no longer resolves single counts well


def project(received: NDArray[Any], scaled_basis: NDArray[np.complex128], nodes: int) -> Histograms:
    """Decode `received` (M, N), which is contiguous, to histograms (M, Q)."""
    histograms = np.empty((len(received), received.shape[1] * len(scaled_basis)), np.int32)
    if nodes > SINGLE:
        received = received.astype(np.complex128, copy=False)
    filters = (scaled_basis / abs(scaled_basis) ** 2).astype(received.dtype)
    parts, precision = received.view(received.real.dtype).reshape(-1), received.real.dtype.type
    # C is centred, so the filter output of a histogram t is t - K / Q.
    constants = tuple(map(precision, (nodes / histograms.shape[1], nodes, 0.5, 0)))
    if not _project(parts, filters, constants, nodes, histograms):
        raise ValueError("received holds NaN or infinity")
    return histograms


@kernel
def _project(
    parts: NDArray[Any], filters: NDArray[Any], constants: Any, nodes: int, histograms: Histograms
) -> bool:
    """Returns False at the first tile that is not finite; a check of its own would cost a pass."""
    (rows, levels), digits, flat = histograms.shape, len(filters), histograms.reshape(-1)
    soft, exact = np.empty(TILE * levels, parts.dtype), np.empty(levels)
    totals, doubtful = np.empty(TILE, np.int32), np.empty(TILE, np.int64)
    for first in range(0, rows, TILE):
        count = min(TILE, rows - first)
        source = parts[2 * first * levels // digits :][: 2 * count * levels // digits]
        counts = flat[first * levels :][: count * levels]
        if digits == 1:
            tame = _round(source, filters, 1, constants, soft, counts)
        else:
            tame = _round(source, filters, 2, constants, soft, counts)
        # Rounding solves the problem without the constraint on the sum. Where it happens to meet
        # the constraint, which is nearly always, it has solved the whole problem.
        add_rows(histograms[first : first + count], totals)
        left = 0
        for row in range(count):
            doubtful[left] = row
            left += totals[row] != nodes or not tame
        # One step for each row in turn, since a branch on a row's own steps is hard to predict.
        for _ in range(_FEW if tame else 0):
            rest = 0
            for index in range(left):
                row = doubtful[index]
                step = 2 * (totals[row] < nodes) - 1
                _move_count(soft, counts, row * levels, levels, step)
                totals[row] += step
                doubtful[rest] = row
                rest += totals[row] != nodes
            left = rest
        for row in doubtful[:left]:
            for level in range(levels):
                at, factor = 2 * ((row * levels + level) // digits), filters[level % digits]
                real, imag = np.float64(source[at]), np.float64(source[at + 1])
                if not (np.isfinite(real) and np.isfinite(imag)):
                    return False
                exact[level] = real * factor.real + imag * factor.imag
            nearest_histogram(exact, nodes, histograms[first + row])
    return True


@inlined
def _round(
    source: NDArray[Any],
    filters: NDArray[Any],
    digits: int,
    constants: Any,
    soft: NDArray[Any],
    counts: Histograms,
) -> bool:
    """Write the filter outputs and their nearest counts. Returns whether none is far out."""
    (centre, most, half, zero), tame, pair = constants, True, (filters[0], filters[-1])
    for i in range(len(source) // 2):
        for digit in range(digits):
            output = (
                source[2 * i] * pair[digit].real + source[2 * i + 1] * pair[digit].imag + centre
            )
            tame &= abs(output) < most + np.float32(SINGLE)
            soft[digits * i + digit] = output
            counts[digits * i + digit] = np.int32(min(max(output + half, zero), most))
    return tame


@inlined
def _move_count(soft: NDArray[Any], counts: Histograms, start: int, levels: int, step: int) -> None:
    """Add `step`, 1 or -1, to the count in the row at `start` where that costs least.

    The cost is separable and convex, so a row that is the nearest of all with its sum stays so.
    """
    # With the level in the low bits of its pull, the largest is found without a branch.
    best = -(1 << 62)
    for level in range(levels):
        i = np.uint64(start + level)
        pull = np.int64(max(soft[i] - counts[i], -1e5) * 2.0**32) * step
        best = max(best, (pull << 8) + 255 - level - ((counts[i] + step < 0) << 61))
    counts[start + 255 - (best & 255)] += step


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
