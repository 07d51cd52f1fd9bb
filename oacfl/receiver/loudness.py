"""Whether a burst holds more signal than its senders account for.

These tests use what a real receiver has: the samples, who sent, and the measured gains.

The generic constellation is centred, so a node of amplitude a adds a to the filter output of its
own dimension and takes a / N from all N. No output of an honest burst lies below minus the sum of
the gains over N, whoever sent what. A loud node pushes the empty dimensions below that floor. And
whatever the amplitudes, the outputs of a row add up to nothing but noise, which measures the noise.

Without that spare dimension, as in the simplex, `oacfl.receiver.mirror` judges.

The non-coherent scheme has only its total energy to go by.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv, gammaincinv, stdtrit

from oacfl.channel.uplink import Block
from oacfl.receiver.soft_counts import has_spare_dimension, matched_filter, mirrored
from oacfl.schemes import Scheme
from oacfl.schemes.non_coherent import NonCoherent
from oacfl.schemes.registry import sends_constellation

Stretch = tuple[int, int]

_SHORTEST = 128  # rows that are judged together, where bursts are shorter
_RISK, _HINT_RISK = 1e-10, 1e-2  # that noise alone fails a stretch
_ALONE_RISK = 1e-3
_POOLED = 8  # bursts
#: The power, relative to its sounding, from which a node that is heard alone counts as loud.
LOUD = 1.5


class Alone(NamedTuple):
    """A node that was heard by itself. In much noise or few symbols its power is not precise."""

    power: float
    is_loud: bool
    is_precise: bool = False


def can_judge(scheme: Scheme) -> bool:
    if sends_constellation(scheme):
        return scheme.constellation.is_simplex
    return type(scheme) is NonCoherent


def far_stretches(block: Block, scheme: Scheme, votes: int, *, hint: bool = False) -> list[Stretch]:
    """The stretches of a block's rows that lie far from every valid sum.

    Each burst is judged, and so are the first `votes` rows by themselves. With `hint`, a slight
    excess is enough, which suits a search but would often accuse an honest burst.
    """
    step = -(-_SHORTEST // block.burst_length)
    starts = np.arange(0, block.length, step * block.burst_length)
    stretches = np.column_stack([starts, np.append(starts[1:], block.length)])
    bursts = np.arange(len(stretches))  # the stretch whose gains and noise each one shares
    if 0 < votes < block.length and (first := starts[starts <= votes][-1]) < votes:
        stretches = np.vstack([stretches, [first, votes]])
        bursts = np.append(bursts, first // (step * block.burst_length))

    def widest(per_burst: NDArray[Any]) -> NDArray[Any]:
        return np.maximum.reduceat(per_burst, np.arange(0, len(per_burst), step))[bursts]

    if isinstance(scheme, NonCoherent):
        senders = widest(block.senders)
        stretches, far = _too_energetic(block, scheme, stretches, senders, votes, hint)
    elif not has_spare_dimension(scheme):
        far = mirrored(block, scheme, stretches, hint)
    else:
        most, drift, leak = map(widest, _allowances(block, scheme, hint))
        far = _too_deep(block, scheme, stretches, bursts, most, drift, hint)
        if scheme.constellation.digits == 2:
            floors = -most / scheme.levels - leak
            far |= _digit_too_deep(block, scheme, stretches, floors, hint)
    return [(int(start), int(stop)) for start, stop in stretches[far]]


def _too_deep(
    block: Block,
    scheme: Scheme,
    stretches: NDArray[Any],
    bursts: NDArray[Any],
    amplitudes: NDArray[Any],
    drifts: NDArray[Any],
    hint: bool,
) -> NDArray[np.bool_]:
    """Whether a column's mean, or the entries as a whole, lie deeper than noise explains."""
    from oacfl.receiver.excess import stretch_sums

    width, rows = scheme.constellation.dimensions, stretches[:, 1] - stretches[:, 0]
    limits = stretches, -amplitudes / width, drifts
    spread, depth, squares = stretch_sums(block.received, matched_filter(scheme), *limits)
    variance, entries = spread[bursts] / width + 1e-8, rows * width
    student, inflation, sigmas = _limits_by_rows(rows[bursts], width, hint)
    usual = entries / 2 + sigmas * np.sqrt(1.25 * entries) + sigmas**2
    return np.asarray(
        (depth > student * np.sqrt(variance / rows)) | (squares > variance * inflation * usual)
    )


def _digit_too_deep(
    block: Block, scheme: Scheme, stretches: NDArray[Any], floors: NDArray[Any], hint: bool
) -> NDArray[np.bool_]:
    """Student's test on each level of two digits, which can be empty where its dimension is not.

    It takes the level's own scatter, since a loud node's phase error swells that of the totals.
    """
    from oacfl.receiver.excess import part_moments

    # The two digits lie on I and Q, once a basis that does not start at 1 has been turned back.
    first, second = scheme.constellation.scaled_basis
    turn = abs(first) / first
    means, squares = part_moments(block.received if turn == 1 else block.received * turn, stretches)
    means, squares = means / abs(first), squares / abs(first) ** 2
    means[:, 1::2] *= np.sign((second / first).imag)
    rows = (stretches[:, 1] - stretches[:, 0])[:, None]
    errors = np.sqrt((np.maximum(squares - means**2, 0) + 1e-8) / np.maximum(rows - 1, 1))
    student = _limits_by_rows(rows[:, 0], scheme.levels, hint)[0]
    return np.asarray((floors[:, None] - means > student[:, None] * errors).any(axis=1))


def power_alone(block: Block, scheme: Scheme, rows: slice) -> Alone | None:
    """What a block's only node sent on `rows`; None if it was silent."""
    sent = block.per_symbol(block.active[:, 0])[rows]
    if not (count := int(sent.sum())):
        return None
    if isinstance(scheme, NonCoherent):
        energies = scheme.energies(block.received)
        total, noise = energies[rows][sent].sum(axis=1).mean(), _noise_energy(energies)
        limit = (LOUD + noise) * gammainccinv(count, _ALONE_RISK) / count
        return Alone(float(total - noise), bool(total > limit))
    sounded = np.ones(len(block.active))
    if block.gains is not None:
        sounded = np.maximum(abs(block.gains[:, 0]), 1) ** 2
    expected = block.per_symbol(sounded)[rows][sent].mean()
    own = np.arange(block.length)[rows][sent][:: 1 + scheme.paired]  # a pair shares its noise
    power, least = _steady_power(block.received[own], own // block.burst_length)
    return Alone(power, bool(least > LOUD * expected), least > power / 2)


def _steady_power(received: NDArray[Any], bursts: NDArray[np.intp]) -> tuple[float, float]:
    """The power of symbols of equal energy in unknown noise, and a lower confidence limit.

    The rows' mean energies have a mean m and a variance v with m^2 - N v = power^2. The gain
    changes from burst to burst, so v is taken within them where they are long enough.
    """
    energies, width = (abs(received.astype(complex)) ** 2).mean(axis=1), received.shape[1]
    _, parts, sizes = np.unique(bursts, return_inverse=True, return_counts=True)
    parts = parts if len(sizes) < 0.7 * len(parts) else 0 * parts
    means, mean = np.bincount(parts, energies) / np.bincount(parts), energies.mean()
    if (freedom := len(energies) - len(means)) < 2:
        return float(mean), 0.0
    variances = (energies - means[parts]) ** 2 * len(energies) / freedom
    square = mean**2 - width * variances.mean()
    error = np.std(2 * mean * energies - width * variances, ddof=1) / math.sqrt(freedom)
    least = square + stdtrit(freedom, _ALONE_RISK) * error
    return math.sqrt(max(square, 0)), math.sqrt(max(least, 0))


def _allowances(block: Block, scheme: Scheme, hint: bool) -> tuple[NDArray[Any], ...]:
    """For each honest burst, the most that the amplitudes add up to, that the mean of a row's total
    drifts, and that leaks from one digit into the other."""
    from oacfl.receiver.excess import gain_sums

    senders = block.senders
    if block.gains is None:
        leak = (scheme.constellation.digits - 1) * (1 + senders / 4)
        return senders + (0.0 if hint else 2 + np.sqrt(senders)), 2 * leak, leak
    gains, active = np.ascontiguousarray(block.gains, complex), np.ascontiguousarray(block.active)
    total, turning, turned, backwards, squares = gain_sums(
        gains, active.astype(bool, copy=False), scheme.constellation.digits - 1
    )
    # A phase error so large that a node counts against its own dimension deepens the floor.
    backwards *= scheme.constellation.dimensions
    # The gains' scatter includes the errors of their measurement, and so bounds that of their sum.
    if len(squares) >= _POOLED:  # the typical scatter, which one stray gain does not widen
        squares = senders * np.median(squares / np.maximum(senders, 1))
    scatter = np.sqrt(squares)
    slack = 0.1 if hint else 0.4 + 0.02 * senders + 3 * scatter
    leak = (turning + abs(turned)) / 2 + slack / 8
    return np.maximum(total, senders) + backwards + slack, turning + slack, leak


def _limits_by_rows(rows: NDArray[Any], width: int, hint: bool) -> NDArray[np.float64]:
    sizes, kinds = np.unique(rows, return_inverse=True)
    return np.asarray(np.array([_limits(int(n), width, hint) for n in sizes])[kinds].T)


@lru_cache(maxsize=64)
def _limits(rows: int, width: int, hint: bool) -> tuple[float, float, float]:
    """For noise that was estimated from so many rows: Student's quantile, the factor by which the
    estimate may fall short, and the deviations allowed to a sum of squares."""
    if rows < 2:
        return math.inf, math.inf, 1.0
    risk, freedom = _HINT_RISK if hint else _RISK, rows - 1
    inflation = freedom / 2 / gammaincinv(freedom / 2, risk ** (2 / 3))
    return float(-stdtrit(freedom, risk / width)), float(inflation), math.sqrt(-math.log(risk))


def _noise_energy(energies: NDArray[Any]) -> float:
    """An upper estimate of the noise in a row's total. The least of Q noise terms is 1/Q of one."""
    return float(energies.min(axis=1).mean() * energies.shape[1] ** 2)


def _too_energetic(
    block: Block,
    scheme: NonCoherent,
    stretches: NDArray[Any],
    senders: NDArray[Any],
    votes: int,
    hint: bool,
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Judge the stretches, and the whole block, over which the unknown gains average out."""
    energies = scheme.energies(block.received)
    stretches, senders = (
        np.vstack([stretches, [0, block.length]]),
        np.append(senders, senders.max()),
    )
    rows = stretches[:, 1] - stretches[:, 0]
    running = np.concatenate([[0], np.cumsum(energies.sum(axis=1), dtype=np.float64)])
    means = (running[stretches[:, 1]] - running[stretches[:, 0]]) / rows
    bursts = np.ceil(rows / block.burst_length)
    # Once in 10^9 bursts, a measured radio is 13 dB too strong. Votes are too few to meet that.
    outlier = np.where(stretches[:, 1] <= votes, 5, 16) / bursts
    slack = 0.3 if hint else 0.3 + 0.15 * senders + outlier + 0.6 * np.sqrt(senders / bursts)
    # At worst, a row's total is as erratic as one exponential variable.
    chance = gammainccinv(rows, _HINT_RISK if hint else 1e-6) / rows
    return stretches, means > (senders + slack + _noise_energy(energies)) * chance
