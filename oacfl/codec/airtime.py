"""From a budget of airtime to the scheme, the levels and the compression that suit a model."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from oacfl.channel.baselines import orthogonal_uses
from oacfl.codec import exact
from oacfl.codec.account import PLANNED, rounded_up
from oacfl.codec.compression import Compression, as_compression
from oacfl.codec.costs import Costs, Ranks
from oacfl.codec.layout import Layout
from oacfl.codec.low_rank import LowRank
from oacfl.codec.settings import Settings
from oacfl.core.constellation import Constellation
from oacfl.schemes import Scheme, as_scheme

# Scheme, levels and digits, from the finest to the cheapest. An even number of levels would leave
# one unused, and the second list serves where the simplex cannot.
_USUAL = (("generic", 8, 1), *(("simplex", levels, 1) for levels in (7, 5, 3, 2)))
_WITH_DIGITS = (("generic", 4, 2), ("generic", 2, 2))
#: Three levels halve the rank that two afford. From this rank on, their finer steps are worth it.
_AMPLE_RANK = 16

#: The settings for a scheme and a compression. Raises ValueError if the run cannot use them.
SettingsFor = Callable[[Scheme, Compression | None], Settings]


@dataclass(frozen=True)
class Given:
    """What the user has set; None is left to the budget. The compression may be "none"."""

    scheme: str | Scheme | type[Scheme] | None = None
    constellation: Constellation | None = None
    compression: str | None = None
    digits: int | None = None


@dataclass(frozen=True)
class Choice:
    """What a budget has led to.

    Attributes:
        compression: If it `sets_ranks`, its rank is the one that the budget usually affords.
        sketched: How many of the model's `arrays` are sent as sketches.
    """

    airtime: float
    scheme: Scheme
    compression: Compression | None
    sets_ranks: bool
    sketched: int
    arrays: int

    def __str__(self) -> str:
        scheme, digits = self.scheme, self.scheme.constellation.digits
        signal = f"the scheme {scheme.name}"
        if not scheme.crest:
            signal += f" with {scheme.levels} levels" + f" and {digits} digits" * (digits > 1)
        arrays = "every array whole"
        if isinstance(self.compression, LowRank) and self.sketched:
            rank = "about " * self.sets_ranks + str(self.compression.rank)
            arrays = f"{self.sketched} of the {self.arrays} arrays as sketches of rank {rank}"
        return f"an airtime of {self.airtime:g} per parameter gives {signal}, and {arrays}"


def choose(
    airtime: float,
    given: Given,
    layout: Layout,
    nodes: int,
    at_once: int,
    settings_for: SettingsFor,
    rounds: int | None = None,
) -> Choice:
    """The finest settings that fit. Raises ValueError, with the least airtime, if none does.

    Whole arrays come first, then three levels at an ample rank, then the cheapest symbols. The
    choice does not depend on `rounds`, which only tells whether the first votes can be paid for.

    Args:
        at_once: How many of the nodes send together.
    """
    offers = [
        _Offer(airtime, settings, given, layout, nodes, settings_for)
        for settings in _usable(given, nodes, at_once, settings_for)
    ]
    cheapest = min(offers, key=lambda offer: offer.uses)
    with_zero = [offer for offer in offers if offer.settings.scheme.levels > 2]
    ample = min(with_zero, key=lambda offer: offer.uses, default=None)
    for offer in offers:
        if offer.fits_as_it_is():
            return offer.choice()
        if offer is ample and (rank := offer.rank()) >= _AMPLE_RANK and offer.can_start(rank):
            return offer.choice(rank)
    if airtime < (least := cheapest.least(rounds)):
        options = [name for name, value in vars(given).items() if value is not None]
        kept = f", with the {' and '.join(options)} as set".replace("constellation", "levels")
        raise ValueError(
            f"an airtime of {airtime:g} is too little for this model: it needs at least "
            f"{rounded_up(least):g} channel uses per parameter"
            + (f" over {rounds} round{'s' * (rounds > 1)}" if rounds else "")
            + kept * bool(options)
            + cheapest.obstacles()
        )
    return cheapest.choice(cheapest.rank())


def _usable(given: Given, nodes: int, at_once: int, settings_for: SettingsFor) -> list[Settings]:
    found: list[Settings] = []
    refusals: list[ValueError] = []

    def tried(rows: tuple[tuple[str, int, int], ...]) -> Iterator[Settings]:
        for name, levels, digits in rows:
            try:
                constellation = given.constellation or Constellation(
                    levels, given.digits or digits, nodes=at_once
                )
                scheme = as_scheme(given.scheme or name, constellation)
                settings = settings_for(scheme, as_compression(given.compression))
                settings.receiver.check(scheme.constellation, nodes, scheme)
            except ValueError as refusal:
                refusals.append(refusal)
            else:
                yield settings

    found += tried(_USUAL)
    if all(settings.scheme.name == "generic" for settings in found):
        found += tried(_WITH_DIGITS)
    if not found:
        raise refusals[0]
    return sorted(found, key=lambda settings: (-settings.scheme.levels, -settings.scheme.uses))


class _Offer:
    """One scheme, and what it would cost for a model."""

    def __init__(
        self,
        airtime: float,
        settings: Settings,
        given: Given,
        layout: Layout,
        nodes: int,
        settings_for: SettingsFor,
    ) -> None:
        self.settings, self.uses, self._airtime = settings, settings.scheme.uses, airtime
        self._arrays, self._parameters = len(layout), sum(spec.size for spec in layout) or 1
        uploaded = [spec for spec in layout if exact.matches(spec.name, settings.exact)]
        bits = 8 * sum(spec.size * np.dtype(spec.dtype).itemsize for spec in uploaded)
        snr_db = getattr(settings.uplink, "snr_db", math.inf)
        self._uploads = orthogonal_uses(nodes * bits, snr_db if math.isfinite(snr_db) else 10)
        self._planned = PLANNED * airtime * self._parameters - self._uploads
        self._costs = Costs(settings, [spec for spec in layout if spec not in uploaded], nodes)
        self._may_sketch, self._refusal = given.compression is None, ""
        try:
            settings_for(settings.scheme, LowRank(1))
        except ValueError as refusal:
            self._may_sketch, self._refusal = False, f", since {refusal}"

    def fits_as_it_is(self) -> bool:
        """No rank can give way, so the first round must fit with every repeat of the screening."""
        receiver = self.settings.receiver
        first = max(self._costs.of_start(self._ranks(0)))
        return first * (1 + receiver.max_repeats * bool(receiver.screen)) <= self._planned

    def rank(self) -> int:
        """The highest that a usual round affords, but at least 1; 0 if the ranks are not free."""
        highest = max(self._costs.highest.values(), default=0) if self._may_sketch else 0
        affords = bisect_right(
            range(1, highest + 1), self._planned, key=lambda r: self._costs.of(self._ranks(r))
        )
        return max(affords, min(highest, 1))

    def can_start(self, rank: int) -> bool:
        return max(self._costs.of_start(dict.fromkeys(self._ranks(rank), 1))) <= self._planned

    def least(self, rounds: int | None) -> float:
        ranks = self._ranks(int(self._may_sketch))
        uses = self._costs.of(ranks)
        if rounds:
            uses = (sum(self._costs.of_start(ranks)[:rounds]) + max(rounds - 2, 0) * uses) / rounds
        return (uses + self._uploads) / PLANNED / self._parameters

    def obstacles(self) -> str:
        uploads = rounded_up(self._uploads / self._parameters) if self._uploads else 0
        return f", of which the exact arrays take {uploads:g}" * bool(uploads) + self._refusal

    def choice(self, rank: int = 0) -> Choice:
        method = LowRank(rank) if rank else self.settings.compression
        sketched = len(self._ranks(rank))
        scheme = self.settings.scheme
        return Choice(self._airtime, scheme, method, bool(rank), sketched, self._arrays)

    def _ranks(self, rank: int) -> Ranks:
        return self._costs.fixed_ranks(LowRank(rank) if rank else self.settings.compression)
