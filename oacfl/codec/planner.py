"""Writes the plans of a round: which streams to ask for, in which ranges and bases."""

from __future__ import annotations

import copy
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from oacfl.codec import exact, ranges, votes
from oacfl.codec.arrays import Arrays
from oacfl.codec.census import Census
from oacfl.codec.compression import Basis, Compression, Parts, is_matrix
from oacfl.codec.copies import share_copies
from oacfl.codec.layout import ArraySpec, Layout, companions, layout_of_model
from oacfl.codec.low_rank import LowRank, highest_rank
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.rules import rule_for, used_levels
from oacfl.codec.settings import Settings
from oacfl.codec.state import WARM_UP, CodecState
from oacfl.codec.traits import Trait


class Planner:
    """Works on a copy of the state, which it updates as the votes come in."""

    def __init__(self, number: int, settings: Settings, state: CodecState, model: Arrays) -> None:
        self.state = replace(
            state,
            ranges=copy.deepcopy(state.ranges),
            bases=dict(state.bases),
            loud=dict(state.loud),
            indices=dict(state.indices),
            account=copy.deepcopy(state.account),
        )
        self.number, self.settings = number, settings
        self.rule, self.levels = rule_for(settings.aggregator), used_levels(settings.scheme.levels)
        self.model, self.expected = layout_of_model(model), state.expected_layout(model)
        # An array that was not sent is an update if a node adds it up, or if it comes again in a
        # reply without a model and in the shape of one that was sent. Beside a model, it may be a
        # weight that only the nodes have.
        may_be_update = settings.returns is None and not any(s.reference for s in state.layout)
        shapes = {spec.shape for spec in self.model if may_be_update}
        updates = [s for s in state.layout if s.shape in shapes or s.name in state.summed]
        self.known = {(spec.name, spec.shape) for spec in (*self.model, *updates)}
        self._limits = self.state.ranges.limits
        self._thresholds: dict[str, float] = {}
        self._copies: dict[str, int] = {}

    def first_plan(self, nodes: Sequence[int], attempt: int, serial: int) -> Plan:
        """Entries in the predicted ranges, with votes that show whether those were right."""
        settings, scheme, state = self.settings, self.settings.scheme, self.state
        sent = {spec.name for spec in self.model}
        layout, seen = (
            self.expected,
            {s.name for s in state.layout if s.reference or s.name in sent},
        )
        if settings.returns == "update":
            layout = tuple(replace(spec, reference=None) for spec in layout)
        # An analog link rounds too finely for feedback to matter.
        is_usual = self.rule.linear and not scheme.crest
        real = [stream for spec in layout if not spec.is_whole for stream in self.streams_of(spec)]
        self._copies = share_copies(real, self.levels, self.rule)
        guess, streams = not state.ranges.should_vote_first(self.number, self.rule), []
        for spec in layout:
            own = self.streams_of(spec)
            known = sum(stream.limit > 0 for stream in own)
            # An array that nobody has changed so far costs no airtime until someone does.
            streams += own if known or spec.name not in seen else []
            guess &= known in (0, len(own))  # a basis that has just grown shifts every range
        plan = Plan(
            round=self.number,
            attempt=attempt,
            nodes=len(nodes),
            levels=scheme.levels,
            vote_levels=settings.vote_levels,
            # A statistic of the updates does depend on the reference.
            rule=replace(self.rule, shift_equivariant=False) if settings.statistics else self.rule,
            layout=layout,
            streams=(),
            full_weight=state.ranges.full_weight(nodes) if self.rule.weighted else 0.0,
            crest=scheme.crest,
            error_feedback=settings.error_feedback if is_usual else bool(settings.error_feedback),
            seed=settings.seed,
            compression=settings.compression.name if settings.compression else None,
            warm_up=state.sketched < WARM_UP,
            serial=serial,
            returns=settings.returns,
            settled=state.settled,
            repeats_model=settings.repeats_model and not settings.error_feedback,
            uploads=tuple(spec.name for spec in layout if self.is_exact(spec)),
        )
        return self._with_streams(plan, streams, send=guess)

    def without_entries(self, plan: Plan) -> Plan:
        """The plan with its votes alone."""
        return self._with_streams(plan, plan.streams, send=False)

    def next_plan(
        self,
        plan: Plan,
        pending: Sequence[Stream],
        uploads: Sequence[str],
        layout: Layout,
        examples: Mapping[int, float],
    ) -> Plan:
        """Ask the nodes in `examples` for the pending streams, or their votes if need be."""
        full_weight = max(examples.values()) if self.rule.weighted else 0.0
        plan = replace(
            plan,
            attempt=plan.attempt + 1,
            nodes=len(examples),
            layout=layout,
            full_weight=full_weight,
            uploads=tuple(uploads),
        )
        return self._with_streams(plan, pending, send=True)

    def note_running_sums(self, census: Census, model: Arrays) -> None:
        """Not every round shows them, so they are remembered until the model's layout changes."""
        state = self.state
        if self.model != state.model:
            state.summed, state.companions = (), companions(census.layout, model)
        state.summed = tuple(sorted(census.having(Trait.SUMMED, share=0).union(state.summed)))

    def needs_screening(self, plan: Plan) -> bool:
        """Feedback cannot take back a decoding error, so it would stay in a running sum."""
        is_possible = self.settings.may_screen and plan.error_feedback is not False
        sums = self.state.running_sums
        return is_possible and any(stream.array in sums for stream in plan.streams)

    def is_new(self, spec: ArraySpec) -> bool:
        """Whether an array is neither a trained copy of a sent one, nor an update of it."""
        if spec.reference is not None or self.settings.returns == "update":
            return False
        return (spec.name, spec.shape) not in self.known

    def is_exact(self, spec: ArraySpec) -> bool:
        settings = self.settings
        return settings.wired or exact.matches(spec.name, settings.exact) or self.is_new(spec)

    def streams_of(self, spec: ArraySpec) -> list[Stream]:
        """An array's streams, each with the range to try next."""
        if self.is_exact(spec):
            return []
        method, basis = self.settings.compression, self.basis_of(spec)
        sizes = method.sizes(basis) if method and basis else {"": spec.size}
        streams = [Stream(spec.name, part, size) for part, size in sizes.items() if size]
        return [Stream(s.array, s.part, s.size, self._limits.get(s.name, 0.0)) for s in streams]

    def basis_of(self, spec: ArraySpec) -> Basis | None:
        method = self.settings.compression
        if method is None or not is_matrix(spec):
            return None
        key = self._basis_key(spec, method)
        if key not in self.state.bases and (basis := method.start(spec.shape, self._rng(spec))):
            if (own := self._at_rank(spec, method)) != method:
                basis = own.start(spec.shape, self._rng(spec)) or basis
            self.state.bases[key] = basis
        return self.state.bases.get(key)

    def forget(self, stream: Stream) -> None:
        """Drop a stream's range. If it is needed again, the wide ladder finds one."""
        self._limits.pop(stream.name, None)
        self._thresholds.pop(stream.name, None)

    def learn(self, stream: Stream, threshold: float, whole: bool) -> None:
        """Take in a vote. `whole` says that the stream's entries are whole numbers."""
        beyond = threshold == math.inf and stream.limit < votes.LARGEST
        below = threshold == 0 and not whole and stream.limit > votes.SMALLEST
        if stream.limit and (beyond or below):
            self.forget(stream)
        else:
            threshold = self._thresholds[stream.name] = min(threshold, votes.LARGEST)
            self._limits[stream.name] = ranges.limit_for(threshold, stream, self.levels, whole)

    def advance(self, spec: ArraySpec, streams: Sequence[Stream], aggregate: Parts) -> None:
        """Set an array's ranges and basis for the next round, given this round's."""
        for stream in streams:
            if (threshold := self._thresholds.get(stream.name)) is not None:
                # An analog range is far from clipping, so a margin would only waste power.
                ahead = not self.settings.scheme.crest
                suitable = ranges.limit_for(threshold, stream, self.levels, spec.is_whole, ahead)
                self._limits[stream.name] = ranges.next_limit(suitable, stream.limit, spec.is_whole)
            if stream.part and self.state.sketched < 2 * WARM_UP:
                early = self.state.ranges.early
                early[stream.name] = max(early.get(stream.name, 0.0), stream.limit)
        if (method := self.settings.compression) and (basis := self.basis_of(spec)):
            advanced = self._at_rank(spec, method).advance(aggregate, basis, self._rng(spec))
            self.state.bases[self._basis_key(spec, method)] = advanced

    def close(self, layout: Layout, examples: Mapping[int, float]) -> None:
        """Remember what the round turned out to be like."""
        state = self.state
        state.layout, state.model = layout, self.model
        state.sketched += bool(self.settings.compression and state.bases)
        state.ranges.examples |= examples
        state.ranges.heaviest = max(examples.values())
        state.ranges.covers_all = self.rule.covers_all

    def _with_streams(self, plan: Plan, streams: Sequence[Stream], send: bool) -> Plan:
        names = {stream.array for stream in streams if stream.part}
        bases = {
            s.name: basis for s in plan.layout if s.name in names and (basis := self.basis_of(s))
        }
        asked = tuple(
            replace(s, send=send and s.limit > 0, copies=self._copies.get(s.name, 1))
            for s in streams
        )
        return replace(plan, streams=asked, bases=bases)

    def _at_rank(self, spec: ArraySpec, method: Compression) -> Compression:
        """The method with the rank that the budget gives this array, if it gives one."""
        budget, rank = self.settings.budget, self.state.account.ranks.get(spec.name)
        if not (budget and budget.sets_ranks and rank):
            return method
        return LowRank(min(rank, highest_rank(spec.shape)))  # the array may have shrunk

    def _basis_key(self, spec: ArraySpec, method: Compression) -> str:
        return f"{method.name} {list(spec.shape)} {spec.name}"

    def _rng(self, spec: ArraySpec) -> np.random.Generator:
        """Randomness for one array in this round, which no other array or round disturbs."""
        name = zlib.crc32(spec.name.encode(errors="replace"))
        return np.random.default_rng([self.settings.seed, self.number, name])
