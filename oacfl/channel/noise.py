"""Gaussian noise for the simulated air.

A million parameters need sixteen million normals, and NumPy's generator alone would take longer
than all the rest of a round. This is the Box-Muller transform on parallel SFC32 generators, with
series in place of the logarithm, sine and cosine, so that every loop vectorises. It is accurate to
1e-5, and its radius reaches 6.7 standard deviations; 2e-10 of the true distribution lies beyond.
"""

import numpy as np
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.jit import inlined, kernel
from oacfl.core.lanes import WIDTH, Lanes, load, store, to_float

_f = np.float32
_PAIRS = 256
#: The normals that are drawn together, each from a generator of its own.
TILE = 2 * _PAIRS
_ROOT_HALF = np.int32(_f(0.5**0.5).view(np.int32))
_LOG_2 = _f(np.log(2))
_LOG = (_f(2), _f(2 / 3), _f(2 / 5), _f(2 / 7))
_SINE = (_f(1), _f(-1 / 6), _f(1 / 120), _f(-1 / 5040))
_COSINE = (_f(1), _f(-1 / 2), _f(1 / 24), _f(-1 / 720 + (np.pi / 4) ** 2 / 40320))


def fill_normal(out: NDArray[np.float32], deviation: float, rng: np.random.Generator) -> None:
    """Fill `out`, which is flat, with independent zero-mean normals."""
    fill_from(draw_state(rng), 0, deviation, out)


def draw_state(rng: np.random.Generator) -> NDArray[np.uint32]:
    return rng.integers(1 << 32, size=3 * TILE, dtype=np.uint32)


@inlined
def _cubic(c: tuple[np.float32, ...], x: Lanes) -> Lanes:
    return (c[0] + c[1] * x) + (c[2] + c[3] * x) * (x * x)


@inlined
def _draw(state: NDArray[np.uint32], i: int, counter: int) -> Lanes:
    """The next 32 bits of generators i to i + 7."""
    a, b, c = load(state, i), load(state, TILE + i), load(state, 2 * TILE + i)
    draw = a + b + counter
    store(state, i, b ^ (b >> 9))
    store(state, TILE + i, c + (c << 3))
    store(state, 2 * TILE + i, ((c << 21) | (c >> 11)) + draw)
    return lanes.as_int(draw)


@kernel
def fill_from(
    state: NDArray[np.uint32], tiles: int, deviation: float, out: NDArray[np.float32]
) -> None:
    """Go on from a `state` that has given so many whole `tiles`, and advance it."""
    last, factor = np.empty(TILE, np.float32), _f(-2 * deviation * deviation)
    # The steps are separate loops because one long chain of dependent operations stalls the core.
    for counter, first in enumerate(range(0, len(out), TILE), tiles):
        tile = out[first:] if first + TILE <= len(out) else last
        for i in range(0, _PAIRS, WIDTH):
            uniform = (to_float(_draw(state, i, counter) & 0x7FFFFFFF) + 0.5) * 2.0**-31
            # uniform = mantissa 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2)
            exponent = (lanes.as_int(uniform) - _ROOT_HALF) >> 23
            mantissa = lanes.as_float(lanes.as_int(uniform) - (exponent << 23))
            store(tile, i, (mantissa - 1) / (mantissa + 1))
            store(tile, _PAIRS + i, to_float(exponent) * _LOG_2)
        for i in range(0, _PAIRS, WIDTH):
            ratio = load(tile, i)
            logarithm = load(tile, _PAIRS + i) + ratio * _cubic(_LOG, ratio * ratio)
            store(tile, i, lanes.sqrt(factor * logarithm))
        for i in range(0, _PAIRS, WIDTH):
            # An angle within 45 degrees of zero; two spare bits turn it into any quadrant.
            bits = _draw(state, _PAIRS + i, counter)
            angle = to_float(bits) * (np.pi / 4 * 2.0**-31)
            radius = lanes.as_float(lanes.as_int(load(tile, i)) ^ (bits << 31))
            across = radius * angle * _cubic(_SINE, angle * angle)
            along = radius * _cubic(_COSINE, angle * angle)
            store(tile, i, lanes.where(bits << 30, across, along))
            store(tile, _PAIRS + i, lanes.where(bits << 30, along, across))
    whole = len(out) // TILE * TILE
    for i in range(whole, len(out)):
        out[i] = last[i - whole]
