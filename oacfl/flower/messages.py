"""A round through Flower's Message API."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid

from oacfl.codec.arrays import Arrays
from oacfl.codec.round import Round
from oacfl.flower import optimiser, wire
from oacfl.flower.interpose import CallWatch
from oacfl.flower.mod import MOD_FAILED
from oacfl.flower.optimiser import StoredAggregate
from oacfl.flower.rounds import Exchanges, Outcome, Parts

DEFAULT_TIMEOUT = 3600.0  # that of Flower's `Strategy.start`


class MessageExchanges(Exchanges[Message]):
    """`messages` are the strategy's, with the settings of the first exchange added.

    Attributes:
        timeout: Gives that of the later exchanges, or a watch on the app's own calls.
    """

    def __init__(
        self,
        prepared: Round,
        weight_key: str,
        record_key: str,
        messages: Sequence[Message],
        grid: Grid,
        timeout: float | CallWatch | None,
    ) -> None:
        super().__init__(prepared, weight_key, record_key)
        settings = self.settings(prepared.plan)
        self.messages = {m.metadata.dst_node_id: _with_settings(m, settings) for m in messages}
        if len(self.messages) < len(messages):
            raise ValueError("a node can send only one update in a round, and one was asked twice")
        self._grid, self._timeout, self._began = grid, timeout, time.monotonic()
        self._waited = DEFAULT_TIMEOUT

    def receive(self, replies: Iterable[Message]) -> tuple[Outcome, list[Message]]:
        """Run the air, and return the replies as the strategy is to see them."""
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        if self.messages.keys() - by_node.keys():  # the app has waited as long as it is willing to
            self._waited = time.monotonic() - self._began
        outcome = self.finish(by_node)
        aggregate, shown = outcome.aggregate, []
        if aggregate:
            nodes = [*aggregate.nodes, *sorted(outcome.weightless)]
            shown = [_holding(by_node[node], aggregate) for node in nodes]
        for node, cause in outcome.round.report.left_out.items():
            if node in by_node and not (aggregate and node in outcome.weightless):
                failed = by_node[node]
                if not failed.has_error():
                    failed = Message(Error(MOD_FAILED, cause), metadata=failed.metadata)  # type: ignore[call-overload]
                shown.append(failed)
        return outcome, shown

    def parts_of(self, reply: Message) -> Parts:
        if reply.has_error():
            raise ValueError(f"it failed: {reply.error.reason or f'error code {reply.error.code}'}")
        content = reply.content
        header, record = content.get(wire.HEADER), content.get(wire.PAYLOAD)
        if header is None and record is None:
            raise ValueError(wire.NO_MOD if content.array_records else "its reply holds no arrays")
        if not isinstance(header, ConfigRecord) or not isinstance(record, ArrayRecord):
            raise ValueError("malformed payload: a record is missing")
        others = [key for key in wire.records_of(content, ArrayRecord) if key != wire.PAYLOAD]
        return Parts(
            record.get("payload"), header, wire.example_count(content, self.weight_key), others
        )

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
        timeout = self._timeout
        if isinstance(timeout, CallWatch):
            timeout = timeout.timeout if timeout.seen else self._waited
        messages = [_with_settings(self.messages[node], settings) for node in sorted(nodes)]
        replies = self._grid.send_and_receive(messages, timeout=timeout)
        return {reply.metadata.src_node_id: reply for reply in replies}


def flower_step(strategy: Any, latest: Callable[[], StoredAggregate | None]) -> Callable[..., Any]:
    """The hook ahead of Flower's own `aggregate_train`; see `oacfl.flower.optimiser`."""

    def step(aggregate_train: Any, server_round: int, replies: Iterable[Message]) -> Any:
        replies, aggregate = list(replies), latest()
        valid = [reply for reply in replies if reply.has_content()]
        key = getattr(strategy, "weighted_by_key", None)
        if not (key and aggregate and valid and all(_holds(r, aggregate, key) for r in valid)):
            return aggregate_train(server_round, replies)
        metrics = strategy.train_metrics_aggr_fn(_comparable(valid, key), key)
        steps = optimiser.has_optimiser(strategy, "aggregate_train")
        arrays = ArrayRecord(aggregate.as_floats() if steps else {})
        one = copy.copy(valid[0])
        one.content = RecordDict({"arrays": arrays, "metrics": MetricRecord({key: 1})})
        with optimiser.known_metrics(strategy, "train_metrics_aggr_fn", metrics):
            stepped, metrics = aggregate_train(server_round, [one])
        result = ArrayRecord(aggregate.after_optimiser(stepped) if steps else aggregate.copies())
        if isinstance(getattr(strategy, "current_arrays", None), ArrayRecord) and steps:
            strategy.current_arrays = result  # FedAvgM remembers its own output, not what was sent
        return result, metrics

    return step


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
    content[key] = ConfigRecord({**config, **settings})
    kind, ttl, group = metadata.message_type, metadata.ttl, metadata.group_id
    return Message(content, metadata.dst_node_id, kind, ttl=ttl, group_id=group)


def _holding(reply: Message, aggregate: StoredAggregate) -> Message:
    """The reply with the aggregate where the client had put its arrays."""
    records: dict[str, Any] = dict(reply.content)
    del records[wire.PAYLOAD]
    key = str(records.pop(wire.HEADER).get("record", "arrays"))
    shown = copy.copy(reply)
    shown.content = RecordDict(
        {key: ArrayRecord(aggregate.copies())} | {k: r for k, r in records.items() if k != key}
    )
    return shown


def _holds(reply: Message, aggregate: StoredAggregate, weight_key: str) -> bool:
    """Whether the strategy has left the aggregate in this reply as it was."""
    record = next(iter(wire.records_of(reply.content, ArrayRecord).values()), None)
    return (
        record is not None
        and wire.example_count(reply.content, weight_key) is not None
        and record.keys() == aggregate.arrays.keys()
        and all(array.data is aggregate.arrays[name].data for name, array in record.items())
    )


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
