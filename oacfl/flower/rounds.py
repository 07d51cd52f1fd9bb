"""A round's exchanges through Flower, as far as both of its APIs have them in common."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from flwr.app import Array

from oacfl.codec.arrays import Arrays, is_real
from oacfl.codec.base_round import Answers, BaseRound
from oacfl.codec.census import Answer
from oacfl.codec.plan import Plan
from oacfl.flower import wire
from oacfl.flower.optimiser import StoredAggregate
from oacfl.flower.owners import Owner
from oacfl.flower.storage import store

Reply = TypeVar("Reply")
_LONGEST_CAUSE = 600
_log = logging.getLogger("flwr")


@dataclass(frozen=True)
class Parts:
    """What matters in a reply.

    Attributes:
        arrays: The model's record, in which only the uploads can be read.
        examples: As the client gave it; None if it gave none.
        by_wire: The names of its further ArrayRecords.
    """

    payload: Array | None
    header: Mapping[str, Any]
    arrays: Mapping[str, Array]
    examples: object
    by_wire: Sequence[str] = ()


@dataclass(frozen=True)
class Outcome:
    """A finished round. `weightless` are the nodes that replied well but had no examples."""

    round: BaseRound
    owner: Owner
    model: Arrays
    aggregate: StoredAggregate | None
    weightless: frozenset[int]

    @property
    def nodes(self) -> list[int]:
        """Those whose replies the strategy gets."""
        return [*self.aggregate.facts.nodes, *sorted(self.weightless)] if self.aggregate else []

    @property
    def is_shared(self) -> bool:
        """Whether every reply holds the aggregate, as all but those of a wired mean do."""
        settings = self.round.settings
        return not (settings.wired and settings.aggregator.kind == "mean")

    def arrays_for(self, node: int) -> dict[str, Array]:
        assert self.aggregate is not None
        own = {} if self.is_shared else self.aggregate.facts.uploads.get(node, {})
        return {
            n: store(own[n]) for n in self.aggregate.arrays if n in own
        } or self.aggregate.copies()


class Exchanges(ABC, Generic[Reply]):
    """Carries a round's plans to the clients and their replies back.

    Attributes:
        owner_id: As it was when the round began.
        is_finished: The round has been aggregated. That may be done again until the next begins.
    """

    def __init__(self, prepared: BaseRound, owner: Owner, weight_key: str, record_key: str) -> None:
        self.prepared, self.weight_key, self.record_key = prepared, weight_key, record_key
        self.owner, self.owner_id, self.is_finished = owner, owner.id, False
        self._first_settings = self.settings(prepared.plan)

    @abstractmethod
    def parts_of(self, reply: Reply) -> Parts:
        """Raises ValueError, naming the cause, for a reply that has none."""

    @abstractmethod
    def model(self) -> Arrays:
        """The model that the first node was sent."""

    @abstractmethod
    def sent(self) -> dict[int, Arrays]:
        """The arrays that each node was sent."""

    @abstractmethod
    def message_bytes(self) -> int:
        """The size of the arrays in a message to one node."""

    @abstractmethod
    def ask_again(
        self, settings: dict[str, Any], nodes: Sequence[int]
    ) -> Mapping[int, Reply | str]:
        """Send the round's message again with other settings; a string says why a node failed."""

    def settings(self, plan: Plan) -> dict[str, Any]:
        """The entries for the round's config."""
        prepared = self.prepared
        request = wire.Request(
            plan,
            prepared.settings.scheme.constellation,
            train=plan is prepared.plan,
            run=prepared.run_id,
            owner=self.owner_id,
            neighbours=self.owner.neighbours(),
            sender=prepared.settings.uplink.sender,
            weight_key=self.weight_key,
            record_key=self.record_key,
        )
        return request.to_config()

    def first_settings(self, node: int) -> dict[str, Any]:
        return {**self._first_settings, wire.UNCOUNTED: self.owner.uncounted.get(node, 0)}

    def finish(self, replies: Mapping[int, Reply | str]) -> Outcome:
        """Run the air on the first exchange's replies."""
        current, sent = self.prepared.fork(), self.sent()
        report, weightless, by_wire = current.report, set[int](), set[str]()
        report.downlink_bytes = 0

        def read(plan: Plan, nodes: Sequence[int], replies: Mapping[int, Reply | str]) -> Answers:
            sizes = [len(v) for v in self.settings(plan).values() if isinstance(v, bytes)]
            report.downlink_bytes = (report.downlink_bytes or 0) + self.message_bytes() + sum(sizes)
            found = {node: self._parts_or_cause(replies.get(node)) for node in nodes}
            given = {node: parts for node, parts in found.items() if isinstance(parts, Parts)}
            weightless.update(node for node, parts in given.items() if parts.examples == 0)
            by_wire.update(name for parts in given.values() for name in parts.by_wire)
            # A strategy of the user's own may do without example counts.
            counted = not current.settings.partial or any(
                p.examples is not None for p in given.values()
            )
            return {node: self._answer(parts, plan, counted) for node, parts in found.items()}

        def ask(plan: Plan, nodes: Sequence[int]) -> Answers:
            _log.info(
                "Round %d: exchange %d, about %d ranges and %d uploads",
                plan.round,
                report.exchanges + 1,
                len(plan.streams),
                len(plan.uploads),
            )
            return read(plan, nodes, self.ask_again(self.settings(plan), nodes))

        aggregate = current.run(read(current.plan, sorted(sent), replies), sent, ask)
        report.left_out = {
            node: " ".join(cause.split())[:_LONGEST_CAUSE]
            for node, cause in sorted(report.left_out.items())
        }
        if by_wire:
            report.warnings.append(
                f"only one ArrayRecord of a reply goes over the air: {sorted(by_wire)} "
                "came by wire, client by client, and is not in the airtime. To aggregate those "
                "arrays in the air too, put them into the model's record"
            )
        stored, self.is_finished = StoredAggregate.of(aggregate) if aggregate else None, True
        counted, uncounted = aggregate.nodes if aggregate else [], self.owner.uncounted
        uncounted |= dict.fromkeys(sent, current.plan.serial)
        for node in counted:
            del uncounted[node]
        return Outcome(current, self.owner, self.model(), stored, frozenset(weightless))

    def _parts_or_cause(self, reply: Reply | str | None) -> Parts | str:
        if reply is None:
            return "it is late: no reply came before the timeout"
        try:
            return reply if isinstance(reply, str) else self.parts_of(reply)
        except ValueError as cause:
            return str(cause)

    def _answer(self, parts: Parts | str, plan: Plan, counted: bool) -> Answer | str:
        if isinstance(parts, str):
            return parts
        try:
            header = wire.read_header(parts.header, plan, self.owner_id)
            payload = wire.read_payload(parts.payload)
            uploads = wire.read_arrays(
                {n: parts.arrays[n] for n in plan.uploads if n in parts.arrays}
            )
            examples = wire.check_count(parts.examples, self.weight_key) if counted else None
        except ValueError as cause:
            return str(cause)
        return Answer(payload, header, examples, uploads)


def check_model(model: Arrays) -> None:
    for name, array in model.items():
        if not is_real(array.dtype):
            raise ValueError(
                f"array {name!r} has dtype {array.dtype}; only float, integer and bool arrays can "
                "go over the air. Send a complex array as its real and imaginary parts"
            )
