"""A round on the server, from the first plan to the aggregate. It knows arrays, not Flower."""

from __future__ import annotations

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.baselines import charge_uploads
from oacfl.channel.uplink import Transmission, UplinkError, scheduled
from oacfl.codec import advice, exact, ranges
from oacfl.codec.arrays import Arrays
from oacfl.codec.assembly import Aggregate, assemble
from oacfl.codec.bookkeeper import Bookkeeper
from oacfl.codec.census import Answer, Census, example_counts
from oacfl.codec.decoder import DecodedStream, Decoder, DecodeResult
from oacfl.codec.diagnosis import Findings
from oacfl.codec.layout import Layout, agree_layout, oversized
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.planner import Planner
from oacfl.codec.report import RoundReport
from oacfl.codec.settings import Settings
from oacfl.codec.state import CodecState
from oacfl.codec.traits import Trait
from oacfl.receiver.guard import LoudNodesError

#: By node id, its answer, or in words why there is none.
Answers = Mapping[int, Answer | str]
#: Sends a plan to some nodes, which answer it without training again.
Ask = Callable[[Plan, Sequence[int]], Answers]

_MOST_EXCHANGES = 8
_MOST_SENDINGS = 3  # of one stream in a round; after that it is taken as it is
_MOST_VOTINGS = 5  # further ones; they leave one in a million of 10 % silent nodes unheard
_VOTES = 1 << 30  # sets their parts apart from the groups'
_WASTE = 0.25  # the share of a transmission that is too much to throw away


class Round:
    """One round. Send `plan` to the nodes, and give their answers to `run`.

    Args:
        state: Is left as it is; after `run`, the attribute of that name is the next round's.
        model: What the nodes are sent, or the first node if they get different arrays.
        attempt: The number of the first exchange.
        run_id: Tells this run's transmissions from another's.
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
        self.settings, self.run_id = settings, run_id
        self.report = RoundReport(number, settings.aggregator.name)
        self._planner = Planner(number, settings, state, model)
        self._accepted: dict[str, DecodedStream] = {}
        self._uploads: dict[int, dict[str, NDArray[Any]]] = defaultdict(dict)
        self._sendings: Counter[str] = Counter()
        self._findings = Findings()
        self._books = settings.budget and Bookkeeper(self._planner, settings.budget, len(nodes))
        self.plan = self._planner.first_plan(nodes, attempt, serial or number)
        if self._books and self._books.should_vote_first(self.plan):
            self.plan = self._planner.without_entries(self.plan)

    @property
    def state(self) -> CodecState:
        return self._planner.state

    def fork(self) -> Round:
        """A copy that can be run without changing this one."""
        state = self.state
        shared = (
            self.settings,
            self.plan,
            self._planner.model,
            self._planner.expected,
            self._planner.known,
            state.layout,
            state.model,
            *state.bases.values(),
        )
        return copy.deepcopy(self, {id(part): part for part in shared})

    def run(self, answers: Answers, sent: Mapping[int, Arrays], ask: Ask) -> Aggregate | None:
        """Aggregate, asking again where a range was unknown or wrong. None if no node is left.

        Args:
            answers: To `plan`, from every node that was asked.
            sent: The arrays that each of them was sent.
        """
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
            present, layout = self._validate(answers, sent)
            present = self._take_uploads(self._schedule(present), sent)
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
            if not (pending or uploads) or report.exchanges == _MOST_EXCHANGES:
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
        noise = self._findings.noise_share(summed, self.plan.rule)
        report.warnings += advice.on_arrays(planner, census)
        report.warnings += advice.on_running_sums(planner, self.plan, census, noise, report.ledger)
        report.nodes, report.parameters = len(present), sum(spec.size for spec in layout)
        function, ledger = self.settings.aggregator, report.ledger
        report.warnings += ledger.unequal_warning(
            f"{'weighted ' * self.plan.rule.weighted}{function.name}"
        )
        report.warnings += self._findings.warnings(self._accepted, function, ledger.remedies.noise)
        if self._books:
            moving = census.moving(function, bool(self.settings.statistics))
            self._books.close(report, moving, [one.stream for one in self._accepted.values()])
        aggregate = assemble(planner, census, self._accepted, self._uploads, sent, examples, report)
        planner.close(layout, examples)
        return aggregate

    def _transmission(self, nodes: Iterable[int] = ()) -> Transmission:
        plan, scheme = self.plan, self.settings.scheme
        return Transmission(
            scheme.constellation,
            plan.length,
            self.run_id,
            plan.round,
            plan.attempt,
            plan.votes,
            scheme=scheme,
            nodes=tuple(self.state.indices[node] for node in nodes),
            ledger=self.report.ledger,
        )

    def _schedule(self, present: dict[int, Answer]) -> dict[int, Answer]:
        """Those whom the uplink lets send. The round goes on as if the rest had not been asked."""
        if self.settings.wired:
            return present
        nodes = list(present)
        chosen = scheduled(self.settings.uplink, self._transmission(nodes), len(nodes))
        if nodes and not chosen:
            self.report.warnings.append("the scheduling lets no client send: widen it")
        return {nodes[at]: present[nodes[at]] for at in chosen}

    def _census(self, layout: Layout, present: Mapping[int, Answer]) -> Census:
        unrounded = dict.fromkeys(spec.name for spec in layout if self._planner.is_exact(spec))
        return Census(layout, present, not self.plan.rule.ignores_outliers, unrounded)

    def _take_uploads(
        self, present: dict[int, Answer], sent: Mapping[int, Arrays]
    ) -> dict[int, Answer]:
        """Keep the values that the plan asked for, and charge their airtime."""
        causes, payers = {}, defaultdict[tuple[int, int], list[int]](list)
        for node, answer in present.items() if self.plan.uploads else ():
            try:
                own = exact.read_uploads(self.plan, answer, sent[node])
            except ValueError as cause:
                causes[node] = str(cause)
                continue
            self._uploads[node] |= own
            payers[sum(a.size for a in own.values()), sum(a.nbytes for a in own.values())] += [node]
        for (entries, size), nodes in () if self.settings.wired else payers.items():
            upload = replace(self._transmission(nodes), length=entries, votes=0)
            uses = charge_uploads(self.settings.uplink, upload, len(nodes), 8 * size)
            self.report.channel_uses += uses
            self.report.exact_uses += uses
        return self._leave_out(present, causes)

    def _needed(self, census: Census) -> list[Stream]:
        moving = census.moving(self.settings.aggregator, bool(self.settings.statistics))
        return [stream for spec in moving for stream in self._planner.streams_of(spec)]

    def _validate(
        self, answers: Answers, sent: Mapping[int, Arrays]
    ) -> tuple[dict[int, Answer], Layout]:
        """The usable answers, in an order that depends neither on their arrival nor on node ids."""
        causes = {node: answer for node, answer in answers.items() if isinstance(answer, str)}
        present, transmission = {}, self._transmission()
        for node, answer in answers.items():
            until = self.state.loud.get(node, (0, 0))[1]
            if until >= self.plan.round and not self.plan.rule.covers_all:
                causes[node] = (
                    f"it sent too loudly more than once, and sits out until round {until}"
                )
            elif not isinstance(answer, str):
                try:
                    self.settings.uplink.check(transmission, answer.payload)
                    present[node] = answer
                except ValueError as cause:
                    causes[node] = f"malformed payload: {cause}"
        proposals = {node: answer.header.layout for node, answer in present.items()}
        if any(proposal is not self.plan.layout for proposal in proposals.values()):
            causes |= oversized(proposals, sent)
            proposals = {node: own for node, own in proposals.items() if node not in causes}
        layout, odd = agree_layout(proposals, self.plan.layout, self.settings.partial)
        agreed = {spec.name: spec for spec in layout} if layout is not self.plan.layout else {}
        for spec in self.plan.layout:
            if agreed.get(spec.name, spec) != spec:  # its updates are something else now
                for stream in self._planner.streams_of(spec):
                    self._planner.forget(stream)
                    self._accepted.pop(stream.name, None)
        self.state.number_nodes({node: a.header.partition for node, a in present.items()})
        index = self.state.indices
        order = sorted(
            present, key=lambda n: (present[n].payload, present[n].examples or 0, index[n])
        )
        return self._leave_out({node: present[node] for node in order}, causes | odd), layout

    def _leave_out(
        self, present: dict[int, Answer], causes: Mapping[int, str]
    ) -> dict[int, Answer]:
        if causes:
            self.report.left_out |= causes
            self.report.ledger.leave_out(self.state.indices.get(node, -1) for node in causes)
            self._accepted.clear()  # those results include the nodes that are now gone
            self._sendings.clear()
        return {node: answer for node, answer in present.items() if node not in causes}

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

    def _listen(self, present: dict[int, Answer], layout: Layout) -> dict[int, Answer]:
        """Run the transmission and judge each stream by its vote. Returns the nodes still there."""
        settings, plan, nodes = self.settings, self.plan, list(present)
        weights = np.array([plan.weight(answer.examples) for answer in present.values()])
        holders = self._census(layout, present).partial_holders()
        decoder = Decoder(
            plan, settings.scheme, settings.aggregator, settings.statistics, weights, holders
        )
        payloads = [answer.payload for answer in present.values()]
        try:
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
        except LoudNodesError as alarm:
            self.report.channel_uses += alarm.channel_uses
            causes = {nodes[place]: cause for place, cause in alarm.nodes.items()}
            for node in causes:
                self.state.note_loud(node, plan.round)
            present = self._leave_out(present, causes or dict.fromkeys(nodes, str(alarm)))
            # The others still hold their symbols, so they need not be asked again.
            return self._listen(present, layout) if present else present
        except UplinkError as failure:
            return self._leave_out(present, dict.fromkeys(nodes, f"the uplink failed: {failure}"))
        result = decoder.finish(blocks)
        self._count(result)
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

    def _count(self, result: DecodeResult) -> None:
        report, plan = self.report, self.plan
        report.channel_uses += result.channel_uses
        report.vote_uses += round(result.channel_uses * plan.votes / plan.length)
        self._findings.doubted |= result.doubted
        if self._books:
            self._books.note_aired(plan)
        report.results += plan.length - plan.votes
        if result.errors is not None:
            report.errors = (report.errors or 0) + result.errors
        if not len(report.samples):
            report.samples = result.samples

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
