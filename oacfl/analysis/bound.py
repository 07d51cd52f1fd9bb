"""The paper's union bound on the error rate, for uniform symbols in noise alone.

    CER <= sum over histograms t and t' != t of P(t) Q(|C (t - t')| / sqrt(2 noise variance))

Pairs at the same distance are added up first, which gives a spectrum that serves every SNR.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import comb, gammaln, ndtr

from oacfl.analysis.differences import MAX_PAIRED, weighted_differences
from oacfl.core.checks import whole_number
from oacfl.core.constellation import MAX_NODES, Constellation
from oacfl.core.histograms import count_histograms

Reals = NDArray[np.float64]

_CROWDED = 60  # with this many nodes per level, no level runs empty (to a part in 10^14)


def union_bound(constellation: Constellation, nodes: int, snr_db: ArrayLike) -> Reals:
    """The bound at each SNR, capped at 1. It holds for every function that the symbols serve.

    One node with two levels is BPSK, for which the bound is exact:

    >>> f"{union_bound(Constellation(levels=2, digits=2), nodes=1, snr_db=9.6):.1e}"
    '9.7e-06'
    """
    squares, weights = _spectrum(constellation, whole_number("nodes", nodes, 1, MAX_NODES))
    snr = 10 ** (np.asarray(snr_db, np.float64) / 10)
    sums = [weights @ ndtr(-np.sqrt(squares * ratio / 2)) for ratio in snr.ravel()]
    return np.minimum(np.reshape(sums, snr.shape), 1.0)


def has_union_bound(constellation: Constellation, nodes: int) -> bool:
    """Whether `union_bound` accepts a problem of this size."""
    return constellation.is_simplex or count_histograms(nodes, constellation.levels) <= MAX_PAIRED


@lru_cache(maxsize=4)
def _spectrum(constellation: Constellation, nodes: int) -> tuple[Reals, Reals]:
    """Squared distances, and the mean number of wrong histograms at each."""
    levels = constellation.levels
    if constellation.is_simplex:
        weights = _weights_by_norm(nodes, levels)
        return abs(constellation.scaled_basis[0]) ** 2 * np.arange(1, len(weights)), weights[1:]
    differences, weights = weighted_differences(
        nodes, levels, constellation.function, "the union bound of this basis"
    )
    return (abs(differences @ constellation.matrix.T) ** 2).sum(axis=1), weights


def _weights_by_norm(nodes: int, levels: int) -> Reals:
    """The mean number of histograms t' with |t' - t|^2 = 0, 1, 2 ..., without listing any.

    For one and two digits the distance depends on that norm alone. A multinomial histogram is Q
    independent Poisson counts, given that they add up to K. So the levels contribute independent
    factors to a generating function in the norm, the sum of the changes, which must be 0, and the
    number of nodes, which must be K and is picked out by a Fourier sum.

    Longer differences are left out: wherever the bound is below 1, they add less than a millionth.
    """
    longest = 128 if levels == 2 else 48
    nodes = min(nodes, _CROWDED * levels)
    largest, most = min(math.isqrt(longest), nodes), min(longest // 2, nodes)
    points = int(10 * math.sqrt(nodes)) + 41  # odd, and wider than the Poisson distribution
    angles = 2 * np.pi * np.arange(points // 2 + 1) / points
    counts = np.arange(4 * _CROWDED)
    mean = nodes / levels
    poisson = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1))
    terms = poisson[:, None] * np.exp(1j * np.outer(counts, angles))
    at_least = np.cumsum(terms[::-1], axis=0)[::-1]  # a level can lose only the nodes that it has

    # ways[norm, most + sum of the changes, angle], over the levels that have changed so far
    ways = np.zeros((longest + 1, 2 * most + 1, len(angles)), complex)
    ways[0, most] = 1
    total = np.zeros((longest + 1, len(angles)), complex)
    total[0] = at_least[0] ** levels
    for changed in range(1, min(levels, 2 * most) + 1):
        before, ways = ways, np.zeros_like(ways)
        for step in range(1, largest + 1):
            shorter = before[: longest + 1 - step**2]
            ways[step**2 :, step:] += shorter[:, :-step] * at_least[0]
            ways[step**2 :, :-step] += shorter[:, step:] * at_least[step]
        total += comb(levels, changed) * ways[:, most] * at_least[0] ** (levels - changed)
    picked = (total * np.exp(-1j * nodes * angles)).real @ np.where(angles > 0, 2, 1)
    picked[min(2 * nodes**2, longest) + 1 :] = 0
    return np.asarray(np.maximum(picked / picked[0], 0))
