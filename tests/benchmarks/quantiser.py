"""The quantiser's error and overhead on made-up updates, through `OverTheAir` at its defaults.

An update is Gaussian, with half of its variance common to all clients.
"""

import measuring  # noqa: F401  quiets Flower
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local


def update(size, number, client):
    common, own = (np.random.default_rng([number, k]).normal(size=size) for k in (0, client + 1))
    return (common + own) / 2**0.5


def run(examples, scales=None, rounds=3, shape=(1, 20_000), **settings):
    """Returns the reports and each round's flat change. The model has shape[0] arrays."""
    client, server, models = ClientApp(mods=[over_the_air_mod]), ServerApp(), []
    strategy = OverTheAir(FedAvg(fraction_evaluate=0.0), **settings)

    @client.train()
    def _(message, context):
        k, number = context.node_config["partition-id"], message.content["config"]["server-round"]
        steps = update(shape, number, k) * (1 if scales is None else scales[k])
        sent = message.content["arrays"].to_numpy_ndarrays()
        arrays = ArrayRecord({str(i): Array(a) for i, a in enumerate(sent + steps)})
        metrics = MetricRecord({"num-examples": float(examples[k])})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    def watch(number, arrays):
        models.append(np.ravel(arrays.to_numpy_ndarrays()))

    zeros = ArrayRecord(list(np.zeros(shape)))
    server.main()(lambda grid, context: strategy.start(grid, zeros, rounds, evaluate_fn=watch))
    run_local(server, client, len(examples))
    return strategy.reports, np.diff(models, axis=0)


def weighted_mean():
    zipf, ones = 1 / np.arange(1, 11), np.ones(10)
    print("| clients | slope | error | error without feedback |")
    for name, examples, scales in [
        ("equal", ones, ones),
        ("one with 10 times the examples", [10, *ones[1:]], ones),
        ("one with 100 times the examples", [100, *ones[1:]], ones),
        ("power-law sizes, and updates in proportion", zipf, zipf),
    ]:
        got, plain = (run(examples, scales, error_feedback=f)[1].ravel() for f in (None, False))
        updates = [[update(20_000, r, k) * scales[k] for r in (1, 2, 3)] for k in range(10)]
        true = np.average(updates, axis=0, weights=examples).ravel()
        errors = (
            f"{np.linalg.norm(one - true) / np.linalg.norm(true):.2f}" for one in (got, plain)
        )
        print(f"| {name} | {got @ true / (true @ true):.3f} | {' | '.join(errors)} |")


def many_clients():
    reports, _ = run([1] * 100, rounds=30, shape=(1, 2000), channel=SimulatedChannel(0, "measured"))
    ranges = [report.ranges["0"] for report in reports]
    print(f"100 clients at 0 dB, 30 rounds: ranges from {min(ranges):.2f} to {max(ranges):.2f}")


def tiny_arrays():
    uses = [report.channel_uses / 8000 for report in run([1] * 10, rounds=4, shape=(2000, 4))[0]]
    print("2,000 arrays of four entries, uses per parameter by round:", *np.round(uses, 1))


if __name__ == "__main__":
    weighted_mean()
    many_clients()
    tiny_arrays()
