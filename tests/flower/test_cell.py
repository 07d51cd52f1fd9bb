"""`OverTheAir` on channels that treat the clients differently."""

import inspect

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from oacfl import Cell, Constellation, OverTheAir, SimulatedChannel, compute
from oacfl.codec.state import CodecState
from oacfl.flower.wire import as_partition

SIZE = 3000
ZEROS = {"w": np.zeros(SIZE, np.float32)}
QUIET = {"noise_dbm": -160}


def constant(arrays, partition, _):
    return {"w": arrays["w"] + np.float32(partition - 1)}


def in_cell(cell, levels=128, aggregator="mean", **options):
    channel = SimulatedChannel(model=cell, **options)
    return OverTheAir(FedAvg(), aggregator, Constellation(levels), channel)


def test_the_mean_is_weighted_over_those_who_are_scheduled(federate):
    cell = Cell(distances=[20, 90, 30, 95, 40], fading="none", **QUIET)
    strategy = in_cell(cell, scheduling="within:50")
    job = federate(strategy, ZEROS, constant, rounds=3, examples=lambda k, _: 10 * (k + 1))
    expected = np.average([-1, 1, 3], weights=[1, 3, 5])
    np.testing.assert_allclose(job.models[3]["w"], 3 * expected, rtol=0.05)
    report = job.reports[2]
    assert (report.nodes, report.left_out) == (3, {})
    assert report.ledger.participation == {0: 1, 1: 0, 2: 1, 3: 0, 4: 1}
    assert job.reports[0].warnings == []
    (warning,) = report.warnings
    assert "hardly ever heard" in warning
    assert "clients 1, 3" in warning
    metrics = job.result.train_metrics_clientapp[3]
    assert metrics["loss"] == pytest.approx(np.average([0, 2, 4], weights=[1, 3, 5]))
    assert metrics["oac-seconds-on-air"] == pytest.approx(report.channel_uses / 7.68e6)


def test_a_heavy_client_is_not_clipped_when_a_fade_hides_its_vote(federate):
    def ones(arrays, partition, _):
        return {"w": arrays["w"] + np.float32(1)}

    strategy = in_cell(Cell(**QUIET), power_control="truncated:0.3")
    job = federate(strategy, ZEROS, ones, rounds=12, examples=lambda k, _: 200 if k == 2 else 20)
    steps = np.diff([model["w"] for model in job.models], axis=0)
    # Whoever is heard, the mean is 1. A light client alone is rounded in steps of a sixth.
    for step in steps:
        assert step[step != 0].mean() == pytest.approx(1, abs=0.06)
    assert all(report.exchanges == 1 for report in job.reports[2:])


@pytest.mark.parametrize("policy", ["none", "full", "optimal"])
def test_a_mean_that_is_not_the_weighted_one_says_so(federate, policy):
    strategy = in_cell(Cell(distances=[20, 20, 20, 20, 200]), 8, power_control=policy)
    warning = federate(strategy, ZEROS, constant).reports[0].warnings[0]
    assert "not the weighted mean of those who were heard" in warning


@pytest.mark.parametrize(
    "options",
    [
        {"scheduling": "random:3"},
        {"antennas": 2},
        {"power_control": "optimal", "antennas": 4},
        {"csi_snr_db": 30},
    ],
)
@pytest.mark.parametrize("aggregator", ["mean", "median"])
def test_a_healthy_cell_gives_no_warning_and_accuses_nobody(federate, aggregator, options):
    def gaussian(arrays, partition, number):
        rngs = np.random.default_rng(number), np.random.default_rng([number, partition])
        return {"w": arrays["w"] + sum(rng.standard_normal(SIZE, np.float32) for rng in rngs)}

    strategy = in_cell(Cell(), 8, aggregator, impairment="measured", seed=7, **options)
    job = federate(strategy, ZEROS, gaussian, nodes=10, rounds=4)
    assert [(report.warnings, report.left_out) for report in job.reports] == [([], {})] * 4


def test_a_node_without_a_partition_id_keeps_the_index_that_it_is_given():
    state = CodecState()
    state.number_nodes({905: None, 17: 1, 300: None})
    state.number_nodes({4: None, 905: None})
    assert CodecState.from_dict(state.to_dict()).indices == {17: 1, 300: 0, 905: 2, 4: 3}
    given = [7, "12", -1, True, 2.0, "a", "9" * 5000, 10**6, None]
    assert list(map(as_partition, given)) == [7, 12] + [None] * 7


@pytest.mark.parametrize("function", [OverTheAir, compute])
def test_the_receivers_options_are_keywords(function):
    parameters = inspect.signature(function).parameters
    assert (parameters["group_size"].default, parameters["max_repeats"].default) == (None, 3)
    with pytest.raises(TypeError, match="did you mean 'group_size'"):
        function(*([FedAvg()] if function is OverTheAir else [[[1]], range(2)]), groupsize=3)
