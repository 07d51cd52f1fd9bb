"""Receive beamforming: the combination of the server's antennas that suits the weakest node."""

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.base import Gains
from oacfl.core.jit import inlined, kernel

Singles = NDArray[np.float32]

#: With 50 nodes and 8 antennas, a few starts can all miss the best optimum by 2 dB.
_STARTS = 128
#: What each sweep keeps of w. Early sweeps shrink it much, to travel far. A sweep misses its
#: optimum by about as much as it shrinks, so the last ones shrink very little.
_FACTORS = (1 - np.geomspace(0.2, 0.003, 70)).astype(np.float32)
_TINY = np.finfo(np.float32).tiny


def max_min_beams(gains: Gains) -> Gains:
    """For each burst, the unit vector w that maximises the least |w^H h|^2 over the nodes' gains h.

    `gains` is (B, K, A), and the result (B, A). Nodes whose gains are all zero are ignored.

    The problem is NP-hard, so this is a local search from many fixed starts, for the shortest w
    with |w^H h| >= 1 for all nodes. A sweep shrinks w and then, node by node, moves it to the
    nearest point that serves the node. A beam depends only on its own burst's gains.

    >>> gains = np.array([[[1, 0], [0, 2j]]])
    >>> (abs(gains[0] @ max_min_beams(gains)[0].conj()) ** 2).round(2).tolist()
    [0.8, 0.8]
    """
    bursts, _, antennas = gains.shape
    beams = np.full((bursts, antennas), antennas**-0.5, np.complex128)
    if antennas == 1:
        return beams
    # These are constants, not draws: the same starts serve every burst of every run.
    starts = np.random.default_rng(0).standard_normal((2, antennas, _STARTS), np.float32)
    lengths = np.hypot.reduce(abs(gains), axis=2)  # squares could overflow or vanish
    order = np.argsort(-lengths, axis=1)  # so that the nodes' order does not matter
    counts = np.count_nonzero(lengths, axis=1)
    for burst in np.flatnonzero(counts):
        nodes = order[burst, : counts[burst]]
        length = lengths[burst, nodes]
        # Unit directions and needs of at most 1 fit single precision at any scale.
        directions, needs = gains[burst, nodes] / length[:, None], length[-1] / length
        if len(nodes) < antennas:  # the best beam lies in the span of the gains
            basis, coordinates = np.linalg.qr(directions.T)
            beams[burst] = basis @ _search(coordinates.T, needs, starts)
        else:
            beams[burst] = _search(directions, needs, starts)
    return np.asarray(beams / np.linalg.norm(beams, axis=1, keepdims=True))


def _search(directions: Gains, needs: NDArray[np.float64], starts: Singles) -> Gains:
    """A short w with |w^H d| >= need, for each of `directions` (K, A) and `needs` (K,)."""
    antennas = directions.shape[1]
    trials = starts[:, :antennas] / np.float32((2 * antennas) ** 0.5)  # of about unit length
    singles = directions.astype(np.complex64, order="C"), needs.astype(np.float32)
    best = _sweep(trials, *singles, _FACTORS).argmax()
    return np.asarray(trials[0, :, best] + 1j * trials[1, :, best], np.complex128)


@kernel
def _sweep(
    trials: Singles, directions: NDArray[np.complex64], needs: Singles, factors: Singles
) -> Singles:
    """Improve `trials` (2, A, S) in place, one sweep per factor, and give their weakest gains (S,).

    The real and imaginary parts lie apart, with the trials innermost, so that the loops vectorise.
    """
    real, imag = trials[0], trials[1]
    antennas, count = real.shape
    x, y = np.empty(count, np.float32), np.empty(count, np.float32)
    for factor in factors:
        for a in range(antennas):
            for s in range(count):
                real[a, s] *= factor
                imag[a, s] *= factor
        for k, need in enumerate(needs):
            _respond(real, imag, directions[k], x, y)
            for s in range(count):
                size = np.sqrt(x[s] * x[s] + y[s] * y[s] + _TINY)
                step = max(need - size, np.float32(0)) / size
                x[s] *= step
                y[s] *= step
            for a in range(antennas):
                p, q = directions[k, a].real, directions[k, a].imag
                for s in range(count):
                    real[a, s] += p * x[s] - q * y[s]
                    imag[a, s] += p * y[s] + q * x[s]
    weakest = np.full(count, np.inf, np.float32)
    for k, need in enumerate(needs):
        _respond(real, imag, directions[k], x, y)
        for s in range(count):
            weakest[s] = min(weakest[s], (x[s] * x[s] + y[s] * y[s]) / (need * need + _TINY))
    for s in range(count):
        power = np.float32(0)
        for a in range(antennas):
            power += real[a, s] * real[a, s] + imag[a, s] * imag[a, s]
        weakest[s] /= power
    return weakest


@inlined
def _respond(
    real: Singles, imag: Singles, direction: NDArray[np.complex64], x: Singles, y: Singles
) -> None:
    """Set x + iy to direction^H w, for each trial w."""
    for s in range(len(x)):
        x[s] = y[s] = 0
    for a in range(len(direction)):
        p, q = direction[a].real, direction[a].imag
        for s in range(len(x)):
            x[s] += p * real[a, s] + q * imag[a, s]
            y[s] += p * imag[a, s] - q * real[a, s]
