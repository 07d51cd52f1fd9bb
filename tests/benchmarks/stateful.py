"""Optimisers with state on label-sorted Fashion-MNIST, by wire and over the air.

Prints the final test accuracy, as a mean over the seeds. The model is that of apps.py, and each of
the ten clients holds one class. Steps, rates and rounds were chosen on the wired runs alone.
"""

import argparse
from functools import cache

import measuring  # noqa: F401  quiets Flower
import numpy as np
from apps import DATA, Task, gradient, pack, unpack
from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local

CLIENTS = 10


class Scaffold:
    """SCAFFOLD with the control variates of its option II. "W.control" is the server's."""

    extras, rounds, steps, rate = ("control",), 160, 5, 0.05

    def train(self, arrays, batches, number, state, share):
        start = {name: array for name, array in arrays.items() if "." not in name}
        own = unpack(state["control"]) if "control" in state else dict.fromkeys(start, 0)
        drift = {name: arrays[f"{name}.control"] - own[name] for name in start}
        model = dict(start)
        for batch in batches:
            for name, slope in gradient(model, batch).items():
                model[name] = model[name] - self.rate * (slope + drift[name])
        new = {n: (start[n] - model[n]) / (self.steps * self.rate) - drift[n] for n in start}
        state["control"] = pack(new)
        # The mean of these moves the server's control as the mean of all clients' controls moves.
        return model | {
            f"{n}.control": arrays[f"{n}.control"] + share * (new[n] - own[n]) for n in start
        }


class Adam:
    """Local Adam, which goes on from the averaged moments."""

    extras, rounds, steps, rate = ("exp_avg", "exp_avg_sq"), 60, 5, 0.003

    def train(self, arrays, batches, number, state, share):
        for step, batch in enumerate(batches, (number - 1) * self.steps + 1):
            for name, slope in gradient(arrays, batch).items():
                first = 0.9 * arrays[f"{name}.exp_avg"] + 0.1 * slope
                second = 0.999 * arrays[f"{name}.exp_avg_sq"] + 0.001 * slope**2
                size = np.sqrt(second / (1 - 0.999**step)) + 1e-8
                arrays[name] = arrays[name] - self.rate / (1 - 0.9**step) * first / size
                arrays[f"{name}.exp_avg"], arrays[f"{name}.exp_avg_sq"] = first, second
        return arrays


class Sampled(FedAvg):
    """Asks a share of the clients, which only the seed and the round decide."""

    def __init__(self, share, seed):
        super().__init__(fraction_evaluate=0.0)
        self.share, self.seed = share, seed

    def configure_train(self, server_round, arrays, config, grid):
        order = np.random.default_rng([self.seed, server_round]).permutation(CLIENTS)
        nodes = sorted(grid.get_node_ids())
        messages = super().configure_train(server_round, arrays, config, grid)
        by_node = {message.metadata.dst_node_id: message for message in messages}
        return [by_node[nodes[place]] for place in order[: round(self.share * CLIENTS)]]


def accuracy(method, share, seed, options=None):
    """Over the air with these `options` of OverTheAir, or by wire if there are none."""
    task, client, server = Task(seed), ClientApp(mods=[over_the_air_mod]), ServerApp()
    task.shares = np.split(np.argsort(DATA.train_y, kind="stable"), CLIENTS)
    zeros = {f"{n}.{e}": np.zeros_like(a) for n, a in task.model.items() for e in method.extras}

    @client.train()
    def _(message, context):
        sent, number = unpack(message.content["arrays"]), message.content["config"]["server-round"]
        batches = task.batches(context.node_config["partition-id"], number, method.steps)
        arrays = pack(method.train(sent, batches, number, context.state, share))
        metrics = MetricRecord({"num-examples": len(task.shares[0])})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    @server.main()
    def _(grid, context):
        strategy = Sampled(share, seed)
        if options is not None:
            channel = SimulatedChannel(10, "measured", seed)
            strategy = OverTheAir(strategy, channel=channel, seed=seed, **options)
        task.model = unpack(strategy.start(grid, pack(task.model | zeros), method.rounds).arrays)

    run_local(server, client, nodes=CLIENTS)
    return task.score(task.model)


SCAFFOLD, ADAM = Scaffold(), Adam()
ROWS = {
    "SCAFFOLD, all clients, defaults": (SCAFFOLD, 1.0, {}),
    "SCAFFOLD, all clients, error_feedback=False": (SCAFFOLD, 1.0, {"error_feedback": False}),
    "SCAFFOLD, half sampled, defaults": (SCAFFOLD, 0.5, {}),
    "SCAFFOLD, half sampled, error_feedback=False": (SCAFFOLD, 0.5, {"error_feedback": False}),
    "Adam, defaults": (ADAM, 1.0, {}),
    "Adam, exact moments": (ADAM, 1.0, {"exact": ["*.exp_avg", "*.exp_avg_sq"]}),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows that hold one of these")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given, by_wire = parser.parse_args(), cache(accuracy)
    print("| app | wired | air |\n|---|---|---|")
    for name, (method, share, options) in ROWS.items():
        if any(word in name for word in given.words or [""]):
            wired = np.mean([by_wire(method, share, seed) for seed in given.seeds])
            air = np.mean([accuracy(method, share, seed, options) for seed in given.seeds])
            print(f"| {name} | {wired:.2f} | {air:.2f} |", flush=True)
