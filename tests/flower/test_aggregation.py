import numpy as np
import pytest
from flwr.serverapp import strategy as flower
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, Function, OverTheAir, SimulatedChannel

SIZE = 4000
ZEROS = {"w": np.zeros(SIZE, np.float32)}


def fine(strategy=None, *args, **settings):
    """So many levels and so little noise that the result is nearly the float one."""
    settings = {"constellation": Constellation(256), "channel": SimulatedChannel(40), **settings}
    return OverTheAir(strategy or FedAvg(), *args, **settings)


def step(partition, server_round=1):
    shared = np.random.default_rng(server_round).uniform(-1, 1, SIZE)
    return shared + np.random.default_rng([partition, server_round]).uniform(-0.5, 0.5, SIZE)


def train(arrays, partition, server_round):
    return {"w": (arrays["w"] + step(partition, server_round)).astype(np.float32)}


def relative_error(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


STEPS = np.array([step(partition) for partition in range(5)])


@pytest.mark.parametrize(
    "make",
    [
        FedAvg,
        lambda: flower.FedAvgM(server_learning_rate=0.7, server_momentum=0.9),
        lambda: flower.FedAdam(tau=0.1),
        lambda: flower.FedAdagrad(tau=0.5),
        lambda: flower.FedYogi(tau=0.1),
        lambda: flower.FedProx(proximal_mu=0.1),
    ],
)
def test_follows_flowers_own_strategy(federate, make):
    settings = {"rounds": 3, "examples": lambda partition, _: 10 * 3**partition}
    wired = federate(make(), ZEROS, train, **settings)
    air = federate(fine(make()), ZEROS, train, **settings)
    assert relative_error(air.models[-1]["w"], wired.models[-1]["w"]) < 0.02
    loss = wired.result.train_metrics_clientapp[3]["loss"]
    assert air.result.train_metrics_clientapp[3]["loss"] == pytest.approx(loss)
    assert len(air.calls) == len(wired.calls) == 15  # finding the range costs no second training


@pytest.mark.parametrize("fading", [None, "rayleigh"])
def test_the_default_mean_is_weighted_and_unbiased(federate, fading):
    def constant(arrays, partition, _):
        return {"w": arrays["w"] + [1.0, 2.0, 2.0, 3.0][partition]}

    counts = [100, 10, 10, 30]
    channel = SimulatedChannel(10, "measured", fading=fading, power_limit_db=20, burst_length=8)
    strategy = OverTheAir(FedAvg(), channel=channel)
    job = federate(strategy, ZEROS, constant, nodes=4, examples=lambda p, _: counts[p])
    assert job.models[1]["w"].mean() == pytest.approx(230 / 150, abs=0.06)


def test_under_fading_the_mean_is_that_of_the_senders(federate):
    channel = SimulatedChannel(40, fading="rayleigh", power_limit_db=2, burst_length=16)
    job = federate(
        fine(channel=channel),
        ZEROS,
        lambda arrays, *_: {"w": arrays["w"] + 1},
        nodes=10,
        examples=lambda partition, _: 10 + partition,
    )
    heard = job.models[1]["w"][job.models[1]["w"] != 0]
    assert len(heard) > 0.95 * SIZE
    np.testing.assert_allclose(heard, 1, atol=0.05)


def test_a_weight_that_changes_is_followed_in_the_same_round(federate):
    def examples(partition, server_round):
        return 5000 if (partition, server_round) == (0, 2) else 10

    wired = federate(FedAvg(), ZEROS, train, rounds=2, examples=examples)
    air = federate(fine(), ZEROS, train, rounds=2, examples=examples)
    assert relative_error(air.models[-1]["w"], wired.models[-1]["w"]) < 0.02


@pytest.mark.parametrize(
    ("aggregator", "expected"),
    [
        ("median", np.median(STEPS, 0)),
        ("sum", STEPS.sum(0)),
        ("max", STEPS.max(0)),
        ("trimmed-mean", np.sort(STEPS, 0)[1:-1].mean(0)),
        (Function.from_values(lambda v: v[-1] - v[0]), np.ptp(STEPS, 0)),
    ],
)
def test_other_functions_are_unweighted(federate, aggregator, expected):
    job = federate(fine(None, aggregator), ZEROS, train, examples=lambda p, _: 10**p)
    assert relative_error(job.models[1]["w"], expected) < 0.02


@pytest.mark.parametrize("levels", [2, 5, 8])
def test_majority_is_sign_sgd(federate, levels):
    strategy = fine(None, "majority:0.125", constellation=Constellation(levels))
    job = federate(strategy, ZEROS, train)
    np.testing.assert_array_equal(job.models[1]["w"], 0.125 * np.sign(np.sign(STEPS).sum(0)))


def test_majority_without_a_step_takes_one_of_the_updates_size(federate):
    job = federate(fine(None, "majority"), ZEROS, train)
    (size,) = np.unique(abs(job.models[1]["w"]))
    assert 0.5 < size / STEPS.std() < 2


def test_the_aggregator_changes_from_round_to_round(federate):
    strategy = fine(None, lambda server_round: ["mean", "median", "min"][server_round - 1])
    job = federate(strategy, ZEROS, train, rounds=3)
    for number, reduce in enumerate([np.mean, np.median, np.min], start=1):
        expected = reduce([step(partition, number) for partition in range(5)], axis=0)
        moved = job.models[number]["w"] - job.models[number - 1]["w"]
        assert relative_error(moved, expected) < 0.02


def test_statistics_cost_no_airtime(federate):
    model = {**ZEROS, "frozen": np.ones((2, 3))}

    def partly(arrays, *args):
        return arrays | train(arrays, *args)

    plain = federate(fine(), model, partly)
    job = federate(fine(statistics=["max", "variance", "mean"]), model, partly)
    report = job.reports[0]
    assert report.channel_uses == plain.reports[0].channel_uses
    np.testing.assert_array_equal(job.models[1]["w"], plain.models[1]["w"])
    assert relative_error(report.statistics["max"]["w"], STEPS.max(0)) < 0.02
    assert relative_error(report.statistics["variance"]["w"], STEPS.var(0)) < 0.05
    np.testing.assert_array_equal(report.statistics["max"]["frozen"], np.zeros((2, 3)))
    metrics = job.result.train_metrics_clientapp[1]
    assert metrics["oac-statistic-max"] == pytest.approx(STEPS.max(0).mean(), rel=0.02)


def test_airtime_and_error_rate_are_reported(federate):
    channel = SimulatedChannel(snr_db=-2)
    job = federate(OverTheAir(FedAvg(), channel=channel), ZEROS, train, rounds=2)
    first, second = job.result.train_metrics_clientapp.values()
    assert first["oac-channel-uses"] == 8 * (256 + 16 + SIZE)  # both ladders, then the symbols
    assert second["oac-channel-uses"] == 8 * (16 + SIZE)
    assert channel.channel_uses == first["oac-channel-uses"] + second["oac-channel-uses"]
    assert 0 < channel.diagnostics.cer("mean") == (first["oac-cer"] + second["oac-cer"]) / 2 < 0.2


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e3, 1e12])
def test_any_size_of_update_works_from_round_one(federate, scale):
    job = federate(OverTheAir(FedAvg()), ZEROS, lambda a, p, _: {"w": a["w"] + scale * STEPS[p]})
    assert relative_error(job.models[1]["w"] / scale, STEPS.mean(0)) < 0.25


def test_a_sudden_change_of_size_is_followed_in_the_same_round(federate):
    scales = [1e3, 1e-6, 0, 1e-6, 1.0]

    def jumpy(arrays, partition, server_round):
        update = scales[server_round - 1] * STEPS[partition]
        return {"w": arrays["w"] + update, "steady": arrays["steady"] + STEPS[partition]}

    # With feedback, a small update also carries what the large one before it left over.
    model = {"w": np.zeros(SIZE), "steady": np.zeros(SIZE)}
    job = federate(OverTheAir(FedAvg(), error_feedback=False), model, jumpy, rounds=5)
    for before, after, scale in zip(job.models, job.models[1:], scales, strict=False):
        expected = scale * STEPS.mean(0)
        assert np.linalg.norm(after["w"] - before["w"] - expected) <= 0.25 * np.linalg.norm(
            expected
        )
    assert len(job.calls) == 25
    assert job.reports[1].channel_uses == 8 * (2 * (16 + SIZE) + 256 + 16 + SIZE)  # only w again


@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_one_client_cannot_move_the_range(federate, factor):
    def attacked(arrays, partition, _):
        return {"w": arrays["w"] + STEPS[partition] * (factor if partition == 0 else 1)}

    honest = federate(
        OverTheAir(FedAvg(), "clipped-mean"),
        ZEROS,
        lambda a, p, _: {"w": a["w"] + STEPS[p]},
        rounds=3,
    )
    job = federate(OverTheAir(FedAvg(), "clipped-mean"), ZEROS, attacked, rounds=3)
    for got, expected in zip(job.reports, honest.reports, strict=True):
        assert got.ranges == pytest.approx(expected.ranges)


def test_one_client_cannot_take_over_a_frozen_array(federate):
    def attacked(arrays, partition, _):
        return {
            "w": arrays["w"] + STEPS[partition],
            "frozen": arrays["frozen"] + 1e9 * (partition == 0),
        }

    model = {**ZEROS, "frozen": np.zeros(50)}
    assert not federate(OverTheAir(FedAvg(), "median"), model, attacked).models[1]["frozen"].any()
    assert (
        abs(
            federate(OverTheAir(FedAvg(), "clipped-mean"), model, attacked).models[1]["frozen"]
        ).max()
        < 2
    )


def test_error_feedback_bounds_the_accumulated_error(federate):
    def errors(error_feedback):
        strategy = fine(constellation=Constellation(4), error_feedback=error_feedback)
        job = federate(strategy, ZEROS, lambda a, p, _: {"w": a["w"] + STEPS[p]}, rounds=25)
        return np.std(job.models[-1]["w"] - 25 * STEPS.mean(0))

    assert errors(True) < errors(False) / 3  # it stays put, where without it grows as sqrt(25)


def test_results_do_not_depend_on_the_order_of_replies(federate):
    class Reversed(OverTheAir):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, list(replies)[::-1])

    def final(kind, **settings):
        channel = SimulatedChannel(0, "measured", fading="rayleigh")
        strategy = kind(FedAvg(), channel=channel, **settings)
        return federate(strategy, ZEROS, train, rounds=2, examples=lambda p, _: p + 1).models[-1][
            "w"
        ]

    np.testing.assert_array_equal(final(OverTheAir), final(Reversed))
    assert (final(OverTheAir) != final(OverTheAir, seed=1)).any()


def test_a_custom_metric_aggregation_sees_the_real_clients(federate):
    from flwr.app import MetricRecord

    def worst(contents, _):
        return MetricRecord({"worst": max(content["metrics"]["loss"] for content in contents)})

    job = federate(OverTheAir(FedAvg(train_metrics_aggr_fn=worst)), ZEROS, train, rounds=2)
    assert job.result.train_metrics_clientapp[2]["worst"] == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OverTheAir(flower.Krum()), "Krum needs the clients' individual updates"),
        (lambda: OverTheAir(flower.FedMedian()), "aggregator='median'"),
        (lambda: OverTheAir(flower.QFedAvg(0.1)), "individual updates"),
        (lambda: OverTheAir(FedAvg), "an instance of a strategy"),
        (lambda: OverTheAir(OverTheAir(FedAvg())), "already wrapped"),
        (lambda: OverTheAir(FedAvg(), "meen"), "did you mean 'mean'"),
        (lambda: OverTheAir(FedAvg(), statistics=["maximum"]), "unknown function"),
        (lambda: OverTheAir(FedAvg(), channel="measured"), "SimulatedChannel"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_bare_function_of_values_gets_advice(federate):
    with pytest.raises(TypeError, match=r"Function\.from_values"):
        federate(OverTheAir(FedAvg(), lambda values: np.median(values, axis=0)), ZEROS, train)
