"""Run a ServerApp and its ClientApps in this process, with no network and no Ray."""

from __future__ import annotations

import copy
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextvars import ContextVar
from itertools import count
from queue import SimpleQueue
from typing import Any

from flwr.app import Array, ArrayRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from oacfl.core.checks import whole_number
from oacfl.flower import internals

#: The node with partition-id p has the node id FIRST_NODE_ID + p.
FIRST_NODE_ID = 1000
_log = logging.getLogger("flwr")
_nodes: ContextVar[int | None] = ContextVar("nodes", default=None)
_MORE_NODES = "raise nodes (--clients of oacfl run), or lower "


def run_local(
    server_app: ServerApp,
    client_app: ClientApp,
    nodes: int = 10,
    run_config: Mapping[str, Any] | None = None,
    *,
    node_configs: Sequence[Mapping[str, Any]] | None = None,
) -> Context:
    """Run unmodified Flower apps, of either API, to the end and return the server's context.

    Clients run one after another, each with its own copy of the message and its own
    `Context.state`. One that raises gives an error reply. One that takes longer than the server's
    timeout gives none; it is left to finish in the background and its state is discarded.

    Args:
        nodes: How many clients. Client p has the node id 1000 + p, and its `node_config` holds
            `partition-id` p and `num-partitions`.
        run_config: Every app's `Context.run_config`.
        node_configs: More entries for each client's `node_config`.
    """
    if not isinstance(server_app, ServerApp) or not isinstance(client_app, ClientApp):
        raise TypeError(
            "run_local takes a ServerApp and then a ClientApp; "
            f"got {type(server_app).__name__} and {type(client_app).__name__}"
        )
    nodes = whole_number("nodes", nodes, 1, 100_000)
    extras = [{}] * nodes if node_configs is None else node_configs
    if len(extras) != nodes:
        raise ValueError(f"node_configs must have {nodes} entries, one per node; got {len(extras)}")
    config = dict(run_config or {})
    with internals.as_server(run_id=secrets.randbits(62)) as run:
        clients = [
            Context(
                run.run_id,
                FIRST_NODE_ID + partition,
                {"partition-id": partition, "num-partitions": nodes, **extra},
                RecordDict(),
                dict(config),
            )
            for partition, extra in enumerate(extras)
        ]
        context = Context(run.run_id, internals.SERVER_NODE_ID, {}, RecordDict(), config)
        grid = LocalGrid(run, client_app, clients)
        token = _nodes.set(nodes)
        try:
            server_app(grid, context)
        finally:
            _nodes.reset(token)
            grid.close()
    return context


def check_enough_nodes(wanted: int, setting: str) -> None:
    """Under `run_local` no more nodes will come, and a legacy strategy would wait for a day."""
    if (nodes := _nodes.get()) is not None and wanted > nodes:
        raise ValueError(
            f"the strategy is waiting for more than the {nodes} nodes that exist; "
            f"{_MORE_NODES}{setting}"
        )


class LocalGrid(Grid):
    """A Flower `Grid` whose nodes are calls of one ClientApp."""

    def __init__(self, run: Any, app: ClientApp, contexts: Iterable[Context]) -> None:
        self.contexts = {context.node_id: context for context in contexts}
        self._run, self._app = run, app
        self._ids = count(1)
        self._replies: dict[str, Message] = {}
        self._worker = _Worker()
        self._turn = threading.Lock()  # the legacy server sends from a thread for each client
        self._polls, self._last_poll = 0, 0.0

    def close(self) -> None:
        self._worker.stop(patience=10)

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        # Flower's strategies ask once a second, for ever, while there are too few nodes.
        now = time.monotonic()
        self._polls = self._polls + 1 if 0.95 < now - self._last_poll < 1.5 else 0
        self._last_poll = now
        if self._polls >= 3:
            raise ValueError(
                f"the strategy is waiting for more than the {len(self.contexts)} nodes that exist; "
                f"{_MORE_NODES}min_available_nodes, min_train_nodes and min_evaluate_nodes"
            )
        return list(self.contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        return [self._deliver(message, None) for message in messages]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies.pop(key) for key in list(message_ids) if key in self._replies]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages([self._deliver(message, timeout) for message in messages])

    def _deliver(self, message: Message, timeout: float | None) -> str:
        # The legacy server gives its round_timeout as the message's time to live.
        with self._turn:
            return self._take_turn(message, message.metadata.ttl if timeout is None else timeout)

    def _take_turn(self, message: Message, timeout: float) -> str:
        self._last_poll = 0.0
        node, message_id = message.metadata.dst_node_id, str(next(self._ids))
        if node not in self.contexts:
            raise ValueError(f"there is no node {node}; the ids come from grid.get_node_ids()")
        internals.set_message_id(message, message_id)
        own, context = copy_message(message), copy_context(self.contexts[node])
        call = self._worker.submit(lambda: self._answer(own, context))
        if wait([call], min(timeout, threading.TIMEOUT_MAX)).done:
            self._replies[message_id], self.contexts[node] = call.result(), context
        else:
            self._worker.stop(patience=0)
            self._worker = _Worker()
        return message_id

    def _answer(self, message: Message, context: Context) -> Message:
        try:
            reply = self._app(message, context)
            if not isinstance(reply, Message):
                raise TypeError(f"the ClientApp returned {type(reply).__name__}, not a Message")
        except (Exception, SystemExit) as cause:
            _log.error("The ClientApp of node %d raised", context.node_id, exc_info=True)
            error = Error(internals.CLIENT_RAISED, f"{type(cause).__name__}: {cause}")
            return Message(error, reply_to=message)
        if reply.has_content():
            reply.content = _copy(reply.content)
        return reply


def copy_message(message: Message) -> Message:
    return Message(_copy(message.content), metadata=copy.copy(message.metadata))  # type: ignore[call-overload, no-any-return]


def copy_context(context: Context) -> Context:
    own = copy.copy(context)
    own.state = _copy(context.state)
    return own


def _copy(records: RecordDict) -> RecordDict:
    """What a network would deliver: records of its own, which share only immutable bytes."""
    result = RecordDict()
    for key, record in records.items():
        if isinstance(record, ArrayRecord):
            arrays = {n: Array(a.dtype, tuple(a.shape), a.stype, a.data) for n, a in record.items()}
            result[key] = ArrayRecord(arrays)
        else:
            entries: dict[str, Any] = {name: copy.copy(value) for name, value in record.items()}
            result[key] = type(record)(entries)
    return result


class _Worker:
    """One daemon thread. An executor's threads would keep the process alive for a hung client."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Message], Future[Message]] | None]
        self._jobs = SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="oacfl-client", daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], Message]) -> Future[Message]:
        future: Future[Message] = Future()
        self._jobs.put((job, future))
        return future

    def stop(self, patience: float) -> None:
        self._jobs.put(None)
        self._thread.join(patience)

    def _work(self) -> None:
        while item := self._jobs.get():
            job, future = item
            try:
                future.set_result(job())
            except BaseException as cause:
                future.set_exception(cause)
