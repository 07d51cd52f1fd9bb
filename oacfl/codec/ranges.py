"""The quantiser's ranges: which one suits a vote, when one has failed, and what comes next."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.plan import Stream
from oacfl.codec.rules import Rule
from oacfl.codec.votes import LARGEST, SMALLEST

_TOO_WIDE = 2.8  # a range this many times wider than needed is sent again
_TOO_NARROW = 2.5  # and so is one this many times too narrow, however few entries it clips
_CLIPPING_LOSS = 0.06  # and one whose clipping shortens the update by about this share
_SKETCH_SLACK = 4.0  # in place of these three, since a sketch's clipping is fed back
_RUNG = 1.1  # a vote rounds a threshold up by about this factor
_HEAVIER = 1.3  # an example count that has grown more than this would have its update clipped
_MARGIN = 1.03  # with less, a steady threshold often lands on the rung above the range
_GLIDE, _LAG = 0.9, 1.25  # a range falls by the first factor, but stays within the second of need
_MEMORY = 10  # rounds for which a wasted transmission makes the server careful


@dataclass
class Ranges:
    """What the server carries from round to round to predict the ranges.

    Under a weighted function, a range is that of an update with the round's largest weight.

    Attributes:
        limits: The next range of each stream that some node has changed.
        backed: The latest threshold of each stream that most nodes changed.
        examples: The latest example count of each node.
        heaviest: The largest count of the latest round.
        covers_all: Whether the limits cover the largest update, or are those of the majority.
        misfits: The latest two rounds in which most of the ranges were wrong.
        early: The widest range of each sketch's stream in the first rounds with residuals.
        vote_noise: The noise and the resolution of the latest votes; see `Tally`.
    """

    limits: dict[str, float] = field(default_factory=dict)
    backed: dict[str, float] = field(default_factory=dict)
    examples: dict[int, float] = field(default_factory=dict)
    heaviest: float = 1.0
    covers_all: bool = False
    misfits: list[int] = field(default_factory=list)
    early: dict[str, float] = field(default_factory=dict)
    vote_noise: list[list[float]] = field(default_factory=list)

    def full_weight(self, nodes: Iterable[int]) -> float:
        """The largest example count to expect from `nodes`."""
        return max((self.examples.get(node, self.heaviest) for node in nodes), default=1.0)

    def weights_hold(self, full_weight: float, examples: Mapping[int, float]) -> bool:
        """Whether symbols that were scaled by `full_weight` are worth their airtime."""
        node = max(examples, key=examples.__getitem__)
        most = _HEAVIER if node in self.examples else _TOO_NARROW
        return 1 / _TOO_NARROW <= examples[node] / full_weight <= most

    def should_vote_first(self, number: int, rule: Rule) -> bool:
        """Whether to spend an exchange on votes alone rather than risk the airtime on a guess.

        After two misfits close together the server does so until the ranges have been predictable
        for a while, so an erratic or hostile node cannot make everyone send twice each round.
        """
        erratic = len(self.misfits) == 2 and np.diff([*self.misfits, number]).max() <= _MEMORY
        return bool(erratic) or rule.covers_all != self.covers_all

    def note_misfit(self, number: int) -> None:
        self.misfits = [*(m for m in self.misfits[-1:] if m < number), number]


def limit_for(
    threshold: float, stream: Stream, levels: int, whole: bool, ahead: bool = False
) -> float:
    """The range for a voted threshold.

    Args:
        whole: The entries are whole numbers, so the step between levels should be one too.
        ahead: It is for the next round. The fewer the entries, the more their threshold varies.
    """
    if whole and levels > 2:
        return float(levels // 2 * max(math.ceil(threshold / (levels // 2) / _RUNG), 1))
    margin = _MARGIN + 1 / math.sqrt(stream.size) if ahead else 1
    return min(max(threshold * margin, SMALLEST), LARGEST)


def next_limit(suitable: float, previous: float, whole: bool) -> float:
    """A range follows a rise at once and a small fall slowly, since clipping harms more."""
    return suitable if whole else min(max(suitable, _GLIDE * previous), _LAG * suitable)


def fits(stream: Stream, threshold: float, usage: NDArray[Any], rule: Rule, whole: bool) -> bool:
    """Whether symbols quantised to the stream's range are good enough.

    Args:
        threshold: The range that the vote asked for.
        usage: The share of the symbols on each level.
    """
    threshold, limit = min(threshold, LARGEST), stream.limit
    if stream.part:  # what is clipped off a sketch comes with the next round's
        return limit / _SKETCH_SLACK <= max(threshold, SMALLEST) <= limit * _SKETCH_SLACK
    if limit > _TOO_WIDE * limit_for(threshold, stream, len(usage), whole, ahead=True):
        return False
    if threshold <= _RUNG * limit:
        return True
    allowed = 0.0 if whole else _CLIPPING_LOSS + 0.5 / math.sqrt(stream.size)
    return (
        threshold <= _TOO_NARROW * limit
        and (1 - limit / threshold) * _saturation(usage, rule) <= allowed
    )


def _saturation(usage: NDArray[Any], rule: Rule) -> float:
    """How much of the update lies at the range's ends: 1 for a constant, 0.15 for a typical one.

    With the exponent below, the estimated loss is within a few points of that of Gaussian entries.
    """
    typical, levels = 0.15, len(usage)
    energies = usage * np.square(np.arange(levels) - (levels - 1) / 2)
    if levels > 5:  # the levels next to zero hold mostly the rounding of light nodes
        energies[levels // 2 - 1 : levels // 2 + 2] = 0
    if levels == 2 or not energies.any():
        return typical
    share = usage[0] + usage[-1] if levels == 3 else (energies[0] + energies[-1]) / energies.sum()
    # Under a robust function the ends also hold the outliers, who must not force a second sending.
    return float(share**2.2) if share > 0.95 or (rule.covers_all and levels > 3) else typical
