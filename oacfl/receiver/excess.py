"""Sums over filter outputs and gains, from which the guard tells that a node is too loud."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, summing_kernel
from oacfl.core.tiles import TILE, add_up, to_columns

_f = np.float32


@inlined
def _filter(
    parts: NDArray[np.float32],
    factor: Any,
    start: int,
    stop: int,
    outputs: NDArray[np.float32],
) -> NDArray[np.float32]:
    """The real part of up to `TILE` rows of the samples times `factor`, written to `outputs`."""
    rows = outputs[: min(stop - start, TILE)]
    flat, source = rows.reshape(-1), parts[start:].reshape(-1)
    for i in range(len(flat)):
        flat[i] = source[2 * i] * factor.real - source[2 * i + 1] * factor.imag
    return rows


def _arguments(samples: NDArray[Any], factor: complex) -> tuple[NDArray[np.float32], Any]:
    return np.ascontiguousarray(samples, np.complex64).view(_f), np.complex64(factor)


def column_moments(samples: NDArray[Any], factor: complex, stretches: NDArray[Any]) -> NDArray[Any]:
    """The mean and the mean square (2, S, N) of the outputs in each stretch (S, 2) of the rows.

    The outputs are the real part of `samples` (M, N) times `factor`.
    """
    return _column_moments(*_arguments(samples, factor), stretches)


@summing_kernel
def _column_moments(
    parts: NDArray[np.float32], factor: Any, stretches: NDArray[np.int64]
) -> NDArray[np.float64]:
    width = parts.shape[1] // 2
    outputs, columns = np.empty((TILE, width), _f), np.empty((width, TILE), _f)
    result = np.zeros((2, len(stretches), width))
    for index in range(len(stretches)):
        start, stop = stretches[index, 0], stretches[index, 1]
        for first in range(start, stop, TILE):
            rows = _filter(parts, factor, first, stop, outputs)
            to_columns(rows, columns)
            for column in range(width):
                total, squares = _moments(columns[column, : len(rows)])
                result[0, index, column] += total / (stop - start)
                result[1, index, column] += squares / (stop - start)
    return result


@inlined
def _moments(values: NDArray[np.float32]) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(values)):
        total += np.float64(values[i])
        squares += np.float64(values[i]) * np.float64(values[i])
    return total, squares


def stretch_sums(
    samples: NDArray[Any],
    factor: complex,
    stretches: NDArray[np.int64],
    floors: NDArray[np.float64],
    drifts: NDArray[np.float64],
) -> NDArray[np.float64]:
    """For each stretch of the outputs, as in `column_moments`, three numbers, shape (3, S).

    They are the variance of a row's total; how far the lowest column's mean lies below the
    stretch's floor; and the sum of the squares of how far each entry lies below it. A mean total
    beyond the stretch's drift is first taken off all columns alike, as the decoder would.
    """
    return _stretch_sums(*_arguments(samples, factor), stretches, floors, drifts)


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
    outputs, columns = np.empty((longest, width), _f), np.empty((width, TILE), _f)
    totals, sums, result = np.empty(longest, _f), np.empty(width), np.empty((3, len(stretches)))
    for index in range(len(stretches)):
        start, stop = stretches[index, 0], stretches[index, 1]
        count = stop - start
        sums.fill(0)
        for done in range(0, count, TILE):
            rows = _filter(parts, factor, start + done, stop, outputs[done:])
            add_up(rows, columns, totals[done:])
            for column in range(width):
                values, total = columns[column], _f(0)
                for row in range(len(rows)):
                    total += values[row]
                sums[column] += total
        first, second = _moments(totals[:count])
        floor = _f(floors[index] + max(first / count - drifts[index], 0.0) / width)
        flat, squares = outputs[:count].reshape(-1), _f(0)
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
