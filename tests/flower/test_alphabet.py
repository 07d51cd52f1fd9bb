"""Replies that are sent as they are. The expected values come from NumPy and SciPy."""

import math

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as legacy
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from scipy import stats

from oacfl import Constellation, OverTheAir, SimulatedChannel, over_the_air_mod, run_local
from oacfl.flower import observers

LABELS = np.random.default_rng(3).integers(0, 10, (3, 7, 20, 15))  # round, client, entries
EXPECTED = {
    "mode": lambda values: stats.mode(values).mode,
    "max": lambda values: values.max(axis=0),
    "median": lambda values: np.median(values, axis=0),
    "sum": lambda values: values.sum(axis=0),
    "mean": lambda values: values.mean(axis=0),
    "threshold:30": lambda values: values.sum(axis=0) > 30,
    "threshold": lambda values: values.sum(axis=0) > 7 * 4.5,
}


def labels(arrays, partition, number):
    return {"y": LABELS[number - 1, partition]}


def air(aggregator="mode", alphabet=range(10), **options):
    return OverTheAir(options.pop("inner", FedAvg()), aggregator, alphabet=alphabet, **options)


def counted(values):
    return (values[..., None] == np.arange(10)).sum(axis=0)


@pytest.mark.parametrize("scheme", ["generic", "simplex"])
@pytest.mark.parametrize("aggregator", EXPECTED)
def test_the_result_is_the_function_of_the_values(federate, aggregator, scheme):
    """At the default channel. From round 2 on the result is sent back, and must not matter."""
    job = federate(air(aggregator, scheme=scheme), {}, labels, nodes=7, rounds=3)
    for values, model, report in zip(LABELS, job.models[1:], job.reports, strict=True):
        np.testing.assert_allclose(model["y"], EXPECTED[aggregator](values), rtol=1e-12)
        np.testing.assert_array_equal(report.histograms["y"], counted(values))
        assert model["y"].dtype == (np.int64 if aggregator in ("mode", "max") else np.float64)
        assert not report.warnings
    assert [report.exchanges for report in job.reports] == [2, 1, 1]
    assert len(job.calls) == 21


@pytest.mark.parametrize(("scheme", "uses"), [("generic", 10), ("simplex", 4.5)])
def test_no_airtime_goes_to_votes_or_to_the_model_that_is_sent(federate, scheme, uses):
    strategy = air(scheme=scheme, channel=SimulatedChannel(20), statistics=["max", "variance"])
    (report,) = federate(strategy, {"w": np.ones(5000), "y": np.ones((20, 15))}, labels, 7).reports
    assert (report.channel_uses, report.vote_uses) == (300 * uses, 0)
    np.testing.assert_array_equal(report.statistics["max"]["y"], LABELS[0].max(axis=0))
    np.testing.assert_allclose(report.statistics["variance"]["y"], LABELS[0].var(axis=0))


@pytest.mark.parametrize(
    ("alphabet", "dtype"),
    [
        ([100, -3, 0.1, 7.5], np.float32),
        ([0.1, 0.2, 0.7], np.float16),
        ([False, True], bool),
        ([0, 255], np.uint8),
        ([-128, 5, 127], np.int8),
    ],
)
def test_any_members_and_types_come_back_as_they_were(federate, alphabet, dtype):
    values = np.random.default_rng(1).choice(np.array(alphabet).astype(dtype), (3, 40))

    def train(arrays, partition, number):
        return {"v": values[partition], "one": values[partition, 0], "none": values[0, :0]}

    result = federate(air("min", alphabet), {}, train, nodes=3).models[1]
    np.testing.assert_array_equal(result["v"], values.min(axis=0), strict=True)
    assert (result["one"], result["none"].shape) == (values[:, 0].min(), (0,))


@pytest.mark.parametrize("stranger", [10, -1, 2.5, math.nan, math.inf])
def test_a_client_with_another_value_is_left_out(federate, stranger):
    def train(arrays, partition, number):
        values = LABELS[0, partition].astype(float)
        values[3, 4] = stranger if partition == 6 else values[3, 4]
        return {"y": values}

    job = federate(air("sum"), {}, train, nodes=7)
    np.testing.assert_array_equal(job.models[1]["y"], LABELS[0, :6].sum(axis=0))
    (cause,) = job.reports[0].left_out.values()
    assert f"'y' holds {float(stranger)}, which is not in the alphabet" in cause


def test_replies_may_change_their_shape_from_round_to_round(federate):
    job = federate(air("max"), {}, lambda a, k, n: {"y": LABELS[0, k, : 2 * n]}, 7, rounds=3)
    for number in (1, 2, 3):
        np.testing.assert_array_equal(job.models[number]["y"], LABELS[0, :, : 2 * number].max(0))


def test_an_array_that_some_clients_lack_counts_the_others(federate):
    class Own(FedAvg):
        def aggregate_train(self, server_round, replies):
            return max((r.content["arrays"] for r in replies), key=len), None

    def train(arrays, partition, number):
        return {"y": LABELS[0, partition]} | ({"z": LABELS[1, partition]} if partition < 3 else {})

    (report,) = federate(air("min", inner=Own()), {}, train, nodes=7).reports
    np.testing.assert_array_equal(report.histograms["z"], counted(LABELS[1, :3]))
    np.testing.assert_array_equal(report.histograms["y"], counted(LABELS[0]))


def test_exact_arrays_may_hold_any_value(federate):
    def train(arrays, partition, number):
        return {"y": LABELS[0, partition], "loss": np.array([0.37 * partition])}

    result = federate(air("max", exact="loss"), {}, train, nodes=7).models[1]
    assert result["loss"].tolist() == [0.37 * 6]
    np.testing.assert_array_equal(result["y"], LABELS[0].max(axis=0))


@pytest.mark.parametrize("aggregator", ["mode", "threshold"])
def test_the_wired_twin_gives_the_same(federate, monkeypatch, aggregator):
    monkeypatch.setattr(observers, "is_wired", lambda: True)
    job = federate(air(aggregator), {}, labels, nodes=7)
    np.testing.assert_array_equal(job.models[1]["y"], EXPECTED[aggregator](LABELS[0]))
    assert job.reports[0].channel_uses == 0


@pytest.mark.parametrize(
    ("options", "examples", "warning"),
    [
        ({"channel": SimulatedChannel(-5)}, None, "some results are not exact"),
        ({"scheme": "non-coherent"}, None, "some results are not exact"),
        (
            {"channel": SimulatedChannel(30, fading="rayleigh", power_limit_db=0)},
            None,
            "some values were not heard",
        ),
        ({"aggregator": "mean"}, lambda partition, number: 1 + partition, "is not weighted"),
    ],
)
def test_a_result_that_is_not_the_exact_one_says_so(federate, options, examples, warning):
    (report,) = federate(air(**options), {}, labels, nodes=7, examples=examples).reports
    assert any(warning in text for text in report.warnings)
    assert not any("set screen" in text for text in report.warnings)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"alphabet": [1]}, "2 to 256 values"),
        ({"alphabet": range(10**12)}, "2 to 256 values"),
        ({"alphabet": [1, 1, 2]}, "each once"),
        ({"alphabet": ["cat", "dog"]}, "list of numbers"),
        ({"alphabet": 10}, "as range"),
        ({"constellation": Constellation(8)}, "10 values but the constellation has 8"),
        ({"scheme": "sumcomp", "aggregator": "sum"}, "needs histograms"),
        ({"compression": "low-rank:8", "aggregator": "sum"}, "drop compression"),
        ({"error_feedback": True}, "drop error_feedback"),
        ({"airtime": 0.1}, "Drop airtime"),
    ],
)
def test_what_does_not_go_with_an_alphabet_is_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        air(**options)


def test_a_legacy_app():
    class Voter(NumPyClient):
        def __init__(self, partition):
            self.partition = partition

        def fit(self, parameters, config):
            return [LABELS[0, self.partition]], 1, {}

    seen = []
    inner = legacy.FedAvg(
        fraction_evaluate=0,
        min_available_clients=7,
        initial_parameters=ndarrays_to_parameters([np.zeros(1)]),
        evaluate_fn=lambda number, model, _: seen.append(model),
    )
    parts = ServerAppComponents(strategy=air(inner=inner), config=ServerConfig(2))
    client = ClientApp(
        lambda context: Voter(context.node_config["partition-id"]).to_client(), [over_the_air_mod]
    )
    run_local(ServerApp(server_fn=lambda context: parts), client, nodes=7)
    np.testing.assert_array_equal(seen[-1][0], EXPECTED["mode"](LABELS[0]), strict=True)
