"""Sums over filter outputs and gains, from which the guard tells that a node is too loud."""

import numpy as np
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.jit import inlined, summing_kernel

_f = np.float32


@inlined
def _add_up(
    rows: NDArray[np.float32], totals: NDArray[np.float32], sums: NDArray[np.float32]
) -> None:
    """The total of each row, and the sum of each column."""
    count, width = rows.shape
    if width == 8:
        whole, columns = count // 8 * 8, lanes.full(_f(0))
        for row in range(0, count, lanes.WIDTH):
            lanes.store(totals, row, lanes.row_sums(rows, row))
        for row in range(0, whole, 8):
            some = lanes.load(rows, 8 * row)
            for further in range(1, 8):
                some += lanes.load(rows, 8 * (row + further))
            columns += some
        for row in range(whole, count):
            columns += lanes.load(rows, 8 * row)
        lanes.store(sums, 0, columns)
        return
    sums[:] = 0
    for row in range(count):
        total = _f(0)
        for column in range(width):
            total += rows[row, column]
            sums[column] += rows[row, column]
        totals[row] = total


@summing_kernel
def stretch_sums(
    outputs: NDArray[np.float32],
    stretches: NDArray[np.int64],
    floors: NDArray[np.float64],
    drifts: NDArray[np.float64],
) -> NDArray[np.float64]:
    """For each stretch (S, 2) of the rows of `outputs` (M, N), three numbers, shape (3, S).

    They are the variance of a row's total; how far the lowest column's mean lies below the
    stretch's floor; and the sum of the squares of how far each entry lies below it. A mean total
    beyond the stretch's drift is first taken off all columns alike, as the decoder would.
    """
    width, longest = outputs.shape[1], 0
    for start, stop in stretches:
        longest = max(longest, stop - start)
    totals, sums = np.empty(longest + lanes.WIDTH, _f), np.empty(width, _f)
    result = np.empty((3, len(stretches)))
    for index in range(len(stretches)):
        rows = outputs[stretches[index, 0] : stretches[index, 1]]
        _add_up(rows, totals, sums)
        count, first, second = len(rows), 0.0, 0.0
        for row in range(count):
            first += np.float64(totals[row])
            second += np.float64(totals[row]) * np.float64(totals[row])
        floor = _f(floors[index] + max(first / count - drifts[index], 0.0) / width)
        flat, squares = rows.reshape(-1), _f(0)
        for i in range(len(flat)):
            depth = max(floor - flat[i], _f(0))
            squares += depth * depth
        result[0, index] = max(second - first * first / count, 0.0) / max(count - 1, 1)
        result[1, index] = floor - sums.min() / count
        result[2, index] = squares
    return result


@summing_kernel
def gain_sums(
    gains: NDArray[np.complex128], active: NDArray[np.bool_], leak: float
) -> NDArray[np.float64]:
    """For each burst, five sums over the gains g (B, K) of its active nodes, shape (5, B).

    With t = leak |Im g|, they are those of Re g, t, Im g, max(t - Re g, 0) and (Re g - 1)^2.
    """
    sums = np.empty((5, len(gains)))
    for burst in range(len(gains)):
        along = turning = across = backwards = squares = 0.0
        for node in range(gains.shape[1]):
            if active[burst, node]:
                gain = gains[burst, node]
                along += gain.real
                turning += leak * abs(gain.imag)
                across += gain.imag
                backwards += max(leak * abs(gain.imag) - gain.real, 0.0)
                squares += (gain.real - 1) ** 2
        for row, value in enumerate((along, turning, across, backwards, squares)):
            sums[row, burst] = value
    return sums
