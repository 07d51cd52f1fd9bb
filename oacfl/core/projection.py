"""Exact maximum-likelihood decoding without a search, for the bases (1) and (1, i).

For these the real Gram matrix Re(C^H C) is a multiple of the identity plus a constant. The nearest
sum of symbols is therefore the non-negative integer vector, adding up to K, that is nearest to the
matched-filter output y. Adding a constant to every entry of y does not change that vector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.histograms import Histograms
from oacfl.core.jit import inlined, kernel
from oacfl.core.lanes import Lanes
from oacfl.core.reductions import row_totals

_TILE = 256  # rows that are rounded together, few enough to stay in the first-level cache
_LEVELS = np.arange(8, dtype=np.int32)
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
    soft = np.empty(_TILE * levels)
    # C is centred, so the filter output of a histogram t is t - K / Q.
    centre = nodes / levels
    for first in range(0, rows, _TILE):
        count = min(_TILE, rows - first)
        size = count * levels
        source = parts[2 * first * levels // digits :]
        counts = flat[first * levels : first * levels + size]
        finite = True
        for i in range(2 * size // digits):
            finite &= np.isfinite(source[i])
        if not finite:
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
            counts[i] = np.int32(min(max(soft[i] + 0.5, 0.0), nodes + 1.0))
        # Rounding solves the problem without the constraint on the sum. Where it happens to meet
        # the constraint, which is nearly always, it has solved the whole problem.
        totals = row_totals(histograms[first : first + count])
        for row in range(count):
            if totals[row] != nodes:
                nearest_histogram(
                    soft[row * levels : (row + 1) * levels], nodes, histograms[first + row]
                )
    return True


@inlined
def _step_eight(outputs: Lanes, counts: Lanes, step: int) -> Lanes:
    """Move the count that gains most by `step`. The choices are selects, not branches."""
    pulls = (outputs - lanes.to_float(counts)) * step
    pulls = lanes.where(counts + step, lanes.full(np.float32(-np.inf)), pulls)
    levels = lanes.load(_LEVELS, 0)
    best = lanes.largest(levels | (pulls < lanes.largest(pulls)))
    return counts + (((levels ^ best) < 1) & step)


@kernel
def round_outputs(outputs: NDArray[np.float32], senders: NDArray[np.int64]) -> NDArray[np.uint8]:
    """Decode finite filter outputs (M, 8), each row for its number of `senders`, up to 255."""
    histograms, soft, row_counts = (
        np.empty(outputs.shape, np.uint8),
        np.empty(8),
        np.empty(8, np.int32),
    )
    for row, nodes in enumerate(senders):
        own = lanes.load(outputs, 8 * row)
        counts = lanes.to_int(lanes.minimum(lanes.maximum(own + (nodes / 8 + 0.5), 0), nodes))
        missing = nodes - lanes.total(counts)
        if abs(missing) <= 4:
            # From the optimum for any sum, the cheapest single steps lead to the true one.
            for _ in range(abs(missing)):
                counts = _step_eight(own, counts, (missing >> 63) | 1)
        else:
            for level in range(8):
                soft[level] = outputs[row, level]
            nearest_histogram(soft, nodes, row_counts)
            counts = lanes.load(row_counts, 0)
        lanes.store(histograms, 8 * row, counts)
    return histograms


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

    # The cost is separable and convex, so the cheapest single steps lead to the optimum.
    step = 1 if missing > 0 else -1
    for _ in range(abs(missing)):
        best, best_pull = 0, -np.inf
        for level in range(levels):
            pull = step * (soft[level] - counts[level])
            if pull > best_pull and counts[level] + step >= 0:
                best, best_pull = level, pull
        counts[best] += step
