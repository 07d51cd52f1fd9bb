"""Errors do not pile up. The expected values are the sums that the nodes keep themselves."""

import numpy as np
import pytest

from oacfl import SimulatedChannel
from oacfl.codec import feedback
from oacfl.receiver.receiver import Receiver


def accumulate(nodes, increments, chosen=lambda number: range(5)):
    """The error of the server's running sum of `increments(round, node)`, over that sum's size."""
    ours = theirs = 0
    for number in range(30):
        updates = {k: increments(number, k) for k in chosen(number)}
        zeros = {"w": 0 * next(iter(updates.values()))}
        ours = (
            ours + len(updates) * nodes.round(zeros, {k: {"w": u} for k, u in updates.items()})["w"]
        )
        theirs = theirs + sum(updates.values())
    return np.std(ours - theirs) / np.std(theirs)


RNG = np.random.default_rng(0)
GAUSSIAN, HEAVY = RNG.normal(size=(5, 600)), RNG.standard_t(2, size=(5, 600))


@pytest.mark.parametrize(
    ("levels", "targets", "decay", "most"),
    [
        (8, GAUSSIAN, 0.5, 1e-4),
        (8, GAUSSIAN, 1e-3, 1e-4),
        (8, HEAVY, 0.6, 1e-3),
        (4, GAUSSIAN, 0.5, 0.01),
        (2, HEAVY, 0.6, 0.05),
    ],
)
def test_nothing_is_dropped_when_the_updates_die_away(federation, levels, targets, decay, most):
    def increments(number, node):
        return targets[node] * decay**number

    assert accumulate(federation(levels=levels, error_feedback=None), increments) < most
    assert accumulate(federation(levels=levels), increments) > 0.1


def test_nothing_is_dropped_when_nodes_sit_out(federation):
    def increments(number, node):
        return GAUSSIAN[node] * (1 if number < 3 else 0.1 * 0.95**number)

    def chosen(number):
        return [(2 * number + k) % 5 for k in (0, 1)]

    assert accumulate(federation(error_feedback=None, population=5), increments, chosen) < 0.02


def test_a_node_that_returns_does_not_shake_a_model_that_has_settled(federation):
    nodes, model, errors = federation(error_feedback=None), np.zeros(600), []
    for number in range(30):
        present = range(4 if 0 < number < 25 else 5)
        reply = {"w": model + 0.4 * (GAUSSIAN[0] - model)}
        model = nodes.round({"w": model}, dict.fromkeys(present, reply))["w"]
        errors.append(np.std(model - GAUSSIAN[0]))
    assert errors[24] < 1e-4
    assert (np.diff(errors[24:]) < 0).all()


@pytest.mark.parametrize(("rate", "sample", "most"), [(0.2, 1, 0.004), (0.6, 2, 0.05)])
def test_a_sketchs_stale_residual_does_not_overshoot(federation, rate, sample, most):
    nodes, rng = federation(compression="low-rank:8", population=5), np.random.default_rng(3)
    target, model = rng.normal(size=(96, 48)), np.zeros((96, 48))
    for _ in range(round(20 / rate)):
        reply = {"w": model + rate * (target - model)}
        model = nodes.round(
            {"w": model}, dict.fromkeys(rng.permutation(5)[:sample].tolist(), reply)
        )["w"]
    assert np.std(model - target) < most


def test_an_entry_that_is_left_alone_keeps_its_value_and_its_residual(federation):
    nodes, half, total = federation(error_feedback=None), np.arange(600) < 300, 0
    for number in range(12):
        scale = 1 if number < 2 else 0.01 * (half if number < 5 else 1)
        total = total + (got := nodes.aggregate(GAUSSIAN * scale))
        assert got[~half].any() == (not 2 <= number < 5)
    assert np.std(total - GAUSSIAN.mean(0) * (2.07 + 0.03 * half)) < 0.005


def test_a_running_sum_of_rates_neither_falls_nor_drifts(federation):
    nodes, rates = federation(error_feedback=None, returns="update"), GAUSSIAN**4
    sums = [nodes.aggregate(rates) for _ in range(60)]
    assert np.min(sums) >= 0
    step = max(report.ranges["w"] for report in nodes.reports) / 3
    small = rates.max(axis=0) < step
    assert abs(np.sum(sums, axis=0) - 60 * rates.mean(0))[small].max() < step


def test_a_large_residual_takes_half_the_memory_and_loses_little():
    values = np.random.default_rng(0).standard_t(2, 300_001).astype(np.float32)
    stored = feedback.compact(values.copy())
    assert 2 * stored.nbytes == values.nbytes
    np.testing.assert_allclose(feedback.expanded(stored), values, rtol=2**-8)
    assert abs(np.mean(feedback.expanded(stored) / values - 1)) < 2e-5


def test_a_diverged_round_leaves_no_residual(federation):
    nodes = federation(error_feedback=None)
    for size in (3e38, 3e38, 1):
        got = nodes.aggregate(np.full((3, 600), size, np.float32))
    assert got.mean() == pytest.approx(1, rel=0.02)


def round_errors(nodes, sizes, examples):
    """The RMS error of each round's weighted mean of new Gaussian updates, over their size."""
    rng, errors = np.random.default_rng(4), []
    for size in sizes:
        updates = size * rng.normal(size=(len(examples), 4000))
        got = nodes.aggregate(updates, examples)
        errors.append(np.std(got - np.average(updates, 0, examples)) / size)
    return np.array(errors)


@pytest.mark.parametrize(("fall", "most"), [(1, 1.2), (0.85, 1.5)])
def test_feedback_adds_little_noise_where_most_nodes_are_light(federation, fall, most):
    """With a new dither in each round, these ratios reach 1.8 and 2."""
    sizes, examples = fall ** np.arange(6), [30] + [1] * 12
    plain = round_errors(federation(), sizes, examples)
    assert (round_errors(federation(error_feedback=None), sizes, examples) < most * plain).all()


@pytest.mark.parametrize("factor", [0.4, 0.55, 1.3, 1.8])
def test_a_new_range_does_not_bias_a_round(federation, factor):
    nodes, first = federation(error_feedback=None), np.arange(80_000) < 40_000
    for size in (1, 1, factor, factor, factor):
        got = nodes.aggregate(np.array([-0.1 * first, size * ~first]))
        assert 2 * got[first].mean() == pytest.approx(-0.1, abs=0.01)


def test_a_running_sum_gets_all_of_a_stale_residual(federation):
    """Its updates die away too soon for instalments."""

    def error(is_summed):
        nodes, total = federation(error_feedback=None, returns="update"), 0
        for number in range(16):
            updates = {k: GAUSSIAN[k] * 0.3**number for k in (number % 2, 2)}
            nodes.kept = {k: {600: [u]} for k, u in updates.items() if is_summed}
            got = nodes.round({"w": np.zeros(600)}, {k: {"w": u} for k, u in updates.items()})
            total = total + 2 * got["w"] - sum(updates.values())
        return np.std(total)

    assert error(is_summed=True) < 0.01 < 0.05 < error(is_summed=False)


def test_running_sums_get_fewer_decoding_errors_than_screening_alone_gives(federation):
    def report(is_summed):
        channel = SimulatedChannel(10, "measured", seed=5)
        nodes = federation(channel=channel, error_feedback=None, may_screen=is_summed)
        nodes.receiver, values = Receiver(screen=True), RNG.normal(size=(6, 2, 600, 500))
        zeros = dict.fromkeys("wc", 0 * values[0, 0])
        nodes.round(zeros, [dict(zip("wc", own, strict=True)) for own in values])
        return nodes.reports[0]

    strict, plain = report(is_summed=True), report(is_summed=False)
    assert 5 * strict.errors < plain.errors
    assert strict.channel_uses < 1.1 * plain.channel_uses
