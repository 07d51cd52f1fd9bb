"""The client's side: train as usual, then send symbols in place of the model.

Flower imports this in a new process for every message, so it needs NumPy and nothing heavier.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from numpy.typing import NDArray

from oacfl.channel.uplink import load_sender
from oacfl.codec.arrays import Arrays
from oacfl.codec.encoder import Node, Residuals, encode
from oacfl.flower import wire
from oacfl.flower.storage import store, view
from oacfl.flower.wire import Request

#: Flower's error code for a mod that cannot do its work.
MOD_FAILED = 6
# Keys in Context.state. Everything under _ROUND_STATE is needed only until the round ends.
RESIDUAL_STATE = "oacfl.residual"
_ROUND_STATE = "oacfl.round."
_NOTES, _REPLY = _ROUND_STATE + "notes", _ROUND_STATE + "reply."
_RESIDUAL_BEFORE, _ERRORS = _ROUND_STATE + "residual", _ROUND_STATE + "errors"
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
        content = _recall(context.state, request)
        if content is None:
            for name in [name for name in context.state if name.startswith(_ROUND_STATE)]:
                del context.state[name]
            message.content[key] = ConfigRecord(
                {k: v for k, v in configs[key].items() if k not in wire.SETTINGS}
            )
            reply = _train(message, context, call_next)
            if reply.has_error() or _has_nothing_to_send(reply.content):
                return reply
            _remember(context.state, request, content := reply.content)
        with _refusing():
            return Message(_transmit(request, content, sent, context), reply_to=message)
    except _RefusedError as cause:
        return Message(Error(MOD_FAILED, str(cause)), reply_to=message)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as cause:
        raise _RefusedError(cause) from cause


def _train(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    try:
        return call_next(message, context)
    except KeyError as missing:
        if str(missing).startswith("'fitins."):
            raise _RefusedError(_MIXED_APIS) from missing
        raise


def _has_nothing_to_send(content: RecordDict) -> bool:
    """Whether the reply holds no arrays, or a legacy client's status says that it failed."""
    failed = _FIT_STATUS in content and content.config_records[_FIT_STATUS]["code"]
    return bool(failed or not wire.records_of(content, ArrayRecord))


def _remember(state: RecordDict, request: Request, content: RecordDict) -> None:
    """Keep the result, so that a second exchange in this round needs no second training."""
    state[_NOTES] = ConfigRecord({"round": request.plan.round, "records": list(content)})
    for key, record in content.items():
        state[_REPLY + key] = record.copy()
    if RESIDUAL_STATE in state:
        state[_RESIDUAL_BEFORE] = state[RESIDUAL_STATE].copy()


def _recall(state: RecordDict, request: Request) -> RecordDict | None:
    notes: Any = state.get(_NOTES)
    if request.train or notes is None or notes["round"] != request.plan.round:
        return None
    return RecordDict({key: state[_REPLY + key].copy() for key in notes["records"]})


def _transmit(request: Request, content: RecordDict, sent: Arrays, context: Context) -> RecordDict:
    """The reply's records, with the payload in place of the model."""
    key, plan, state = wire.model_key(content, request.record_key), request.plan, context.state
    assert key is not None
    returned = wire.read_arrays(wire.records_of(content, ArrayRecord)[key])
    before = wire.read_arrays(wire.records_of(state, ArrayRecord).get(_RESIDUAL_BEFORE, {}))
    residuals = Residuals(before, _Stored(state, RESIDUAL_STATE), _Stored(state, _ERRORS))
    symbols, header = encode(plan, returned, sent, _node(request, content, context), residuals)
    payload = load_sender(request.sender)(request.transmission(), symbols, context.node_config)

    record = ArrayRecord({"payload": store(np.frombuffer(payload, np.uint8))})
    entries = wire.write_header(header, plan, key)
    rest: dict[str, Any] = {name: other for name, other in content.items() if name != key}
    if key == _FIT_PARAMETERS and _FIT_METRICS in rest:
        entries = {wire.LEGACY_HEADER + name: value for name, value in entries.items()}
        metrics = ConfigRecord({**rest[_FIT_METRICS], **entries})
        return RecordDict({**rest, key: record, _FIT_METRICS: metrics})
    return RecordDict({wire.PAYLOAD: record, **rest, wire.HEADER: ConfigRecord(entries)})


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


class _Stored(MutableMapping[str, NDArray[Any]]):
    """An ArrayRecord of the client's state, as NumPy arrays. It is created when first written."""

    def __init__(self, state: RecordDict, key: str) -> None:
        self._state, self._key = state, key

    @property
    def _record(self) -> ArrayRecord:
        return wire.records_of(self._state, ArrayRecord).get(self._key, ArrayRecord())

    def __getitem__(self, name: str) -> NDArray[Any]:
        return view(self._record[name])

    def __setitem__(self, name: str, values: NDArray[Any]) -> None:
        self._state.array_records.setdefault(self._key, ArrayRecord())[name] = store(values)

    def __delitem__(self, name: str) -> None:
        del self._record[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._record)

    def __len__(self) -> int:
        return len(self._record)
