"""The built-in job's ClientApp, with its attackers, and the server's evaluation."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from oacfl.experiment.attacks import OMNISCIENT, forge_update
from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import Dataset
from oacfl.experiment.data.partition import Rows
from oacfl.experiment.sampling import sample_clients
from oacfl.flower.mod import over_the_air_mod

_TEST_BATCH = 250

State = dict[str, Tensor]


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
        state, loss = trainer.reply(client, server_round, start)
        metrics = MetricRecord({"num-examples": len(shares[client]), "train-loss": loss})
        content = RecordDict({"arrays": ArrayRecord(state), "metrics": metrics})
        return Message(content, reply_to=message)

    return app


class _Trainer:
    """All the clients' training. They take turns on one model."""

    def __init__(
        self, config: RunConfig, dataset: Dataset, shares: Sequence[Rows], template: nn.Module
    ) -> None:
        self._config, self._shares, self._model = config, shares, copy.deepcopy(template)
        device = next(self._model.parameters()).device
        self._inputs = torch.from_numpy(dataset.train_x).to(device)
        self._labels = torch.from_numpy(dataset.train_y).to(device)
        self._classes = len(dataset.classes)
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
            results = [self._train(client, start, rng)]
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
            self._trained[client] = self._train(client, start, self._rng(client, server_round))
        return self._trained[client]

    def _train(self, client: int, start: State, rng: np.random.Generator) -> tuple[State, float]:
        config, labels = self._config, self._labels
        if client < config.attackers and config.attack == "label-flip":
            labels = self._classes - 1 - labels
        self._model.load_state_dict(start)
        batches = _batches(self._shares[client], config, rng)
        loss = _descend(self._model, self._inputs, labels, batches, config)
        return {name: t.to("cpu", copy=True) for name, t in self._model.state_dict().items()}, loss

    def _rng(self, client: int, server_round: int) -> np.random.Generator:
        return np.random.default_rng([self._config.seed, 2, server_round, client])


@torch.no_grad()
def evaluate(model: nn.Module, arrays: ArrayRecord, dataset: Dataset) -> tuple[float, float | None]:
    """Test accuracy and loss; the loss is None if the model has diverged."""
    model.load_state_dict(arrays.to_torch_state_dict())
    model.eval()
    device = next(model.parameters()).device
    batches = torch.from_numpy(dataset.test_x).split(_TEST_BATCH)
    scores = torch.cat([model(batch.to(device)).cpu() for batch in batches])
    labels = torch.from_numpy(dataset.test_y)
    loss = cross_entropy(scores, labels).item()
    accuracy = int((scores.argmax(dim=1) == labels).sum()) / len(labels)
    return accuracy, loss if math.isfinite(loss) else None


def _batches(rows: Rows, config: RunConfig, rng: np.random.Generator) -> Tensor:
    """Row numbers (steps, batch): shuffled passes over the client's rows, end to end."""
    size = min(config.batch_size, len(rows))
    needed = config.local_steps * size
    order = np.concatenate([rng.permutation(rows) for _ in range(-(-needed // len(rows)))])
    return torch.from_numpy(order[:needed].reshape(-1, size))


def _descend(
    model: nn.Module, inputs: Tensor, labels: Tensor, batches: Tensor, config: RunConfig
) -> float:
    """Plain SGD. `torch.optim` would add seconds of imports to a run that lasts only a few."""
    model.train()
    parameters, losses = list(model.parameters()), []
    for rows in batches.to(inputs.device):
        loss = cross_entropy(model(inputs[rows]), labels[rows])
        gradients = torch.autograd.grad(loss, parameters)
        with torch.no_grad():
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.sub_(gradient, alpha=config.learning_rate)
        losses.append(loss.detach())
    return torch.stack(losses).mean().item()
