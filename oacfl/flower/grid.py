"""A wrapper of Flower's grid, for strategies that run a loop of their own.

Such a loop calls its own `aggregate_train`, so the replies must hold the aggregate when they leave
the grid. Replies that come one by one make one round, which goes on the air when the app first
reads an array of theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from flwr.app import Array, ArrayRecord, Message, MetricRecord
from flwr.serverapp import Grid

from oacfl.flower import messages as api
from oacfl.flower import wire
from oacfl.flower.messages import MessageExchanges
from oacfl.flower.rounds import Outcome

_MIXED = (
    "messages with different models went one by one: they make one round, with one aggregate. To "
    "aggregate each model by itself, give the grid all of its messages in one call"
)


class Begin(Protocol):
    def __call__(self, first: Message, nodes: list[int], grid: Grid) -> MessageExchanges:
        """Begin a round that is expected to have these nodes."""


#: Takes note of a finished round.
Record = Callable[[Outcome], None]


class AirGrid(Grid):
    """Sends training over the air. All other messages and attributes are the wrapped grid's."""

    def __init__(self, grid: Grid, begin: Begin, record: Record) -> None:
        self._grid, self._begin, self._record = grid, begin, record
        self._open: list[_OpenRound] = []
        self.is_used = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._grid, name)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        messages = list(messages)
        is_whole = sum(map(_trains, messages)) > 1
        current, messages = self._prepare(messages, may_join=not is_whole)
        replies = list(self._grid.send_and_receive(messages, timeout=timeout))
        if current:
            current.exchanges.timeout = api.Timeout(timeout)
        if not (current and is_whole):
            return [self._defer(reply) for reply in replies]
        self._open.remove(current)
        trained = [reply for reply in replies if _trains(reply)]
        # A step such as a warm-up may be answered without arrays. That is not a round.
        if api.hold_arrays(trained) or not any(map(Message.has_content, trained)):
            outcome, trained = current.exchanges.receive(trained)
            self._conclude(outcome, trained)
        return trained + [reply for reply in replies if not _trains(reply)]

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(self._prepare(list(messages), may_join=True)[1])

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._defer(reply) for reply in self._grid.pull_messages(message_ids)]

    def close(self) -> None:
        """Finish the rounds whose replies the app has received, but not read."""
        for current in [current for current in self._open if current.shown]:
            self._finish(current)

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def create_message(self, *args: Any, **kwargs: Any) -> Message:
        return self._grid.create_message(*args, **kwargs)

    def set_run(self, *args: Any, **kwargs: Any) -> None:
        self._grid.set_run(*args, **kwargs)

    @property
    def run(self) -> Any:
        return self._grid.run

    def _prepare(
        self, messages: list[Message], may_join: bool
    ) -> tuple[_OpenRound | None, list[Message]]:
        """The round of the training messages, if there are any, and the messages to send."""
        self.is_used = True
        for message in messages if self._open else ():
            for record in wire.records_of(message.content, ArrayRecord).values():
                _ = [array.data for array in record.values()]  # a reply that is passed on is read
        if not (training := [message for message in messages if _trains(message)]):
            return None, messages
        joinable = (one for one in self._open if may_join and one.exchanges.admits(training))
        if (current := next(joinable, None)) is None:
            nodes = [message.metadata.dst_node_id for message in training]
            expected = nodes if len(nodes) > 1 else list(self._grid.get_node_ids())
            self._open.append(current := _OpenRound(self._begin(training[0], expected, self._grid)))
        elif not current.exchanges.has_model_of(training[0]):
            warnings = current.exchanges.prepared.report.warnings
            warnings += [_MIXED] * (_MIXED not in warnings)
        return current, [current.exchanges.add(m) if _trains(m) else m for m in messages]

    def _defer(self, reply: Message) -> Message:
        """The reply with arrays that stand for the aggregate. One that comes too late has none."""
        node = reply.metadata.src_node_id
        waiting = [one for one in self._open if _trains(reply) and one.waits_for(reply)]
        if not waiting:
            return reply
        current = waiting[0]
        current.replies[node] = reply
        if not api.hold_arrays([reply]):
            return reply
        shown = current.exchanges.deferred(reply, partial(self._fetch, current, node))
        if shown.has_content():
            current.shown[node] = shown
        return shown

    def _fetch(self, current: _OpenRound, node: int, name: str) -> Array:
        outcome = current.outcome or self._finish(current)
        if not outcome.aggregate or name not in (arrays := outcome.arrays_for(node)):
            cause = outcome.round.report.left_out.get(node, "nobody else returned it")
            raise ValueError(f"there is no aggregate of node {node}'s array {name!r}: {cause}")
        return arrays[name]

    def _finish(self, current: _OpenRound) -> Outcome:
        self._open.remove(current)
        current.outcome = outcome = current.exchanges.receive(current.replies.values())[0]
        for node, reply in current.shown.items() if outcome.aggregate else ():
            record = next(iter(wire.records_of(reply.content, ArrayRecord).values()))
            record.update({n: a for n, a in outcome.arrays_for(node).items() if n in record})
        self._conclude(outcome, current.shown.values())
        return outcome

    def _conclude(self, outcome: Outcome, shown: Iterable[Message]) -> None:
        """The round's metrics join each reply's, so that the strategy's average has them."""
        self._record(outcome)
        ours = outcome.round.report.metrics()
        for reply in filter(Message.has_content, shown):
            for metrics in list(wire.records_of(reply.content, MetricRecord).values())[:1]:
                metrics.update(ours)


# A later Flower may give Grid more methods, abstract or not. Each is the wrapped grid's.
for _name in {name for name in vars(Grid) if not name.startswith("_")} - vars(AirGrid).keys():
    setattr(AirGrid, _name, property(lambda self, name=_name: getattr(self._grid, name)))  # type: ignore[misc]
AirGrid.__abstractmethods__ = frozenset()


@dataclass(eq=False)
class _OpenRound:
    """The replies so far by node: as they came, and those with arrays as the app has them."""

    exchanges: MessageExchanges
    replies: dict[int, Message] = field(default_factory=dict)
    shown: dict[int, Message] = field(default_factory=dict)
    outcome: Outcome | None = None

    def waits_for(self, reply: Message) -> bool:
        node = reply.metadata.src_node_id
        is_asked = node in self.exchanges.messages and node not in self.replies
        return is_asked and api.owner_of(reply) in (None, self.exchanges.owner_id)


def _trains(message: Message) -> bool:
    return message.metadata.message_type.split(".")[0] == "train"
