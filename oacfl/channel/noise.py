"""Gaussian noise for the simulated air.

A million parameters need sixteen million normals, and NumPy's generator alone would take longer
than all the rest of a round. This is the Box-Muller transform on parallel SFC32 generators, with
series in place of the logarithm, sine and cosine, so that every loop vectorises. It is accurate to
1e-5, and its radius reaches 6.7 standard deviations; 2e-10 of the true distribution lies beyond.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, kernel

# numba widens every integer result to 64 bits, which halves a vector, so each is cast back.
_f, _i, _u = np.float32, np.int32, np.uint32
_PAIRS = 256  # of normals that are drawn together, each from a generator of its own
_ROOT_HALF = _f(0.5**0.5).view(_i)
_LOG_2 = _f(np.log(2))
_LOG = (_f(2), _f(2 / 3), _f(2 / 5), _f(2 / 7))
_SINE = (_f(1), _f(-1 / 6), _f(1 / 120), _f(-1 / 5040))
_COSINE = (_f(1), _f(-1 / 2), _f(1 / 24), _f(-1 / 720 + (np.pi / 4) ** 2 / 40320))


def add_normal(
    out: NDArray[np.float32], deviations: NDArray[np.float64], span: int, rng: np.random.Generator
) -> None:
    """Add independent zero-mean normals to the flat `out`, `span` of each of the `deviations`.

    Both `span` and the length of `out` are even.
    """
    _add(rng.integers(1 << 32, size=3 * _PAIRS, dtype=_u), np.array(deviations), span, out)


@kernel
def _add(
    state: NDArray[np.uint32], deviations: NDArray[np.float64], span: int, out: NDArray[np.float32]
) -> None:
    counter = 0
    for index, start in enumerate(range(0, len(out), span)):
        factor, end = _f(-2 * deviations[index] ** 2), min(start + span, len(out))
        for first in range(start, end, 2 * _PAIRS):
            pairs, counter = min(_PAIRS, (end - first) // 2), counter + 2
            left, right = out[first:], out[first + pairs :]
            for i in range(pairs):
                a, b, c = state[i], state[_PAIRS + i], state[2 * _PAIRS + i]
                a, b, c, for_radius = _draw(a, b, c, _u(counter))
                a, b, c, for_angle = _draw(a, b, c, _u(counter + 1))
                state[i], state[_PAIRS + i], state[2 * _PAIRS + i] = a, b, c
                x, y = _turn(np.sqrt(factor * _log_of_uniform(for_radius)), for_angle)
                left[i] += x
                right[i] += y


@inlined
def _draw(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any]:
    """A generator's next state, and 32 random bits."""
    bits, rotated = _u(a + b + counter), _u(_u(c << _u(21)) | (c >> _u(11)))
    return _u(b ^ (b >> _u(9))), _u(c + _u(c << _u(3))), _u(rotated + bits), _i(bits)


@inlined
def _log_of_uniform(bits: Any) -> Any:
    uniform = _f((_f(_i(bits & 0x7FFFFFFF)) + _f(0.5)) * _f(2.0**-31)).view(_i)
    # uniform = mantissa 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2)
    exponent = _i(_i(uniform - _ROOT_HALF) >> 23)
    mantissa = _i(uniform - _i(exponent << 23)).view(_f)
    ratio = (mantissa - _f(1)) / (mantissa + _f(1))
    return _f(exponent) * _LOG_2 + ratio * _cubic(_LOG, ratio * ratio)


@inlined
def _turn(radius: Any, bits: Any) -> tuple[Any, Any]:
    """By an angle within 45 degrees of zero, which two spare bits move into any quadrant."""
    angle, radius = _f(bits) * _f(np.pi / 4 * 2.0**-31), -radius if bits & 1 else radius
    across = radius * angle * _cubic(_SINE, angle * angle)
    along = radius * _cubic(_COSINE, angle * angle)
    return across if bits & 2 else along, along if bits & 2 else across


@inlined
def _cubic(c: tuple[np.float32, ...], x: Any) -> Any:
    return (c[0] + c[1] * x) + (c[2] + c[3] * x) * (x * x)
