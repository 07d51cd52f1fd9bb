"""A round through Flower's Message API."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from oacfl.codec.arrays import Arrays
from oacfl.codec.base_round import BaseRound
from oacfl.flower import optimiser, wire
from oacfl.flower.connection import Connection
from oacfl.flower.mod import MOD_FAILED
from oacfl.flower.owners import Owner
from oacfl.flower.rounds import Exchanges, Outcome, Parts
from oacfl.flower.support import is_flowers

# Where the app's timeout is not known: a further exchange, which needs no training, gets so many
# times as long as the first took, and at least so many seconds.
_PATIENCE, _LEAST_TIMEOUT = 5, 30.0


class Timeout(NamedTuple):
    """The app's own; None waits for ever."""

    seconds: float | None


class MessageExchanges(Exchanges[Message]):
    """A round of messages.

    Attributes:
        messages: By node, the strategy's message with the settings of the first exchange added.
        timeout: That of the later exchanges, if it is known.
        unchanged: The model to go on with if the round has no result.
    """

    def __init__(
        self, prepared: BaseRound, owner: Owner, weight_key: str, record_key: str, grid: Grid
    ) -> None:
        super().__init__(prepared, owner, weight_key, record_key)
        self.messages: dict[int, Message] = {}
        self.timeout: Timeout | None = None
        self.unchanged: ArrayRecord | None = None
        self._grid, self._began = Connection(grid), time.monotonic()

    def add(self, message: Message) -> Message:
        """Take a message into the round, and return it as it is to be sent."""
        if (node := message.metadata.dst_node_id) in self.messages:
            raise ValueError("a node can send only one update in a round, and one was asked twice")
        self.messages[node] = _with_settings(message, self.first_settings(node))
        return self.messages[node]

    def admits(self, messages: Sequence[Message]) -> bool:
        """Whether further messages belong here: a single one, or several with the same model."""
        is_asked = any(message.metadata.dst_node_id in self.messages for message in messages)
        return not is_asked and (len(messages) == 1 or self.has_model_of(messages[0]))

    def has_model_of(self, message: Message) -> bool:
        first = next(iter(self.messages.values()))
        ours, theirs = (wire.records_of(one.content, ArrayRecord) for one in (first, message))
        return ours == theirs

    def receive(self, replies: Iterable[Message]) -> tuple[Outcome, list[Message]]:
        """Run the air, and return the replies as the strategy is to see them."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        if self.timeout is None:
            waited = time.monotonic() - self._began
            gave_up = self.messages.keys() - by_node.keys()  # then that was the app's timeout
            self.timeout = Timeout(waited if gave_up else max(_PATIENCE * waited, _LEAST_TIMEOUT))
        outcome = self.finish(by_node)
        shown = [_holding(by_node[node], outcome.arrays_for(node)) for node in outcome.nodes]
        for node, cause in outcome.round.report.left_out.items():
            if node in by_node and not (outcome.aggregate and node in outcome.weightless):
                shown.append(_failed(by_node[node], cause))
        return outcome, shown

    def deferred(self, reply: Message, fetch: Callable[[str], Array]) -> Message:
        """The reply with arrays that are fetched, by name, when they are first read."""
        try:
            names = self.parts_of(reply).arrays
        except ValueError as cause:
            return _failed(reply, str(cause))
        return _holding(reply, {name: _DeferredArray(partial(fetch, name)) for name in names})

    def parts_of(self, reply: Message) -> Parts:
        if reply.has_error():
            raise ValueError(f"it failed: {reply.error.reason or f'error code {reply.error.code}'}")
        content = reply.content
        header, records = content.get(wire.HEADER), wire.records_of(content, ArrayRecord)
        if header is None and not any(wire.PAYLOAD in record for record in records.values()):
            raise ValueError(wire.NO_MOD if records else "its reply holds no arrays")
        if not isinstance(header, ConfigRecord) or str(header.get("record")) not in records:
            raise ValueError("malformed payload: a record is missing")
        arrays = dict(records.pop(str(header["record"])))
        examples = wire.example_count(content, self.weight_key)
        return Parts(arrays.pop(wire.PAYLOAD, None), header, arrays, examples, list(records))

    def model(self) -> Arrays:
        return wire.sent_arrays(next(iter(self.messages.values())).content, self.record_key)[0]

    def sent(self) -> dict[int, Arrays]:
        read: dict[tuple[int, ...], Arrays] = {}
        sent = {}
        for node, message in self.messages.items():
            key = tuple(map(id, wire.records_of(message.content, ArrayRecord).values()))
            if key not in read:
                read[key] = wire.sent_arrays(message.content, self.record_key)[1]
            sent[node] = read[key]
        return sent

    def message_bytes(self) -> int:
        first = next(iter(self.messages.values()))
        return sum(map(_bytes, wire.records_of(first.content, ArrayRecord).values()))

    def ask_again(self, settings: dict[str, Any], nodes: Sequence[int]) -> Mapping[int, Message]:
        assert self.timeout is not None
        messages = [_with_settings(self.messages[node], settings) for node in sorted(nodes)]
        replies = self._grid.get().send_and_receive(messages, timeout=self.timeout.seconds)
        return {reply.metadata.src_node_id: reply for reply in replies}


class _DeferredArray(Array):
    """Stands for the array that `fetch` gives."""

    def __init__(self, fetch: Callable[[], Array]) -> None:
        self._fetch = fetch

    def __getattr__(self, name: str) -> Any:
        if name not in ("dtype", "shape", "stype", "data"):
            raise AttributeError(name)
        return getattr(self._fetch(), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Array, (self.dtype, self.shape, self.stype, self.data)


def flowers_step(
    strategy: Any, server_round: int, outcome: Outcome, shown: Sequence[Message]
) -> tuple[ArrayRecord | None, MetricRecord | None]:
    """Flower's own `aggregate_train`, spared the slow and inexact averaging of equal arrays."""
    aggregate, key = outcome.aggregate, strategy.weighted_by_key
    assert aggregate is not None
    steps = optimiser.has_optimiser(strategy, "aggregate_train")
    contents = _comparable([reply for reply in shown if reply.has_content()], key)
    # An optimiser gets one reply, unless the user's own function would see that and not them all.
    alone = steps and is_flowers(strategy.train_metrics_aggr_fn)
    arrays, replies = ArrayRecord(optimiser.as_floats(aggregate.copies()) if steps else {}), []
    for reply, content in zip(shown, contents[:1] if alone else contents, strict=False):
        replies.append(copy.copy(reply))
        replies[-1].content = _with_only(content, arrays, key)
    with np.errstate(invalid="ignore"):  # a mask of infinities goes through the optimiser too
        stepped, metrics = strategy.aggregate_train(server_round, replies)
    result = ArrayRecord(aggregate.after_optimiser(stepped) if steps else aggregate.copies())
    if steps and isinstance(getattr(strategy, "current_arrays", None), ArrayRecord):
        strategy.current_arrays = result  # FedAvgM remembers its own output, not what was sent
    return result, strategy.train_metrics_aggr_fn(contents, key) if alone else metrics


def owner_of(reply: Message) -> int | None:
    header = reply.content.get(wire.HEADER) if reply.has_content() else None
    return wire.owner_of(header) if isinstance(header, ConfigRecord) else None


def hold_arrays(replies: Iterable[Message]) -> bool:
    return any(r.has_content() and wire.records_of(r.content, ArrayRecord) for r in replies)


def weighable(replies: Iterable[Message], key: str) -> list[Message]:
    """The replies, unless all report zero examples: on those alone Flower would divide by zero."""
    replies = list(replies)
    if any(
        reply.has_content() and wire.example_count(reply.content, key) != 0 for reply in replies
    ):
        return replies
    return [reply for reply in replies if reply.has_error()]


def _bytes(record: ArrayRecord) -> int:
    return sum(len(array.data) for array in record.values())


def _with_settings(message: Message, settings: dict[str, Any]) -> Message:
    """A new message whose ConfigRecord also holds `settings`. Flower's mods expect just one."""
    content, metadata = RecordDict(dict(message.content)), message.metadata
    configs = wire.records_of(content, ConfigRecord)
    key, config = next(iter(configs.items()), ("config", ConfigRecord()))
    content[key] = ConfigRecord({**wire.without_settings(config), **settings})
    kind, ttl, group = metadata.message_type, metadata.ttl, metadata.group_id
    return Message(content, metadata.dst_node_id, kind, ttl=ttl, group_id=group)


def _failed(reply: Message, cause: str) -> Message:
    if reply.has_error():
        return reply
    return Message(Error(MOD_FAILED, cause), metadata=reply.metadata)  # type: ignore[call-overload,no-any-return]


def _holding(reply: Message, arrays: dict[str, Array]) -> Message:
    """The reply with these arrays where the client had put its own."""
    records: dict[str, Any] = dict(reply.content)
    key = str(records.pop(wire.HEADER)["record"])
    shown, record = copy.copy(reply), ArrayRecord()
    record.update(arrays)  # the constructor would read them
    shown.content = RecordDict(
        {key: record} | {k: r.copy() for k, r in records.items() if k != key}
    )
    return shown


def _with_only(content: RecordDict, arrays: ArrayRecord, weight_key: str) -> RecordDict:
    """Flower's strategies want one ArrayRecord and one MetricRecord, of one name in all replies."""
    metrics = wire.records_of(content, MetricRecord).items()
    key, weighed = next(item for item in metrics if weight_key in item[1])
    return RecordDict({**wire.records_of(content, ConfigRecord), "arrays": arrays, key: weighed})


def _comparable(replies: Sequence[Message], weight_key: str) -> list[RecordDict]:
    """The clients' records, less any metric that some lack or give in another length."""
    contents = [reply.content for reply in replies]
    metrics = [
        next(i for i in wire.records_of(content, MetricRecord).items() if weight_key in i[1])
        for content in contents
    ]
    kinds = [{(k, np.shape(v)) for k, v in record.items()} for _, record in metrics]
    shared = set.intersection(*kinds)
    for index, (key, record) in enumerate(metrics):
        if kinds[index] != shared:
            kept = MetricRecord({k: v for k, v in record.items() if (k, np.shape(v)) in shared})
            contents[index] = RecordDict({**contents[index], key: kept})
    return contents
