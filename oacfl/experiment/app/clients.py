"""An app's clients as a run plays them: counted, seeded, and some of them attackers."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from oacfl.codec.arrays import Arrays
from oacfl.codec.references import propose_layout, reference_of
from oacfl.experiment.attacks import OMNISCIENT, forge_update
from oacfl.experiment.config import RunConfig
from oacfl.experiment.seeding import seeded
from oacfl.flower import wire
from oacfl.flower.local import FIRST_NODE_ID, copy_context, copy_message
from oacfl.flower.wire import Request

Train = Callable[[Message, Context], Message]


class Clients(ClientApp):
    """Another ClientApp.

    Attributes:
        answers: For each kind of message, how many it has answered.
        contexts: By partition id, the latest of each client that has been asked anything.
    """

    def __init__(self, app: ClientApp, seed: int | None) -> None:
        super().__init__()
        self._app, self._seed = app, seed
        self.answers: dict[str, int] = {}
        self.contexts: dict[int, Context] = {}

    def __call__(self, message: Message, context: Context) -> Message:
        kind = message.metadata.message_type.partition(".")[0]
        self.answers.setdefault(kind, 0)
        self.contexts[context.node_id - FIRST_NODE_ID] = context
        with self.repeatable(message, context):
            reply = self._app(message, context)
        self.answers[kind] += isinstance(reply, Message) and reply.has_content()
        return reply

    def repeatable(self, message: Message, context: Context) -> AbstractContextManager[None]:
        """The legacy server asks its clients in no fixed order, so each needs a seed of its own."""
        if self._seed is None or not _is_legacy(message):
            return nullcontext()
        task = f"{message.metadata.message_type} {message.metadata.group_id}"
        return seeded(self._seed, context.node_id, zlib.crc32(task.encode()))


class Attackers:
    """The first `config.attackers` clients train as the app says, and then forge their update."""

    def __init__(self, config: RunConfig, clients: Clients, count: int) -> None:
        self._config, self._clients, self._count = config, clients, count
        self._round: tuple[int, int] | None = None
        self._honest: dict[int, Arrays | None] = {}  # the round's updates, for omniscient attacks

    def train(self, request: Request, message: Message, context: Context, train: Train) -> Message:
        config, client = self._config, context.node_id - FIRST_NODE_ID
        if self._round != (now := (request.owner, request.plan.serial)):
            self._round, self._honest = now, {}
        if client >= config.attackers and config.attack not in OMNISCIENT:
            return train(message, context)
        untouched = copy_message(message)
        _, sent = wire.sent_arrays(untouched.content, request.record_key)
        reply = train(message, context)
        own = _updates(request, reply, sent)
        if client >= config.attackers:
            self._honest.setdefault(client, own)
        if client >= config.attackers or own is None:
            return reply
        known = []
        if config.attack in OMNISCIENT:
            for other in sorted({*range(config.attackers, self._count)} - self._honest.keys()):
                guess = self._train_as(other, copy_message(untouched), context, train)
                self._honest[other] = _updates(request, guess, sent)
            known = [updates for _, updates in sorted(self._honest.items()) if updates]
        return self._forged(request, reply, own, known, client)

    def _train_as(self, client: int, message: Message, own: Context, train: Train) -> Message:
        """What a client will return whose turn has yet to come. It keeps no trace of this."""
        if client in self._clients.contexts:
            context = copy_context(self._clients.contexts[client])
        else:
            context = copy.copy(own)
            context.node_id, context.state = FIRST_NODE_ID + client, RecordDict()
            context.node_config = {**own.node_config, "partition-id": client}
        with self._clients.repeatable(message, context):
            return train(message, context)

    def _forged(
        self,
        request: Request,
        reply: Message,
        own: Arrays,
        known: list[Arrays],
        client: int,
    ) -> Message:
        import torch

        key = wire.model_key(reply.content, request.record_key)
        assert key is not None
        record = ArrayRecord(dict(reply.content.array_records[key]))
        rng = np.random.default_rng([self._config.seed, 2, request.plan.serial, client])
        returned = wire.read_arrays(record)
        for name, update in own.items():
            others = [k[name] for k in known if name in k and k[name].shape == update.shape]
            forged = forge_update(self._config, list(map(torch.tensor, others or [update])), rng)
            values = returned[name] - update + forged.numpy()
            record[name] = Array(np.asarray(values, returned[name].dtype))
        reply.content = RecordDict({**reply.content, key: record})
        return reply


def _updates(request: Request, reply: Message, sent: Arrays) -> Arrays | None:
    """What training has added to each array of floats, as the codec will reckon it."""
    if not reply.has_content() or not (key := wire.model_key(reply.content, request.record_key)):
        return None
    returned = wire.read_arrays(reply.content.array_records[key])
    layout, _ = propose_layout(returned, sent, request.plan)
    floats = [spec for spec in layout if returned[spec.name].dtype.kind == "f"]
    with np.errstate(invalid="ignore"):  # an infinity that was there before, as in a mask
        changes = {spec.name: returned[spec.name] - reference_of(spec, sent) for spec in floats}
    return {name: np.asarray(np.nan_to_num(change)) for name, change in changes.items()} or None


def _is_legacy(message: Message) -> bool:
    return message.has_content() and any(
        key.startswith(("fitins.", "evaluateins.", "getparametersins.")) for key in message.content
    )
