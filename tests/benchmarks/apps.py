"""Flower apps of four kinds on Fashion-MNIST, by wire and over the air at the defaults.

Prints the mean test accuracy of three seeds after rounds 5 and 20. The model is the MLP of
`oacfl run`, in NumPy; a round is 30 steps unless the app says otherwise.
"""

import sys

import measuring  # noqa: F401  quiets Flower
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as legacy
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local
from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import load_dataset

DATA = load_dataset(RunConfig(data="fashion-mnist"))
X, TEST = DATA.train_x.reshape(-1, 784), DATA.test_x.reshape(-1, 784)
ROUNDS, SHOWN = 20, (5, 20)


class Task:
    """With several heads, client p trains head p mod `heads`, whose labels are shifted by that."""

    def __init__(self, seed, heads=1, zipf=False):
        rng, self.seed, self.heads, self.zipf = np.random.default_rng(seed), seed, heads, zipf
        shapes = {"W": (784, 64), "b": (64,)}
        for head in range(heads):
            shapes |= {f"V{head}": (64, 10), f"c{head}": (10,)}
        bounds = {name: (784 if name in "Wb" else 64) ** -0.5 for name in shapes}
        self.model = {n: np.float32(rng.uniform(-b, b, shapes[n])) for n, b in bounds.items()}
        sizes = 1 / np.arange(1, 21) if zipf else np.ones(10)
        ends = (np.cumsum(sizes) / sizes.sum() * len(X)).astype(int)
        self.shares, self.accuracy = np.split(rng.permutation(len(X)), ends[:-1]), {}

    def batches(self, client, number, steps):
        rows = np.random.default_rng([self.seed, client, number]).permutation(self.shares[client])
        return rows[: 64 * steps].reshape(-1, 64)

    def train(self, model, client, number):
        model = {name: array.copy() for name, array in model.items()}
        count = len(self.shares[client])
        for batch in self.batches(client, number, count // 64 if self.zipf else 30):
            for name, step in gradient(model, batch, client % self.heads, rate=0.1).items():
                model[name] -= step
        return model, count

    def score(self, model):
        hidden = np.maximum(TEST @ model["W"] + model["b"], 0)
        guesses = [
            (hidden @ model[f"V{h}"] + model[f"c{h}"]).argmax(1) - h for h in range(self.heads)
        ]
        return 100 * np.mean(np.mod(guesses, 10) == DATA.test_y)

    def test(self, number, model):
        if number in SHOWN:
            self.accuracy[number] = self.score(model)


def gradient(model, batch, head=0, rate=1.0):
    """By name, `rate` times the gradient of the batch's mean cross-entropy."""
    inputs, second = X[batch], model[f"V{head}"]
    hidden = np.maximum(inputs @ model["W"] + model["b"], 0)
    scores = hidden @ second + model[f"c{head}"]
    error = np.exp(scores - scores.max(1, keepdims=True))
    error /= error.sum(1, keepdims=True)
    error[np.arange(64), (DATA.train_y[batch] + head) % 10] -= 1
    error *= np.float32(rate / 64)
    back = error @ second.T * (hidden > 0)
    return {
        "W": inputs.T @ back,
        "b": back.sum(0),
        f"V{head}": hidden.T @ error,
        f"c{head}": error.sum(0),
    }


def pack(model):
    return ArrayRecord({name: Array(array) for name, array in model.items()})


def unpack(record):
    return {name: array.numpy() for name, array in record.items()}


class AddsChanges(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.model = unpack(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        change, metrics = super().aggregate_train(server_round, replies)
        return pack({name: self.model[name] + a for name, a in unpack(change).items()}), metrics


def message_app(task, wrap, changes=False):
    client, server = ClientApp(mods=[over_the_air_mod]), ServerApp()

    @client.train()
    def _(message, context):
        sent, number = unpack(message.content["arrays"]), message.content["config"]["server-round"]
        model, count = task.train(sent, context.node_config["partition-id"], number)
        arrays = pack({name: a - sent[name] for name, a in model.items()} if changes else model)
        content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": count})})
        return Message(content, reply_to=message)

    @server.main()
    def _(grid, context):
        strategy = wrap((AddsChanges if changes else FedAvg)(fraction_evaluate=0.0))
        strategy.start(
            grid, pack(task.model), ROUNDS, evaluate_fn=lambda n, a: task.test(n, unpack(a))
        )

    return server, client


def legacy_app(task, wrap):
    def named(arrays):
        return dict(zip(task.model, arrays, strict=True))

    class Client(NumPyClient):
        def __init__(self, context):
            self.number = context.node_config["partition-id"]

        def fit(self, parameters, config):
            model, count = task.train(named(parameters), self.number, config["round"])
            return list(model.values()), count, {}

    strategy = legacy.FedAvg(
        fraction_evaluate=0.0,
        initial_parameters=ndarrays_to_parameters(list(task.model.values())),
        on_fit_config_fn=lambda number: {"round": number},
        evaluate_fn=lambda number, arrays, _: task.test(number, named(arrays)),
    )
    parts = ServerAppComponents(strategy=wrap(strategy), config=ServerConfig(ROUNDS))
    client = ClientApp(lambda context: Client(context).to_client(), mods=[over_the_air_mod])
    return ServerApp(server_fn=lambda context: parts), client


APPS = {
    "five per-task heads": ({"heads": 5}, message_app),
    "replies that hold changes": ({}, lambda *given: message_app(*given, changes=True)),
    "20 clients of Zipf sizes, whole epochs": ({"zipf": True}, message_app),
    "a legacy app": ({}, legacy_app),
}


def accuracy(options, build, seed, air):
    def wrap(strategy):
        channel = SimulatedChannel(10, "measured", seed)
        return OverTheAir(strategy, channel=channel, seed=seed) if air else strategy

    task = Task(seed, **options)
    run_local(*build(task, wrap), nodes=len(task.shares))
    return [task.accuracy[number] for number in SHOWN]


if __name__ == "__main__":
    print("| app | wired, round 5 | air, round 5 | wired, round 20 | air, round 20 |")
    for name, app in APPS.items():
        if any(word in name for word in sys.argv[1:] or [""]):
            means = [np.mean([accuracy(*app, seed, air) for seed in range(3)], 0) for air in (0, 1)]
            print(
                f"| {name} | {' | '.join(f'{a:.2f}' for a in np.transpose(means).flat)} |",
                flush=True,
            )
