"""What every kind of round does with its nodes: who may send, who is left out, and why."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

from numpy.typing import NDArray

from oacfl.channel.baselines import charge_uploads
from oacfl.channel.uplink import Transmission, UplinkError, scheduled
from oacfl.codec import exact
from oacfl.codec.arrays import Arrays
from oacfl.codec.assembly import Aggregate
from oacfl.codec.census import Answer, Census
from oacfl.codec.decoder import DecodeResult
from oacfl.codec.layout import ArraySpec, Layout, agree_layout, oversized
from oacfl.codec.plan import Plan
from oacfl.codec.report import RoundReport
from oacfl.codec.settings import Settings
from oacfl.codec.state import CodecState
from oacfl.receiver.guard import LoudNodesError

#: By node id, its answer, or in words why there is none.
Answers = Mapping[int, Answer | str]
#: Sends a plan to some nodes, which answer it without training again.
Ask = Callable[[Plan, Sequence[int]], Answers]

MOST_EXCHANGES = 8


class BaseRound(ABC):
    """One round. Send `plan` to the nodes, and give their answers to `run`.

    Attributes:
        state: The round's own copy, which after `run` is the next round's.
        run_id: Tells this run's transmissions from another's.
    """

    plan: Plan

    def __init__(self, number: int, settings: Settings, state: CodecState, run_id: int) -> None:
        self.settings, self.state, self.run_id = settings, state, run_id
        self.report = RoundReport(number, settings.aggregator.name)
        self._uploads: dict[int, dict[str, NDArray[Any]]] = defaultdict(dict)

    @abstractmethod
    def run(self, answers: Answers, sent: Mapping[int, Arrays], ask: Ask) -> Aggregate | None:
        """Aggregate, asking again if need be. None if no node is left.

        Args:
            answers: To `plan`, from every node that was asked.
            sent: The arrays that each of them was sent.
        """

    @abstractmethod
    def _transmit(self, present: dict[int, Answer], layout: Layout) -> dict[int, Answer]:
        """Run the plan's transmission and keep its results. Returns the nodes still there."""

    @abstractmethod
    def _forget_results(self) -> None:
        """They include nodes that are now gone."""

    @abstractmethod
    def _is_uploaded(self, spec: ArraySpec) -> bool: ...

    def _note_layout(self, layout: Layout) -> None:  # noqa: B027
        """The nodes have agreed on it."""

    def fork(self) -> Self:
        """A copy that can be run without changing this one."""
        return copy.deepcopy(self, {id(part): part for part in self._unchanging()})

    def _unchanging(self) -> list[object]:
        state = self.state
        layouts = state.layout, state.model, state.value_layout
        return [self.settings, self.plan, *layouts, *state.bases.values()]

    def _admit(
        self, answers: Answers, sent: Mapping[int, Arrays]
    ) -> tuple[dict[int, Answer], Layout]:
        """The nodes that take part in an exchange, and what they returned."""
        present, layout = self._validate(answers, sent)
        return self._take_uploads(self._schedule(present), sent), layout

    def _census(self, layout: Layout, present: Mapping[int, Answer]) -> Census:
        unrounded = dict.fromkeys(spec.name for spec in layout if self._is_uploaded(spec))
        return Census(layout, present, not self.plan.rule.ignores_outliers, unrounded)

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
        self._note_layout(layout)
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
            self._forget_results()
        return {node: answer for node, answer in present.items() if node not in causes}

    def _listen(self, present: dict[int, Answer], layout: Layout) -> dict[int, Answer]:
        """`_transmit`, and again without those whom the guard finds too loud."""
        nodes = list(present)
        try:
            return self._transmit(present, layout)
        except LoudNodesError as alarm:
            self.report.channel_uses += alarm.channel_uses
            causes = {nodes[place]: cause for place, cause in alarm.nodes.items()}
            for node in causes:
                self.state.note_loud(node, self.plan.round)
            present = self._leave_out(present, causes or dict.fromkeys(nodes, str(alarm)))
            # The others still hold their symbols, so they need not be asked again.
            return self._listen(present, layout) if present else present
        except UplinkError as failure:
            return self._leave_out(present, dict.fromkeys(nodes, f"the uplink failed: {failure}"))

    def _count(self, result: DecodeResult) -> None:
        report, plan = self.report, self.plan
        report.channel_uses += result.channel_uses
        report.vote_uses += round(result.channel_uses * plan.votes / plan.length)
        report.results += plan.length - plan.votes
        if result.errors is not None:
            report.errors = (report.errors or 0) + result.errors
        if not len(report.samples):
            report.samples = result.samples
