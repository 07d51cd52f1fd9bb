"""Gaussian noise for the simulated air.

A million parameters need sixteen million normals, and NumPy's generator alone would take longer
than all the rest of a round. This is the Box-Muller transform on parallel SFC32 generators, with
series in place of the logarithm, sine and cosine, so that every loop vectorises. It is accurate to
1e-5, and its radius reaches 6.7 standard deviations; 2e-10 of the true distribution lies beyond.
"""

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, kernel

# numba widens every integer result to 64 bits, which halves a vector, so each is cast back.
_f, _i, _u = np.float32, np.int32, np.uint32
_PAIRS = 256
_TILE = 2 * _PAIRS  # the normals that are drawn together, each from a generator of its own
_ROOT_HALF = _f(0.5**0.5).view(_i)
_LOG_2 = _f(np.log(2))
_LOG = (_f(2), _f(2 / 3), _f(2 / 5), _f(2 / 7))
_SINE = (_f(1), _f(-1 / 6), _f(1 / 120), _f(-1 / 5040))
_COSINE = (_f(1), _f(-1 / 2), _f(1 / 24), _f(-1 / 720 + (np.pi / 4) ** 2 / 40320))


def add_normal(
    out: NDArray[np.float32], deviations: NDArray[np.float64], span: int, rng: np.random.Generator
) -> None:
    """Add independent zero-mean normals to the flat `out`, `span` of each of the `deviations`."""
    _add(rng.integers(1 << 32, size=3 * _TILE, dtype=_u), deviations, span, out)


@inlined
def _cubic(c: tuple[np.float32, ...], x: np.float32) -> np.float32:
    return (c[0] + c[1] * x) + (c[2] + c[3] * x) * (x * x)


@kernel
def _add(
    state: NDArray[np.uint32], deviations: NDArray[np.float64], span: int, out: NDArray[np.float32]
) -> None:
    draws, radii, tile = np.empty(_TILE, _i), np.empty(_PAIRS, _f), np.empty(_TILE, _f)
    # The steps are separate loops because one long chain of dependent operations stalls the core.
    for counter, first in enumerate(range(0, len(out), _TILE)):
        for i in range(_TILE):
            a, b, c = state[i], state[_TILE + i], state[2 * _TILE + i]
            draw = _u(a + b + _u(counter))
            state[i], state[_TILE + i] = b ^ (b >> _u(9)), c + (c << _u(3))
            state[2 * _TILE + i] = _u(_u(c << _u(21)) | (c >> _u(11))) + draw
            draws[i] = draw
        for i in range(_PAIRS):
            uniform = _f((_f(_i(draws[i] & 0x7FFFFFFF)) + _f(0.5)) * _f(2.0**-31)).view(_i)
            # uniform = mantissa 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2)
            exponent = _i(_i(uniform - _ROOT_HALF) >> 23)
            mantissa = _i(uniform - _i(exponent << 23)).view(_f)
            ratio = (mantissa - _f(1)) / (mantissa + _f(1))
            radii[i] = _f(-2) * (_f(exponent) * _LOG_2 + ratio * _cubic(_LOG, ratio * ratio))
        for i in range(_PAIRS):
            # An angle within 45 degrees of zero; two spare bits turn it into any quadrant.
            bits, radius = draws[_PAIRS + i], np.sqrt(radii[i])
            angle, radius = _f(bits) * _f(np.pi / 4 * 2.0**-31), -radius if bits & 1 else radius
            across = radius * angle * _cubic(_SINE, angle * angle)
            along = radius * _cubic(_COSINE, angle * angle)
            tile[i] = across if bits & 2 else along
            tile[_PAIRS + i] = along if bits & 2 else across
        end = min(first + _TILE, len(out))
        for index in range(first // span, -(-end // span)):
            start, stop = max(index * span, first), min((index + 1) * span, end)
            part, normals, deviation = out[start:stop], tile[start - first :], _f(deviations[index])
            for i in range(len(part)):
                part[i] += deviation * normals[i]
