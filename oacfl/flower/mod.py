"""The client's side: train as usual, then send symbols in place of the model.

Flower imports this in a new process for every message, so it needs NumPy and nothing heavier.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict

from oacfl.channel.uplink import load_sender
from oacfl.codec.arrays import Arrays
from oacfl.codec.encoder import Node, encode
from oacfl.flower import observers, wire
from oacfl.flower.client_state import ClientState, changes_by_size, sample_apps_arrays
from oacfl.flower.wire import Request

#: Flower's error code for a mod that cannot do its work.
MOD_FAILED = 6
_SECURE_AGGREGATION = "secaggplus_configs"  # the record of Flower's SecAgg and SecAgg+
# The records in which Flower carries a legacy client's FitRes.
_FIT_PARAMETERS, _FIT_METRICS, _FIT_STATUS = "fitres.parameters", "fitres.metrics", "fitres.status"
_MIXED_APIS = (
    "this ClientApp wraps a legacy NumPyClient or Client, and the server's strategy uses the "
    "Message API. Wrap a strategy from flwr.server.strategy in OverTheAir, or move the body of "
    "fit() into a function decorated with @app.train()"
)


class _RefusedError(Exception):
    """The client's result cannot be sent. Errors of the user's own code are left to Flower."""


def over_the_air_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """A Flower mod that turns what a client returns from training into over-the-air symbols.

    Use it as `ClientApp(mods=[over_the_air_mod])`, ahead of any mod that needs the float model. It
    serves `@app.train()` and a legacy `NumPyClient` or `Client` alike. It has no settings:
    `OverTheAir` sends them with each round. Messages without those settings, such as evaluation,
    queries and a plain strategy's training, pass through untouched.
    """
    if not message.has_content() or message.metadata.message_type.split(".")[0] != "train":
        return call_next(message, context)
    configs = wire.records_of(message.content, ConfigRecord)
    key = next((key for key, config in configs.items() if wire.SETTINGS[0] in config), None)
    if key is None:
        return call_next(message, context)
    try:
        with _refusing():
            request = Request.from_config(configs[key])
            # The user's code may consume or overwrite the message, so hold on to the arrays.
            _, sent = wire.sent_arrays(message.content, request.record_key)
        state, kept = ClientState(context.state, request.owner), {}
        content = None if request.train else state.recall(request.plan.serial)
        if content is None:
            state.roll_back(configs[key].get(wire.UNCOUNTED))
            state.begin_round(request.neighbours)
            message.content[key] = ConfigRecord(wire.without_settings(configs[key]))
            before = sample_apps_arrays(context.state)
            reply = _train(request, message, context, call_next)
            if _SECURE_AGGREGATION in configs and reply.has_content():
                # An error would end the protocol without reaching the strategy, which refuses it.
                reply.content.config_records[_FIT_METRICS][wire.MASKED] = True
                return reply
            if reply.has_error() or _has_nothing_to_send(reply.content):
                return reply
            kept = changes_by_size(before, sample_apps_arrays(context.state))
            state.remember(request.plan.serial, content := reply.content)
        with _refusing():
            node = replace(_node(request, content, context), kept=kept)
            return Message(_transmit(request, content, sent, node, context), reply_to=message)
    except _RefusedError as cause:
        return Message(Error(MOD_FAILED, str(cause)), reply_to=message)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as cause:
        raise _RefusedError(cause) from cause


def _train(
    request: Request,
    message: Message,
    context: Context,
    call_next: Callable[[Message, Context], Message],
) -> Message:
    try:
        if trainer := observers.current_trainer():
            return cast(Message, trainer(request, message, context, call_next))
        return call_next(message, context)
    except KeyError as missing:
        if str(missing).startswith("'fitins."):
            raise _RefusedError(_MIXED_APIS) from missing
        raise


def _has_nothing_to_send(content: RecordDict) -> bool:
    """Whether the reply holds no arrays, or a legacy client's status says that it failed."""
    failed = _FIT_STATUS in content and content.config_records[_FIT_STATUS]["code"]
    return bool(failed or not wire.records_of(content, ArrayRecord))


def _transmit(
    request: Request, content: RecordDict, sent: Arrays, node: Node, context: Context
) -> RecordDict:
    """The reply's records, with the payload after the arrays. All but uploads are sealed."""
    key, plan = wire.model_key(content, request.record_key), request.plan
    assert key is not None
    record = wire.records_of(content, ArrayRecord)[key]
    returned, state = wire.read_arrays(record), ClientState(context.state, request.owner)
    symbols, header = encode(plan, returned, sent, node, state.for_exchange())
    payload = load_sender(request.sender)(request.transmission(), symbols, context.node_config)

    uploads, sealed = set(plan.uploads), wire.seal()
    shown = ArrayRecord({name: record[name] if name in uploads else sealed for name in returned})
    shown[wire.PAYLOAD] = wire.seal(payload)
    entries = wire.write_header(header, request, key)
    records: dict[str, Any] = {**content, key: shown}
    if key == _FIT_PARAMETERS and _FIT_METRICS in records:
        entries = {wire.LEGACY_HEADER + name: value for name, value in entries.items()}
        records[_FIT_METRICS] = ConfigRecord({**records[_FIT_METRICS], **entries})
    else:
        records[wire.HEADER] = ConfigRecord(entries)
    return RecordDict(records)


def _node(request: Request, content: RecordDict, context: Context) -> Node:
    count = wire.example_count(content, request.weight_key)
    try:
        examples = wire.check_count(count, request.weight_key)
    except ValueError:
        examples = None  # the server sees the count too, and decides what that means
    number, total = (context.node_config.get(key) for key in ("partition-id", "num-partitions"))
    # Node ids are random in a deployment; a partition id gives the same rounding every time.
    identity = zlib.crc32(str(context.node_id if number is None else number).encode())
    place = (number, total) if isinstance(number, int) and isinstance(total, int) else None
    return Node(identity, examples, place, wire.as_partition(number))
