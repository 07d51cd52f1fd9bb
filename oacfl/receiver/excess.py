"""Sums over filter outputs and gains, from which the guard tells that a node is too loud."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, summing_kernel
from oacfl.core.reductions import add_rows

_f, _u = np.float32, np.uint64

_FOLD = 128  # entries that are summed side by side, since a row is too short to fill a vector


def _parts(samples: NDArray[Any]) -> NDArray[np.float32]:
    return np.ascontiguousarray(samples, np.complex64).view(_f)


def digit_moments(samples: NDArray[Any], factor: complex, stretches: NDArray[Any]) -> NDArray[Any]:
    """The mean and the mean square (2, S, 2 N) of I and Q in each stretch (S, 2) of the rows.

    They are those of `samples` (M, N) times `factor`, with the N columns of I first.
    """
    moments = _digit_moments(_parts(samples), np.complex64(factor), stretches)
    return moments.reshape(len(stretches), 2, -1).swapaxes(0, 1)


@summing_kernel
def _digit_moments(
    parts: NDArray[np.float32], factor: Any, stretches: NDArray[np.int64]
) -> NDArray[np.float64]:
    width = parts.shape[1] // 2
    span, turned = -(-_FOLD // width) * width, factor * np.complex64(-1j)
    sums, result = np.empty(4 * span, _f), np.empty((len(stretches), 4, width))
    for index in range(len(stretches)):
        source = parts[stretches[index, 0] : stretches[index, 1]].reshape(-1)
        sums.fill(0)
        for first in range(0, len(source) // 2, span):
            for i in range(min(span, len(source) // 2 - first)):
                x, y = _output(source, first + i, factor), _output(source, first + i, turned)
                sums[i] += x
                sums[_u(span + i)] += y
                sums[_u(2 * span + i)] += x * x
                sums[_u(3 * span + i)] += y * y
        for kind in range(4):
            for column in range(width):
                total = _unfold(sums, kind * span + column, (kind + 1) * span, width)
                result[index, kind, column] = total * 2 * width / len(source)
    return result


@inlined
def _output(source: NDArray[np.float32], i: int, factor: Any) -> Any:
    return source[_u(2 * i)] * factor.real - source[_u(2 * i + 1)] * factor.imag


@inlined
def _unfold(sums: NDArray[Any], start: int, stop: int, width: int) -> float:
    total = 0.0
    for i in range(start, stop, width):
        total += sums[i]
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
            flat[i] = _output(source, i, factor)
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
            lowest = min(lowest, _unfold(sums, column, span, width))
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
