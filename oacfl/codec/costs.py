"""The airtime that a round will take, worked out before anything is sent."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from oacfl.codec import votes
from oacfl.codec.compression import is_matrix
from oacfl.codec.copies import share_copies
from oacfl.codec.layout import ArraySpec
from oacfl.codec.low_rank import LowRank, highest_rank, sides
from oacfl.codec.plan import Stream
from oacfl.codec.rules import rule_for, used_levels
from oacfl.codec.settings import Settings

#: By the name of each array that is sketched, its rank.
Ranks = Mapping[str, int]


class Costs:
    """The channel uses of a round in which `specs` go on the air, and nothing is sent twice."""

    def __init__(self, settings: Settings, specs: Sequence[ArraySpec], nodes: int) -> None:
        self._settings, self._specs, self._nodes = settings, specs, nodes
        self._uses = settings.scheme.uses * settings.receiver.count_groups(nodes)
        #: For each array that is worth sketching, the highest rank at which it is.
        self.highest = {
            spec.name: rank
            for spec in specs
            if is_matrix(spec) and (rank := highest_rank(spec.shape))
        }
        self._sides = {spec.name: sides(spec.shape) for spec in specs if spec.name in self.highest}

    def fixed_ranks(self, method: object) -> Ranks:
        """Those of a compression that is left to itself."""
        rank = method.rank if isinstance(method, LowRank) else 0
        return {name: rank for name, highest in self.highest.items() if 0 < rank <= highest}

    def of(self, ranks: Ranks, known: Collection[str] | None = None) -> float:
        """`known` names the streams whose ranges are known; by default all are."""
        streams, real = [], []
        for spec in self._specs:
            sizes = {"": spec.size}
            if rank := ranks.get(spec.name):
                rows, columns = self._sides[spec.name]
                is_first = known is not None and Stream(spec.name, "B", 0).name not in known
                sizes = {"A": 0 if is_first else rank * columns, "B": rank * rows}
            own = [Stream(spec.name, part, size, 1.0, True) for part, size in sizes.items() if size]
            streams += own
            real += [] if spec.is_whole else own
        settings = self._settings
        levels, rule = used_levels(settings.scheme.levels), rule_for(settings.aggregator)
        copies = share_copies(real, levels, rule)
        return self.of_streams([replace(s, copies=copies.get(s.name, 1)) for s in streams], known)

    def of_streams(self, streams: Sequence[Stream], known: Collection[str] | None = None) -> float:
        """Unless all ranges are `known`, an exchange of votes alone comes first."""
        symbols = sum(stream.length for stream in streams)
        symbols += self._votes([(stream.size, 1.0) for stream in streams])
        if known is not None and any(stream.name not in known for stream in streams):
            symbols += self._votes([(s.size, float(s.name in known)) for s in streams])
        return symbols * self._uses

    def of_start(self, ranks: Ranks) -> tuple[float, float]:
        """The first two rounds, which find the ranges."""
        first = {Stream(s.name, "B" * (s.name in ranks), 0).name for s in self._specs}
        return self.of(ranks, ()), self.of(ranks, first)

    def ranks_within(
        self, uses: float, names: Collection[str], known: Collection[str] | None = None
    ) -> Ranks:
        """The highest ranks for these arrays that take at most so many uses, or else rank 1.

        They share one rank, and what is left over gives one more to those for which it is cheapest.
        """
        order = sorted(names, key=lambda name: (sum(self._sides[name]), name))

        def ranks(steps: int) -> Ranks:
            common, more = divmod(steps, len(order) or 1)
            return {n: min(1 + common + (at < more), self.highest[n]) for at, n in enumerate(order)}

        steps = range(len(order) * max((self.highest[name] for name in order), default=0))
        return ranks(max(bisect_right(steps, uses, key=lambda k: self.of(ranks(k), known)) - 1, 0))

    def _votes(self, streams: Sequence[tuple[int, float]]) -> int:
        ladders = votes.ladders_for(streams, self._settings.vote_levels, self._nodes)
        return sum(ladder.length for ladder in ladders)
