"""`airtime` and `alphabet` over the emulated radios."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl_radio.service import RadioChannel
from scipy import stats

from oacfl import OverTheAir, over_the_air_mod, run_local


def federate(virtual, start, reply, rounds, **options):
    """The last array and the strategy, for clients that return `reply(array, partition)`."""
    client, server, results = ClientApp(mods=[over_the_air_mod]), ServerApp(), []
    channel = RadioChannel(virtual.testbed.path)
    strategy = OverTheAir(FedAvg(fraction_evaluate=0.0), channel=channel, **options)

    @client.train()
    def _(message, context):
        (sent,) = message.content["arrays"].to_numpy_ndarrays()
        arrays = ArrayRecord([reply(sent, context.node_config["partition-id"])])
        content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
        return Message(content, reply_to=message)

    @server.main()
    def _(grid, context):
        results.extend(strategy.start(grid, ArrayRecord([start]), rounds).arrays.values())

    run_local(server, client, 3, node_configs=[{"testbed": str(virtual.testbed.path)}] * 3)
    return results[0].numpy(), strategy


@pytest.mark.parametrize("scheme", ["generic", "simplex"])
def test_labels_arrive_as_they_are(virtual, scheme):
    labels = np.random.default_rng(1).integers(0, 5, (3, 400))
    options = {"aggregator": "mode", "alphabet": range(5), "scheme": scheme}
    mode, strategy = federate(virtual, np.zeros(1), lambda _, node: labels[node], 1, **options)
    np.testing.assert_array_equal(mode, stats.mode(labels).mode)
    (counts,) = strategy.last_round.histograms.values()
    np.testing.assert_array_equal(counts, (labels[..., None] == np.arange(5)).sum(axis=0))


def test_a_budget_counts_the_symbols_and_says_so(virtual):
    rng = np.random.default_rng(1)
    best = np.outer(rng.normal(size=300), rng.normal(size=100))

    def reply(sent, node):
        return sent + 0.5 * (best - sent)

    model, strategy = federate(virtual, 0 * best, reply, 20, airtime=0.1, returns="model")
    assert np.std(model - best) < 0.2 * np.std(best)
    symbols = sum(report.results for report in strategy.reports) / 20 / best.size
    assert 0.1 < symbols <= 0.2  # two to a channel use
    assert "the budget counts the symbols alone" in strategy.describe_choice()
    assert not any(report.warnings for report in strategy.reports)
