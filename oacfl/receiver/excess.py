"""Sums over filter outputs and gains, from which the guard tells that a node is too loud."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, summing_kernel
from oacfl.core.reductions import add_rows

_f, _u = np.float32, np.uint64

_FOLD = 64  # entries that are summed side by side, since a row is too short to fill a vector


def _parts(samples: NDArray[Any]) -> NDArray[np.float32]:
    return np.ascontiguousarray(samples, np.complex64).view(_f)


def part_moments(samples: NDArray[Any], stretches: NDArray[Any]) -> NDArray[Any]:
    """The mean and the mean square (2, S, 2 N) in each stretch (S, 2) of `samples` (M, N).

    Each column has an entry for its I and one for its Q.
    """
    return _part_moments(_parts(samples), stretches)


@summing_kernel
def _part_moments(parts: NDArray[np.float32], stretches: NDArray[np.int64]) -> NDArray[np.float64]:
    width = parts.shape[1]
    span, result = -(-_FOLD // width) * width, np.empty((2, len(stretches), width))
    sums, squares = np.empty(span, _f), np.empty(span, _f)
    for index in range(len(stretches)):
        rows = parts[stretches[index, 0] : stretches[index, 1]]
        flat = rows.reshape(-1)
        sums.fill(0)
        squares.fill(0)
        for first in range(0, len(flat), span):
            for i in range(min(span, len(flat) - first)):
                value = flat[_u(first + i)]
                sums[i] += value
                squares[i] += value * value
        for column in range(width):
            result[0, index, column] = _unfold(sums, column, width) / len(rows)
            result[1, index, column] = _unfold(squares, column, width) / len(rows)
    return result


@inlined
def _unfold(sums: NDArray[Any], column: int, width: int) -> float:
    total = 0.0
    for fold in range(len(sums) // width):
        total += sums[_u(fold * width + column)]
    return total


def stretch_sums(
    samples: NDArray[Any],
    factor: complex,
    stretches: NDArray[np.int64],
    floors: NDArray[np.float64],
    drifts: NDArray[np.float64],
) -> NDArray[np.float64]:
    """For each stretch (S, 2) of the real part of `samples` times `factor`, three numbers (3, S).

    They are the variance of a row's total; how far the lowest column's mean lies below the
    stretch's floor; and the sum of the squares of how far each entry lies below it. A mean total
    beyond the stretch's drift is first taken off all columns alike, as the decoder would.
    """
    return _stretch_sums(_parts(samples), np.complex64(factor), stretches, floors, drifts)


@summing_kernel
def _stretch_sums(
    parts: NDArray[np.float32],
    factor: Any,
    stretches: NDArray[np.int64],
    floors: NDArray[np.float64],
    drifts: NDArray[np.float64],
) -> NDArray[np.float64]:
    width, longest = parts.shape[1] // 2, 0
    for start, stop in stretches:
        longest = max(longest, stop - start)
    span = -(-_FOLD // width) * width
    outputs, totals, sums = (
        np.empty((longest, width), _f),
        np.empty(longest, _f),
        np.empty(span, _f),
    )
    result = np.empty((3, len(stretches)))
    for index in range(len(stretches)):
        source = parts[stretches[index, 0] : stretches[index, 1]].reshape(-1)
        count = stretches[index, 1] - stretches[index, 0]
        flat = outputs[:count].reshape(-1)
        for i in range(len(flat)):
            flat[i] = source[2 * i] * factor.real - source[2 * i + 1] * factor.imag
        sums.fill(0)
        for start in range(0, len(flat), span):
            for i in range(min(span, len(flat) - start)):
                sums[i] += flat[_u(start + i)]
        add_rows(outputs[:count], totals)
        first, second, lowest = 0.0, 0.0, np.inf
        for row in range(count):
            first += np.float64(totals[row])
            second += np.float64(totals[row]) * np.float64(totals[row])
        for column in range(width):
            lowest = min(lowest, _unfold(sums, column, width))
        floor = _f(floors[index] + max(first / count - drifts[index], 0.0) / width)
        squares = _f(0)
        for i in range(len(flat)):
            depth = max(floor - flat[i], _f(0))
            squares += depth * depth
        result[0, index] = max(second - first * first / count, 0.0) / max(count - 1, 1)
        result[1, index] = floor - lowest / count
        result[2, index] = squares
    return result


@summing_kernel
def gain_sums(
    gains: NDArray[np.complex128], active: NDArray[np.bool_], leak: float
) -> NDArray[np.float64]:
    """For each burst, five sums over the gains g (B, K), shape (5, B).

    With t = leak |Im g|, they are those of Re g, t, Im g, max(t - Re g, 0) and, for the active
    nodes alone, (Re g - 1)^2. A node that is too weak to count still adds its signal.
    """
    sums = np.empty((5, len(gains)))
    for burst in range(len(gains)):
        along = turning = across = backwards = squares = 0.0
        for node in range(gains.shape[1]):
            gain = gains[burst, node]
            if active[burst, node] or abs(gain.real) + abs(gain.imag) < 1:
                along += gain.real
                turning += leak * abs(gain.imag)
                across += gain.imag
                backwards += max(leak * abs(gain.imag) - gain.real, 0.0)
                squares += (gain.real - 1) ** 2 * active[burst, node]
        for row, value in enumerate((along, turning, across, backwards, squares)):
            sums[row, burst] = value
    return sums
