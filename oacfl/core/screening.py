"""Judging a burst from the nodes' gains alone.

Dividing a burst by the mean gain g leaves node k with the error e_k = gain_k / g - 1. The errors
push the sum towards a wrong histogram, by an amount that depends on who sent what. Both measures
here express that push as a share of the way to the decision boundary, so a burst passes below 1.

This is plain NumPy. Gains have shape (..., K), and a gain of exactly zero marks a silent node.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.constellation import Constellation
from oacfl.core.simplex import SimplexConstellation

#: The chance, at most, that the least favourable independent symbols push beyond `mismatch`.
RISK = 0.003
# Chernoff parameters to try, in multiples of the one that is best for many equal errors.
_TILTS = (1.15, 1.7, 3.0)
# The push grows with the root of the number of nodes. With six measured radios, about one burst in
# twenty-five exceeds this multiple of it.
_STRICT = 0.25


def mean_gain(gains: NDArray[Any]) -> NDArray[Any]:
    """The mean over the nodes that sent, shape (...); 1 where there is nothing to divide by."""
    mean = gains.sum(axis=-1) / np.maximum(np.count_nonzero(gains, axis=-1), 1)
    return np.where(abs(mean) > 1e-12, mean, 1)


def gain_errors(gains: NDArray[Any]) -> NDArray[Any]:
    """Each node's error e_k, shape (..., K); zero for a silent node."""
    return np.asarray(gains * (1 / mean_gain(gains))[..., None] - (gains != 0))


def worst_mismatch(gains: NDArray[Any], constellation: Constellation) -> NDArray[Any]:
    """The largest push of any symbols, shape (...). Below 1, noiseless decoding is always exact.

    For one digit this is sum |Re e_k|. With more digits, phase errors count as well.

    >>> float(worst_mismatch(np.array([1.25, 0.75, 1.0]), Constellation()))
    0.5
    """
    errors = gain_errors(gains)
    if not constellation.is_simplex:
        return np.asarray(2 * _leverage(constellation, gains.shape[-1]) * abs(errors).sum(axis=-1))
    along = abs(errors.real)
    if isinstance(constellation, SimplexConstellation):
        return np.asarray(abs(_on_simplex(errors, constellation)).sum(axis=-1))
    if not _feels_phase(constellation):
        return np.asarray(along.sum(axis=-1))
    # The two levels that are confused lie in different dimensions, or share one in either order.
    pushes = [np.maximum(along, abs(errors.imag)), along - errors.imag, along + errors.imag]
    return np.asarray(np.maximum(pushes, 0).sum(axis=-1).max(axis=0))


def mismatch(gains: NDArray[Any], constellation: Constellation) -> NDArray[Any]:
    """The push that is exceeded only rarely, shape (...). It is never above `worst_mismatch`.

    With many nodes the worst case needs each of them to send just the wrong level, which hardly
    ever happens. This is the Chernoff bound at `RISK` for the symbols that do most harm: every
    node picks one of two levels by the toss of a coin.

    >>> gains = 1 + 0.05 * (-1) ** np.arange(30)
    >>> [round(float(rule(gains, Constellation())), 1) for rule in (worst_mismatch, mismatch)]
    [1.5, 0.9]
    """
    errors = gain_errors(gains)
    if isinstance(constellation, SimplexConstellation):
        return _likely_push(_on_simplex(errors, constellation))
    push = _likely_push(errors.real)
    if _feels_phase(constellation):
        push = np.maximum(push, _likely_push(errors.imag))
    return push * _leverage(constellation, gains.shape[-1])


def accepted(
    gains: NDArray[Any], constellation: Constellation, strict: bool = False
) -> NDArray[np.bool_]:
    """Whether a burst needs no repeat, shape (...). One rule for simulator and radios.

    With `strict`, the push must also leave room for noise, where the nodes are few enough for that.
    """
    most = min(_STRICT * math.sqrt(gains.shape[-1]), 1) if strict else 1
    return np.asarray(mismatch(gains, constellation) < most)


def blend(
    kept: NDArray[Any], repeated: NDArray[Any], constellation: Constellation
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Combine a burst with its repeat, given the gains (..., K) of both.

    Returns the factors (...) of the kept and of the repeated samples, whose sum is the blend, and
    the blend's gains (..., K), whose mean is 1.
    """
    share = repeat_weight(kept, repeated, constellation)
    old, new = (1 - share) / mean_gain(kept), share / mean_gain(repeated)
    return old, new, kept * old[..., None] + repeated * new[..., None]


def repeat_weight(
    kept: NDArray[Any], repeated: NDArray[Any], constellation: Constellation
) -> NDArray[Any]:
    """The share, from 0 to 1, of a repeat in the blend that has the least squared gain error.

    Both bursts are divided by their mean gain first. A blend is never noisier than its parts.
    """
    old, new = gain_errors(kept), gain_errors(repeated)
    if not _feels_phase(constellation):
        old, new = old.real, new.real
    step = old - new
    size = (abs(step) ** 2).sum(axis=-1)
    gain = (old * step.conj()).real.sum(axis=-1)
    return np.asarray(np.clip(np.divide(gain, size, np.full_like(size, 0.5), where=size > 0), 0, 1))


def _likely_push(errors: NDArray[Any]) -> NDArray[Any]:
    """The least of (sum of log cosh(s e_k) - log RISK) / s over a few s, for real errors."""
    sizes = abs(errors).astype(np.float32)
    push = sizes.sum(axis=-1)
    norm = np.sqrt(np.einsum("...k,...k", sizes, sizes)) + np.float32(1e-20)
    sizes /= norm[..., None]
    surprise = -math.log(RISK)
    for tilt in _TILTS:
        s = tilt * math.sqrt(2 * surprise)
        push = np.minimum(push, (np.log(np.cosh(s * sizes)).sum(axis=-1) + surprise) * norm / s)
    return np.asarray(push)


def _on_simplex(errors: NDArray[Any], constellation: SimplexConstellation) -> NDArray[Any]:
    """The pushes (..., 2 K) of the in-phase and the quadrature errors, which add up."""
    return np.concatenate([errors.real, constellation.phase_leverage * errors.imag], axis=-1)


def _feels_phase(constellation: Constellation) -> bool:
    """Whether a quadrature error moves the decision; it does not if nothing is sent on Q."""
    has_digits = constellation.digits > 1 and constellation.levels > 2
    return has_digits or isinstance(constellation, SimplexConstellation)


def _leverage(constellation: Constellation, nodes: int) -> float:
    """The largest distance between two symbols, in minimum distances."""
    if constellation.is_simplex:
        return 1.0
    symbols = constellation.matrix.T
    diameter = max(np.linalg.norm(symbols - symbol, axis=1).max() for symbol in symbols)
    return float(diameter) / constellation.min_distance(nodes)
