"""The built-in job's ClientApp, with its attackers."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from oacfl.experiment.attacks import OMNISCIENT, forge_update
from oacfl.experiment.config import MODELS, RunConfig
from oacfl.experiment.data import Dataset
from oacfl.experiment.data.partition import Rows
from oacfl.experiment.models.own import ModelError, blaming
from oacfl.experiment.sampling import sample_clients
from oacfl.experiment.seeding import seeded
from oacfl.experiment.training import descend, evaluate
from oacfl.flower.mod import over_the_air_mod

__all__ = ["MODEL_FAILED", "build_client", "evaluate", "repeatable"]
#: The code of a reply that says where the user's model has failed. Flower's own are far smaller.
MODEL_FAILED = 1000

State = dict[str, Tensor]


def repeatable(config: RunConfig, *key: int) -> AbstractContextManager[None]:
    """A user's model may draw random numbers, as dropout does, and must do so again on resuming."""
    return nullcontext() if config.model in MODELS else seeded(config.seed, 5, *key)


def build_client(
    config: RunConfig, dataset: Dataset, shares: Sequence[Rows], template: nn.Module
) -> ClientApp:
    """The first `config.attackers` clients attack."""
    app, trainer = ClientApp(mods=[over_the_air_mod]), _Trainer(config, dataset, shares, template)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        client = int(context.node_config["partition-id"])
        server_round = message.content.config_records["config"]["server-round"]
        assert isinstance(server_round, int)
        start = message.content.array_records["arrays"].to_torch_state_dict()
        try:
            with blaming(config, f"while client {client} trained in round {server_round}"):
                state, loss = trainer.reply(client, server_round, start)
        except ModelError as cause:
            return Message(Error(MODEL_FAILED, str(cause)), reply_to=message)
        metrics = MetricRecord({"num-examples": len(shares[client]), "train-loss": loss})
        content = RecordDict({"arrays": ArrayRecord(state), "metrics": metrics})
        return Message(content, reply_to=message)

    return app


class _Trainer:
    """All the clients' training. They take turns on one model, which each one loads anew."""

    def __init__(
        self, config: RunConfig, dataset: Dataset, shares: Sequence[Rows], template: nn.Module
    ) -> None:
        self._config, self._shares, self._model = config, shares, template
        device = next(self._model.parameters()).device
        self._inputs = torch.from_numpy(dataset.train_x).to(device)
        self._labels = torch.from_numpy(dataset.train_y).to(device)
        self._outputs = dataset.outputs
        self._round = 0
        self._trained: dict[int, tuple[State, float]] = {}

    def reply(self, client: int, server_round: int, start: State) -> tuple[State, float]:
        """The model that a client returns, and its training loss."""
        config = self._config
        rng = self._rng(client, server_round)
        if config.attackers and config.attack in OMNISCIENT:
            sources = [client]
            if client < config.attackers:
                # Where the sample holds no honest client, the attackers pool their own updates.
                sample = sample_clients(config, len(self._shares), server_round)
                sources = [other for other in sample if other >= config.attackers] or sample
            results = [self._train_once(source, server_round, start) for source in sources]
        else:
            results = [self._train(client, server_round, start, rng)]
        if client >= config.attackers or config.attack == "label-flip":
            return results[0]
        forged, loss = results[0]
        forged = dict(forged)
        for name, old in start.items():
            if old.is_floating_point():
                updates = [state[name] - old for state, _ in results]
                forged[name] = old + forge_update(config, updates, rng)
        return forged, loss

    def _train_once(self, client: int, server_round: int, start: State) -> tuple[State, float]:
        """A client trains once a round, whether it or an attacker asks for the result first."""
        if server_round != self._round:
            self._round, self._trained = server_round, {}
        if client not in self._trained:
            rng = self._rng(client, server_round)
            self._trained[client] = self._train(client, server_round, start, rng)
        return self._trained[client]

    def _train(
        self, client: int, server_round: int, start: State, rng: np.random.Generator
    ) -> tuple[State, float]:
        config, labels = self._config, self._labels
        if client < config.attackers and config.attack == "label-flip":
            labels = -labels if labels.is_floating_point() else self._outputs - 1 - labels
        self._model.load_state_dict(start)
        batches = _batches(self._shares[client], config, rng)
        with repeatable(config, server_round, 1 + client):
            loss = descend(
                self._model, self._inputs, labels, batches, self._outputs, config.learning_rate
            )
        return {name: t.to("cpu", copy=True) for name, t in self._model.state_dict().items()}, loss

    def _rng(self, client: int, server_round: int) -> np.random.Generator:
        return np.random.default_rng([self._config.seed, 2, server_round, client])


def _batches(rows: Rows, config: RunConfig, rng: np.random.Generator) -> Tensor:
    """Row numbers (steps, batch): shuffled passes over the client's rows, end to end."""
    size = min(config.batch_size, len(rows))
    needed = config.local_steps * size
    order = np.concatenate([rng.permutation(rows) for _ in range(-(-needed // len(rows)))])
    return torch.from_numpy(order[:needed].reshape(-1, size))
