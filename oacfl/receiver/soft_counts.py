"""From a block to the soft counts that the mirror test judges, given the measured gains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block
from oacfl.core.simplex import SimplexConstellation
from oacfl.receiver.mirror import ALARM, HINT, Evidence, excess, mirror_counts
from oacfl.schemes import Scheme
from oacfl.schemes.registry import is_generic, sends_constellation

_MOST_VOTES = 2048  # rows of a block that join the evidence
# The gains' scatter bounds the error of their measured sum. So many times it is allowed for.
_DOUBT_SCATTERS, _ALARM_SCATTERS = 1, 3


class _View(NamedTuple):
    """A way of counting.

    Attributes:
        outputs: From samples (M, N) to counts (M, width), each less its share of the senders.
        leverage: How much of a phase error leaks into an empty count.
    """

    outputs: Callable[[NDArray[Any]], NDArray[Any]]
    width: int
    leverage: float


def has_spare_dimension(scheme: Scheme) -> bool:
    return is_generic(scheme) and scheme.constellation.dimensions > 1


def matched_filter(scheme: Scheme) -> complex:
    """Gives outputs in nodes. Two digits are taken together, so that phase errors hardly count."""
    basis = scheme.constellation.scaled_basis
    return complex(basis.sum().conjugate() / abs(basis[0]) ** 2)


def mirrored(
    block: Block, scheme: Scheme, stretches: NDArray[Any], hint: bool
) -> NDArray[np.bool_]:
    """Whether each stretch fails the mirror test. Half a count more lets an ADC clip a little."""
    view = _views(scheme)[-1]
    lifts = _lifts(block, view, 0) if hint else _lifts(block, view, _ALARM_SCATTERS) + 0.5
    soft = view.outputs(block.received)
    deviations = HINT if hint else ALARM
    if np.count_nonzero(soft < -float(lifts.min())) <= deviations**2:
        return np.zeros(len(stretches), bool)
    soft += block.per_symbol(lifts.astype(soft.dtype))[:, None]
    deep = np.flatnonzero(soft < 0) // view.width
    far = np.diff(np.searchsorted(deep, stretches))[:, 0] > deviations**2
    for index in np.flatnonzero(far):
        far[index] = excess(mirror_counts(soft[slice(*stretches[index])])) > deviations
    return np.asarray(far)


def gather(evidence: Evidence, block: Block, scheme: Scheme, votes: int, stride: int) -> None:
    """Add a block's first `votes` rows, and every `stride`th of the rest, to the evidence."""
    if not sends_constellation(scheme):
        return
    views, votes = _views(scheme), min(max(votes, 0), block.length)
    lifts = [_lifts(block, view, _DOUBT_SCATTERS) for view in views]
    ballots = np.arange(0, votes, votes // _MOST_VOTES + 1)
    entries = np.arange(votes, block.length, stride)
    for rows, pool in (ballots, evidence.votes), (entries, evidence.entries):
        if len(rows):
            samples, bursts = block.received[rows], rows // block.burst_length
            raised = [
                v.outputs(samples) + up[bursts, None] for v, up in zip(views, lifts, strict=True)
            ]
            pool.counts.append(np.concatenate([mirror_counts(soft) for soft in raised], axis=-1))
            if not has_spare_dimension(scheme):
                pool.sunk.append(float(np.mean(raised[-1] < -1)))
    if block.gains is not None and len(entries):
        bursts, (total, _, turned, backwards, _) = entries // block.burst_length, _sums(block)
        upright = block.received[entries] * np.exp(-1j * np.arctan2(turned, total))[bursts, None]
        amplitude = (np.hypot(total, turned) + _tolerance(block))[bursts, None]
        floors = (amplitude / view.width + backwards[bursts, None] for view in views)
        softs = (view.outputs(upright) + floor for view, floor in zip(views, floors, strict=True))
        evidence.add_bursts(softs, bursts)


def _views(scheme: Scheme) -> list[_View]:
    """By dimension, by level, or both: a level of two digits can be empty beside its partner."""
    constellation, views = scheme.constellation, []
    if is_spare := has_spare_dimension(scheme):
        factor = matched_filter(scheme)
        views.append(_View(lambda samples: (samples * factor).real, constellation.dimensions, 0))
    if isinstance(constellation, SimplexConstellation):
        views.append(_View(constellation.outputs, scheme.levels, constellation.phase_leverage))
    elif constellation.digits == 2:
        views.append(_View(constellation.outputs, scheme.levels, 1.5 * is_spare))
    return views


def _tolerance(block: Block) -> NDArray[Any]:
    """In nodes, by how much honest amplitudes may exceed their soundings in every burst."""
    return np.asarray(0.1 + 0.01 * block.senders)


def _sums(block: Block) -> NDArray[np.float64]:
    from oacfl.receiver.excess import gain_sums

    gains, active = np.ascontiguousarray(block.gains, complex), np.ascontiguousarray(block.active)
    return gain_sums(gains, active.astype(bool, copy=False), 1)


def _lifts(block: Block, view: _View, scatters: float) -> NDArray[Any]:
    """For each burst, the most that honest nodes can take from an empty count."""
    senders = block.senders
    if block.gains is None:
        most = senders + 2 + np.sqrt(senders)
        return np.asarray(most / view.width + view.leverage * (1 + senders / 8))
    total, turning, turned, backwards, squares = _sums(block)
    most = np.maximum(total, senders) + _tolerance(block) + scatters * np.sqrt(squares)
    return np.asarray(most / view.width + backwards + view.leverage * (turning + abs(turned)) / 2)
