"""A round on the server, from the first plan to the aggregate. It knows arrays, not Flower."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from oacfl.codec import advice, exact, ranges
from oacfl.codec.arrays import Arrays
from oacfl.codec.assembly import Aggregate, assemble
from oacfl.codec.base_round import MOST_EXCHANGES, Answers, Ask, BaseRound
from oacfl.codec.bookkeeper import Bookkeeper
from oacfl.codec.census import Answer, Census, example_counts
from oacfl.codec.decoder import DecodedStream, Decoder, DecodeResult
from oacfl.codec.diagnosis import Findings, less_noise, pooled
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.plan import Stream
from oacfl.codec.planner import Planner
from oacfl.codec.settings import Settings
from oacfl.codec.state import CodecState
from oacfl.codec.traits import Trait

_MOST_SENDINGS = 3  # of one stream in a round; after that it is taken as it is
_MOST_VOTINGS = 5  # further ones; they leave one in a million of 10 % silent nodes unheard
_VOTES = 1 << 30  # sets their parts apart from the groups'
_WASTE = 0.25  # the share of a transmission that is too much to throw away


class Round(BaseRound):
    """A round of quantised updates. It asks again where a range was unknown or wrong.

    Args:
        state: Is left as it is.
        model: What the nodes are sent, or the first node if they get different arrays.
        attempt: The number of the first exchange.
        serial: Counts this model's rounds; by default the round's number does.
    """

    def __init__(
        self,
        number: int,
        settings: Settings,
        state: CodecState,
        nodes: Sequence[int],
        model: Arrays,
        attempt: int = 0,
        run_id: int = 0,
        serial: int | None = None,
    ) -> None:
        self._planner = Planner(number, settings, state, model)
        super().__init__(number, settings, self._planner.state, run_id)
        self._accepted: dict[str, DecodedStream] = {}
        self._sendings: Counter[str] = Counter()
        self._findings = Findings()
        self._books = settings.budget and Bookkeeper(self._planner, settings.budget, len(nodes))
        self.plan = self._planner.first_plan(nodes, attempt, serial or number)
        if self._books and self._books.should_vote_first(self.plan):
            self.plan = self._planner.without_entries(self.plan)

    def run(self, answers: Answers, sent: Mapping[int, Arrays], ask: Ask) -> Aggregate | None:
        aggregate = self._aggregate(answers, sent, ask)
        if self._books and not aggregate:
            self._books.write_off(self.report)
        return aggregate

    def _aggregate(
        self, answers: Answers, sent: Mapping[int, Arrays], ask: Ask
    ) -> Aggregate | None:
        report, planner = self.report, self._planner
        first = next(iter(sent.values()))
        model = {spec.name: first[spec.name] for spec in planner.model}
        while True:
            report.exchanges += 1
            report.basis_bytes += self.plan.basis_bytes
            present, layout = self._admit(answers, sent)
            if present and report.exchanges == 1:
                census = self._census(layout, present)
                report.warnings += advice.check_references(planner, self.plan, census, model)
                planner.note_running_sums(census, model)
            if present and self._is_worth_airing(present, layout):
                present = self._listen(present, layout)
            if not present:
                return None
            census, examples = self._census(layout, present), example_counts(present)
            pending = [s for s in self._needed(census) if s.name not in self._accepted]
            uploads = exact.missing_uploads(census, self._uploads)
            if not (pending or uploads) or report.exchanges == MOST_EXCHANGES:
                break
            self.plan = planner.next_plan(self.plan, pending, uploads, layout, examples)
            answers = ask(self.plan, list(present))

        if uploads:
            self._leave_out(present, dict.fromkeys(present, "its arrays changed in each exchange"))
            return None
        self._findings.unsettled |= {stream.array for stream in pending}
        report.exact = list(census.exact)
        sums = self.state.running_sums
        summed = {name: one for name, one in self._accepted.items() if one.stream.array in sums}
        noise = self._findings.noise_share(summed)
        report.warnings += advice.on_arrays(planner, census)
        report.warnings += advice.on_running_sums(planner, self.plan, census, noise, report.ledger)
        report.nodes, report.parameters = len(present), sum(spec.size for spec in layout)
        function, ledger = self.settings.aggregator, report.ledger
        report.warnings += ledger.unequal_warning(
            f"{'weighted ' * self.plan.rule.weighted}{function.name}"
        )
        remedies = less_noise(self.settings, ledger, len(present))
        report.warnings += self._findings.warnings(self._accepted, function, remedies)
        if self._books:
            moving = census.moving(function, bool(self.settings.statistics))
            self._books.close(report, moving, [one.stream for one in self._accepted.values()])
        aggregate = assemble(planner, census, self._accepted, self._uploads, sent, examples, report)
        planner.close(layout, examples)
        return aggregate

    def _needed(self, census: Census) -> list[Stream]:
        moving = census.moving(self.settings.aggregator, bool(self.settings.statistics))
        return [stream for spec in moving for stream in self._planner.streams_of(spec)]

    def _unchanging(self) -> list[object]:
        planner = self._planner
        return [*super()._unchanging(), planner.model, planner.expected, planner.known]

    def _is_uploaded(self, spec: ArraySpec) -> bool:
        return self._planner.is_exact(spec)

    def _note_layout(self, layout: Layout) -> None:
        agreed = {spec.name: spec for spec in layout} if layout is not self.plan.layout else {}
        for spec in self.plan.layout:
            if agreed.get(spec.name, spec) != spec:  # its updates are something else now
                for stream in self._planner.streams_of(spec):
                    self._planner.forget(stream)
                    self._accepted.pop(stream.name, None)

    def _forget_results(self) -> None:
        self._accepted.clear()
        self._sendings.clear()

    def _is_worth_airing(self, present: Mapping[int, Answer], layout: Layout) -> bool:
        """The headers come before any airtime is spent, and may show that it would be wasted."""
        plan = self.plan
        if not plan.length or (layout is not plan.layout and not set(layout) <= set(plan.layout)):
            return False
        if not any(stream.limit for stream in plan.streams):
            return True
        known, examples = self.state.ranges, example_counts(present)
        if plan.full_weight and not known.weights_hold(plan.full_weight, examples):
            return False
        needed = {stream.name for stream in self._needed(self._census(layout, present))}
        idle = [stream for stream in plan.streams if stream.send and stream.name not in needed]
        if sum(stream.length for stream in idle) <= _WASTE * plan.length:
            return True
        for stream in idle:
            self._planner.forget(stream)
        return False

    def _transmit(self, present: dict[int, Answer], layout: Layout) -> dict[int, Answer]:
        """Run the transmission and judge each stream by its vote."""
        settings, plan, nodes = self.settings, self.plan, list(present)
        weights = np.array([plan.weight(answer.examples) for answer in present.values()])
        holders = self._census(layout, present).partial_holders()
        decoder = Decoder(
            plan, settings.scheme, settings.aggregator, settings.statistics, weights, holders
        )
        payloads = [answer.payload for answer in present.values()]
        blocks = settings.receiver.listen(
            settings.uplink,
            self._transmission(nodes),
            payloads,
            decoder.consume,
            guard=not plan.rule.covers_all,
            strict=self._planner.needs_screening(plan),
        )
        if plan.rule.covers_all:
            self._complete_votes(decoder, nodes, payloads)
        result = decoder.finish(blocks)
        self._count(result)
        self._findings.doubted |= result.doubted
        if self._books:
            self._books.note_aired(plan)
        present = self._leave_out(present, {nodes[k]: why for k, why in result.dropped.items()})
        if present:
            self._judge(result, self._census(layout, present), present)
        return present

    def _complete_votes(self, decoder: Decoder, nodes: list[int], payloads: list[bytes]) -> None:
        """Hear again the votes that a fade has hidden, or those nodes' updates may be clipped."""
        settings, whole = self.settings, self._transmission(nodes)
        for turn in range(_MOST_VOTINGS):
            if not (missing := decoder.missing_voters()):
                return
            again = replace(whole.among(missing), window=(0, whole.votes), part=(_VOTES, turn))
            own, add = [payloads[at] for at in missing], partial(decoder.add_votes, missing)
            uses = sum(settings.receiver.listen(settings.uplink, again, own, add))
            self.report.channel_uses += uses
            self.report.vote_uses += uses
        self._findings.unvoted |= {
            self.state.indices[nodes[k]] for k in decoder.missing_voters(0.5)
        }

    def _judge(self, result: DecodeResult, census: Census, present: Mapping[int, Answer]) -> None:
        """Learn each stream's threshold, and accept the streams whose range suited it."""
        plan, rule, known = self.plan, self.plan.rule, self.state.ranges
        heaviest = max(plan.weight(answer.examples) for answer in present.values())
        needed = {stream.name for stream in self._needed(census)}
        tallies = {
            stream: ladder.tally(ballot, census.voters(stream.array), len(present))
            for stream, ladder, ballot in zip(
                plan.streams, plan.ladders, result.ballots, strict=True
            )
            if stream.name in needed
        }
        tallies = pooled(tallies, known.vote_noise)
        beyond = census.having(Trait.BEYOND, share=0)
        tallies |= {
            s: replace(t, largest=math.inf) for s, t in tallies.items() if s.array in beyond
        }
        for stream, tally in () if rule.covers_all else tallies.items():
            if tally.median and tally.median < math.inf and census.is_backed(stream.array):
                known.backed[stream.name] = tally.median
        # The few who change an array that the rest leave alone may not exceed the rest's ranges.
        ceiling = max(known.backed.values(), default=math.inf)

        misfits = 0
        for stream, tally in tallies.items():
            decoded, whole = result.streams.get(stream.name), census.spec(stream.array).is_whole
            threshold, is_fit = tally.largest if rule.covers_all else tally.median, True
            if threshold is not None:  # or the vote was lost, and the range stays
                if rule.covers_all:
                    threshold /= heaviest
                elif not census.is_backed(stream.array, by_holders=True):
                    threshold = min(threshold, ceiling)
                usage = decoded.usage if decoded else np.zeros(self._planner.levels)
                is_fit = not stream.limit or ranges.fits(
                    stream, threshold * heaviest, usage, rule, whole
                )
                self._planner.learn(stream, threshold, whole)
            misfits += stream.size * (not is_fit)
            if decoded:
                self._sendings[stream.name] += 1
                if is_fit or self._sendings[stream.name] == _MOST_SENDINGS:
                    self._accepted[stream.name] = decoded
                    self._findings.note(decoded, tally, is_fit, plan, self.settings.scheme)
        comparable = rule.covers_all == known.covers_all and known.examples
        if comparable and misfits > _WASTE * sum(stream.size for stream in tallies):
            known.note_misfit(plan.round)
