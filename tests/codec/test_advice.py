"""What the codec cannot serve is said at once, and what it can is not."""

import re

import numpy as np
import pytest

from oacfl import SimulatedChannel

RNG = np.random.default_rng(0)
START, BEST = RNG.normal(size=(2, 60, 40))
JITTER = 1 + 0.01 * RNG.normal(size=(5, 1, 1))


def first_round(nodes, model, reply):
    nodes.round(model, [{name: a * jitter[0] for name, a in reply.items()} for jitter in JITTER])
    return " ".join(nodes.reports[0].warnings)


@pytest.mark.parametrize(
    "values",
    [
        np.tile([50, 60_000, 1.7, 0.3], 16),
        np.array([-12.0, 40_000, 55_000]),
        np.tile([-50, 60_000, 1.7, 0.3], (10, 1)),
        np.tile([4.0, 900, 700], (10, 1)),
        BEST**2,
        np.tile([50, 6000, -2000, -30.0], 16),
        np.tile([10, 170, 70, 120.0], 16),
        np.array([50, 6e4, 5e4, 4e4, 3e4, 7e4, 2e4, 1e4]),
    ],
)
def test_unlike_entries_are_named(federation, values):
    model, reply = {"w": START, "s": 0 * values}, {"w": START + BEST / 10, "s": values}
    assert first_round(federation(), model, reply).endswith("exact=['s']")
    assert not first_round(federation(exact=("s",)), model, reply)


@pytest.mark.parametrize(
    ("start", "values"),
    [
        (0 * BEST, BEST),
        (0 * BEST, abs(BEST)),
        (0 * BEST, BEST * np.logspace(-3, 0, 40)),  # the first step on skewed data
        (np.zeros(40), BEST[0] * np.logspace(-2, 0, 40)),
        (0 * BEST, np.where(START > 1, BEST, 0)),
        (START, BEST * np.logspace(-9, -1, 40)),  # a gradient, beside weights of one size
        (np.ones(40), np.logspace(-4, 0, 40)),  # BatchNorm's variances
        (np.zeros(100), np.eye(100)[0] - 0.01),  # the bias of a client with one class
        (np.zeros(6), np.array([0.004, -1, 0.5, 0.8, -0.3, 0.6])),  # one entry near zero, by chance
        (np.zeros(6), np.array([0.02, 1, 0.5, 0.8, 0.3, 0.6])),
        (np.zeros(100), np.append(1e-4, np.linspace(0.5, 1, 99))),
    ],
)
def test_ordinary_arrays_are_not(federation, start, values):
    assert not first_round(federation(), {"w": start}, {"w": values})


def test_both_moments_are_named_and_what_is_exact_stays_so(federation):
    model = {"w": START, "w.m": 0 * START, "w.v": 0 * START, "b": BEST[0]}
    reply = {"w": START + BEST / 10, "w.m": BEST, "w.v": BEST**2, "b": BEST[0] + 0.1}
    assert first_round(federation(exact=("b",)), model, reply).endswith("exact=['*.m', '*.v', 'b']")


def test_control_variates_are_told_from_low_rank_adapters(federation):
    def warning(model):
        reply = {name: a + RNG.normal(size=a.shape) / 100 for name, a in model.items()}
        return first_round(federation(compression="low-rank:2"), model, reply)

    assert warning({"w": START, "c": 0 * START}).endswith("in 'c'. Drop compression")
    assert not warning({"a1": START, "b1": 0 * START.T, "a2": BEST, "b2": 0 * BEST.T})
    assert not warning({"w": 0 * START})


@pytest.mark.parametrize("rate", [0.1, 1.5, 2.2])
def test_steps_that_are_too_long_for_compression_are_named(federation, rate):
    """Steps of up to twice the way converge by wire, and here once the backlog is cut."""
    nodes, model = federation(compression="low-rank:2", returns="model"), START
    for _ in range(30):
        model = nodes.round({"w": model}, [{"w": model + rate * (BEST - model)}] * 3)["w"]
    has_diverged = np.std(model - BEST) > np.std(START - BEST)
    assert ("updates grow" in str(nodes.reports[-1].warnings)) == has_diverged == (rate > 2)


DOUBTFUL = {
    "a long step": START + 0.8 * (BEST - START),
    "a long step towards zero": START + 0.8 * (BEST / 10 - START),
    "all the way": BEST,
    "a gradient": START - BEST,
}


@pytest.mark.parametrize("aggregator", ["sum", "majority:0.01"])
@pytest.mark.parametrize("kind", DOUBTFUL)
def test_a_doubtful_guess_stops_and_returns_settles_it(federation, kind, aggregator):
    model, returned = {"w": START}, [{"w": DOUBTFUL[kind]}] * 5
    with pytest.raises(ValueError, match="returns='model' or returns='update'"):
        federation(aggregator).round(model, returned)
    for returns, reference in (("model", START), ("update", 0)):
        update = DOUBTFUL[kind] - reference
        expected = 5 * update if aggregator == "sum" else 0.01 * np.sign(update)
        got = federation(aggregator, returns=returns).round(model, returned)["w"] - reference
        assert np.std(got - expected) < 0.15 * np.std(expected)


def test_a_doubt_that_changes_nothing_is_no_error(federation):
    nodes, long_step = federation(), [{"w": DOUBTFUL["a long step"]}] * 5
    assert np.std(nodes.round({"w": START}, long_step)["w"] - long_step[0]["w"]) < 0.1
    nodes.aggregator = "majority:0.01"  # the mean has not settled it
    with pytest.raises(ValueError, match="returns="):
        nodes.round({"w": START}, long_step)
    nodes.round({"w": START}, [{"w": START + BEST / 10}] * 5)
    assert abs(nodes.round({"w": START}, long_step)["w"] - START).max() == pytest.approx(0.01)


def test_a_model_is_not_compressed_as_if_it_were_a_change(federation):
    model, long_step = {"w": START}, [{"w": DOUBTFUL["a long step"]}] * 5
    with pytest.raises(ValueError, match="compressed mean depends on which"):
        federation(compression="low-rank:2").round(model, long_step)
    new = federation(compression="low-rank:2", replaces_model=True).round(model, long_step)
    assert np.std(new["w"] - START) < 0.4


def test_signs_that_would_become_the_model_are_named(federation):
    nodes = federation("majority:0.01", replaces_model=True)
    assert "returns=" in first_round(nodes, {"w": START}, {"w": BEST / 100})


@pytest.mark.parametrize("options", [{}, {"levels": 2}, {"compression": "low-rank:2"}])
@pytest.mark.parametrize("aggregator", ["mean", "median", "max"])
@pytest.mark.parametrize("floor", [0, 1e-6])
def test_an_array_that_no_node_makes_negative_stays_so(federation, aggregator, options, floor):
    if aggregator == "max" and "compression" in options:
        aggregator = "trimmed-mean"
    nodes, model = federation(aggregator, error_feedback=None, returns="model", **options), START**2
    for _ in range(3):
        returned = [
            {"t": np.maximum(model * RNG.normal(0.3, 0.3, model.shape), floor)} for _ in range(5)
        ]
        model = nodes.round({"t": model}, returned)["t"]
        assert model.min() > 0 if floor else model.min() >= 0


def test_one_negative_node_may_take_a_mean_below_zero_but_not_a_median(federation):
    returned = [{"w": np.zeros(500)}] * 4 + [{"w": np.full(500, -5.0)}]
    assert federation().round({"w": np.ones(500)}, returned)["w"].mean() == pytest.approx(
        -1, abs=0.05
    )
    assert federation("median").round({"w": np.ones(500)}, returned)["w"].min() == 0


def test_an_update_below_every_range_is_named(federation):
    assert "too small" in first_round(federation(), {"w": 0 * BEST}, {"w": BEST * 1e-25})


@pytest.mark.parametrize("scheme", ["generic", "analog", "non-coherent"])
@pytest.mark.parametrize("jump", [1e2, 1e6, 1e15])
def test_a_sudden_jump_beside_idle_nodes_is_followed(federation, scheme, jump):
    nodes, sizes = federation(scheme=scheme), np.array([0, 0, 0, 1, 1.0])
    nodes.aggregate(sizes[:, None] * np.ones(2000))
    sizes[-1] = jump
    assert nodes.aggregate(sizes[:, None] * np.ones(2000)).mean() == pytest.approx(
        sizes.mean(), rel=0.2
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"aggregator": "median"}, "the median cannot make up"),
        ({"aggregator": "clipped-mean"}, "the clipped-mean cannot make up"),
        ({"error_feedback": False}, "error feedback is off"),
        ({"scheme": "sumcomp"}, "the scheme sumcomp"),
        ({"channel": SimulatedChannel(0)}, "decoding errors are about"),
        ({"channel": SimulatedChannel(30, fading="rayleigh", burst_length=64)}, "were not heard"),
    ],
)
def test_errors_that_stay_in_a_running_sum_are_named(federation, options, cause):
    def warning(model, **more):
        reply = {"w": START + BEST / 10, "c": model["c"] + BEST}
        return first_round(federation(**{"error_feedback": None} | more), model, reply)

    with_sum, without = {"w": START, "c": 0 * START}, {"w": START, "c": 10 * START}
    assert re.search(
        f"errors pile up.* in 'c', .*{cause}.*exact=\\['c']", warning(with_sum, **options)
    )
    assert "pile up" not in warning(without, **options)
    assert "pile up" not in warning(with_sum, **options, exact=("c",))
    assert not warning(with_sum, channel=SimulatedChannel(10))


def test_many_arrays_of_zeros_are_no_optimisers_state(federation):
    model = {str(number): 0 * START for number in range(5)}
    reply = {name: RNG.normal(size=START.shape) for name in model}
    assert not first_round(federation("median"), model, reply)


@pytest.mark.parametrize("returns", [None, "model"])
def test_an_array_that_is_replaced_under_compression_is_named(federation, returns):
    model = {"w": np.tile(START, 3), "head": START}
    reply = {"w": model["w"] + 0.01, "head": BEST}
    options = {"compression": "low-rank:2", "returns": returns}
    assert first_round(federation(**options), model, reply).endswith(
        "sent. Give OverTheAir exact=['head']"
    )
    assert not first_round(federation(**options, exact=("head",)), model, reply)
    assert not first_round(federation(returns=returns), model, reply)
