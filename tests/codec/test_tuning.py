"""Each tuned constant of the codec, from both sides: what goes wrong if it is larger or smaller."""

import math

import numpy as np
import pytest

from oacfl import SimulatedChannel
from oacfl.codec.account import Account
from oacfl.codec.backlog import Backlog
from oacfl.codec.copies import share_copies
from oacfl.codec.feedback import Residual, ahead_of_clipping
from oacfl.codec.plan import Stream
from oacfl.codec.ranges import Ranges, fits, limit_for, next_limit
from oacfl.codec.rules import rule_for
from oacfl.core.functions import as_function

RNG = np.random.default_rng(7)
UPDATE, MEAN = RNG.normal(size=20_000), rule_for(as_function("mean"))
THIN = RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 100))


def slope(got, expected):
    return np.vdot(got, expected) / np.vdot(expected, expected)


def after_a_change(nodes, update, factor):
    """The exchanges of the round in which steady updates change by `factor`, and its slope."""
    for size in (1, 1, 1, factor):
        got = nodes.aggregate([size * update] * 5)
    return nodes.reports[-1].exchanges, slope(got, factor * update)


def descend(nodes, target, rate, rounds, present=lambda: range(5)):
    """The distance that is left to the target, as a share of the first."""
    model = 0 * target
    for _ in range(rounds):
        reply = {"w": model + rate * (target - model)}
        model = nodes.round({"w": model}, dict.fromkeys(present(), reply))["w"]
    return np.std(model - target) / np.std(target)


@pytest.mark.parametrize(("factor", "exchanges"), [(0.28, 2), (0.45, 1), (1.4, 1), (2, 2)])
def test_an_array_is_sent_again_only_where_its_range_would_harm(federation, factor, exchanges):
    sent, kept = after_a_change(federation(), UPDATE, factor)
    assert sent == exchanges
    assert kept > 0.93


@pytest.mark.parametrize(("factor", "exchanges"), [(2.1, 1), (3.6, 2)])
def test_a_few_large_entries_are_clipped_only_so_far(federation, factor, exchanges):
    update = RNG.standard_t(5, size=12) * [3, *[1] * 11]
    assert after_a_change(federation("median"), update, factor)[0] == exchanges


@pytest.mark.parametrize(
    ("threshold", "is_fit"), [(0.2, False), (0.3, True), (3, True), (5, False)]
)
def test_a_sketch_has_more_slack(threshold, is_fit):
    assert fits(Stream("w", "A", 5000, 1.0), threshold, np.ones(7) / 7, MEAN, False) == is_fit


@pytest.mark.parametrize(("threshold", "is_fit"), [(1.05, True), (1.15, False)])
def test_whole_numbers_allow_for_the_votes_rounding_and_no_more(threshold, is_fit):
    assert fits(Stream("n", "", 9, 30.0), 30 * threshold, np.ones(7) / 7, MEAN, True) == is_fit
    assert (limit_for(3 * threshold, Stream("n", "", 9), 7, True) == 3) == is_fit


@pytest.mark.parametrize("factor", np.arange(1.15, 2.3, 0.05))
def test_the_estimate_of_clipping_is_close_to_the_true_loss(factor):
    """For Gaussian entries that are clipped at c deviations, the slope is erf(c / sqrt 2)."""
    loss = 1 - math.erf(2.7 / factor / math.sqrt(2))
    steps = np.floor(3 * (UPDATE * factor / 2.7).clip(-1, 1) + 3 + RNG.random(len(UPDATE)))
    usage = np.bincount(steps.astype(int), minlength=7) / len(UPDATE)
    is_fit = fits(Stream("w", "", 10**6, 1.0), factor, usage, MEAN, False)
    assert is_fit if loss < 0.045 else not is_fit or loss < 0.085


def test_a_range_keeps_a_margin_rises_at_once_and_falls_slowly():
    assert 1.02 < limit_for(1.0, Stream("w", "", 10**8), 7, False, ahead=True) < 1.05
    assert next_limit(2.0, 1.0, False) == 2
    assert 0.85 < next_limit(0.8, 1.0, False) < 0.95
    assert 0.11 < next_limit(0.1, 1.0, False) < 0.14


@pytest.mark.parametrize(
    ("node", "count", "hold"),
    [(0, 12, True), (0, 15, False), (1, 22, True), (1, 30, False), (0, 5, True), (0, 3, False)],
)
def test_a_newcomers_example_count_may_be_further_off(node, count, hold):
    assert Ranges(examples={0: 10}).weights_hold(10, {node: count}) == hold


@pytest.mark.parametrize(
    ("misfits", "number", "careful"),
    [([3], 4, False), ([3, 11], 19, True), ([3, 11], 24, False), ([3, 16], 17, False)],
)
def test_two_wasted_rounds_make_the_server_careful_for_a_while(misfits, number, careful):
    assert Ranges(covers_all=True, misfits=misfits).should_vote_first(number, MEAN) == careful


@pytest.mark.parametrize(("idle", "exchanges"), [(1500, 1), (3500, 2)])
def test_an_array_that_has_stopped_is_worth_an_exchange_only_if_large(federation, idle, exchanges):
    nodes, model = federation(), {"a": np.zeros(idle), "b": np.zeros(10_000 - idle)}
    for size in (1, 1, 0):
        nodes.round(model, [{"a": size * UPDATE[:idle], "b": UPDATE[idle:10_000]}] * 3)
    assert nodes.reports[-1].exchanges == exchanges


@pytest.mark.parametrize(("limit", "kept"), [(0.6, False), (0.8, True), (1.05, True), (1.2, False)])
def test_a_dither_lasts_through_the_usual_changes_of_a_range(limit, kept):
    assert Residual(UPDATE, 1, 1, 1.0).has_steps_like(limit) == kept


@pytest.mark.parametrize("limit", [0.9, 1.5, 3])
def test_raised_values_keep_their_slope_through_clipping(limit):
    assert slope(ahead_of_clipping(UPDATE, limit, 50).clip(-limit, limit), UPDATE) == pytest.approx(
        1, abs=0.03 if limit > 1 else 0.35
    )
    np.testing.assert_allclose(ahead_of_clipping(UPDATE, 0.1, most=2), 2 * UPDATE)


@pytest.mark.parametrize(("count", "is_whole"), [(3, False), (5, True), (10, True)])
def test_a_coarse_sketch_takes_the_whole_step_where_errors_cancel(federation, count, is_whole):
    def first_step(levels):
        nodes = federation(levels=levels, compression="low-rank:8", returns="model")
        return slope(nodes.aggregate([THIN] * count), THIN)

    share = first_step(2) / first_step(64)
    assert 0.9 < share < 1.1 if is_whole else 0.35 < share < 0.7


@pytest.mark.parametrize(
    ("aggregator", "count", "rate", "most"),
    [
        ("mean", 5, 0.3, 0.01),
        ("mean", 2, 0.3, 0.1),
        ("median", 5, 0.3, 0.12),
        ("median", 5, 0.05, 0.15),
    ],
)
def test_two_levels_reach_an_optimum(federation, aggregator, count, rate, most):
    """A wider range or a longer backlog diverges at the high rate, and a narrower one crawls."""
    nodes = federation(aggregator, levels=2, compression="low-rank:13", returns="model")
    assert descend(nodes, THIN, rate, 70, lambda: range(count)) < most


@pytest.mark.parametrize(
    ("aggregator", "count", "rate"),
    [("mean", 3, 0.5), ("mean", 10, 0.8), ("mean", 6, 1.0), ("median", 5, 0.5)],
)
def test_long_steps_cut_the_backlog_and_converge(federation, aggregator, count, rate):
    nodes = federation(aggregator, levels=2, compression="low-rank:13", returns="model")
    assert descend(nodes, THIN, rate, 220, lambda: range(count)) < 0.02


def test_a_backlog_is_cut_by_steady_growth_alone_and_recovers():
    def limit(*sizes):
        backlog = Backlog()
        for size in sizes:
            backlog = backlog.after(size, most=4.0)
        return backlog.cut or 4.0

    assert limit(5, 0, 1, 1.1, 1.2, 1.3, 1.4, 9) == 4
    assert limit(*np.linspace(1, 2.2, 30)) == 4
    assert limit(*np.linspace(1, 9, 60) * np.tile([1, 1, 1, 0.8], 15)) == 4
    assert limit(*np.geomspace(1, 2.9, 120) * np.tile([1, 0.98], 60)) < 1
    rising = 2.0 ** np.arange(20)
    assert 0.1 < limit(*rising, *[1] * 30) < 0.5
    assert limit(*rising, *[1] * 400) == 4


def test_a_stale_residual_speeds_up_nodes_that_seldom_take_part(federation):
    """Without it 0.18 is left. Too much of it overshoots; see test_feedback.py."""
    nodes, rng = federation(compression="low-rank:8", population=20), np.random.default_rng(0)
    target = rng.normal(size=(96, 48))
    assert descend(nodes, target, 0.1, 60, lambda: rng.permutation(20)[:4].tolist()) < 0.13


def test_the_bases_move_on_to_what_they_have_not_covered(federation):
    """Whole updates would leave 0.95 ** 60 = 0.046, and bases that stay on the strongest 0.12."""
    nodes = federation(compression="low-rank:4", returns="model")
    target = np.random.default_rng(0).normal(size=(64, 64))
    assert descend(nodes, target, 0.05, 60) < 0.09


@pytest.mark.parametrize(("size", "copies"), [(10, 4), (45, 3), (90, 2), (110, None)])
def test_copies_take_a_twelfth_on_top_of_the_sketches(size, copies):
    streams = [Stream("w", "B", 1200, 1.0), Stream("b", "", size, 1.0)]
    assert share_copies(streams, 2, MEAN).get(streams[1].name) == copies


@pytest.mark.parametrize(("growth", "warns"), [(4, False), (14, True)])
def test_only_a_range_that_has_grown_far_is_named(federation, growth, warns):
    nodes, rng = federation(compression="low-rank:8", returns="model"), np.random.default_rng(0)
    for number in range(14):
        size = growth ** (max(number - 7, 0) / 6)
        nodes.aggregate(size * (THIN + 0.1 * rng.normal(size=(3, *THIN.shape))))
    assert ("updates grow" in str(nodes.reports[-1].warnings)) == warns


@pytest.mark.parametrize(
    ("snr_db", "noisy_from", "warns"), [(-1, 4, True), (-1, 8, False), (1, 1, False)]
)
def test_noise_in_a_running_sum_is_judged_in_the_first_rounds(
    federation, snr_db, noisy_from, warns
):
    nodes = federation(error_feedback=None, returns="model")
    model = {"w": THIN, "c": 0 * THIN}
    for number in range(1, noisy_from + 1):
        nodes.channel = SimulatedChannel(snr_db if number == noisy_from else math.inf)
        step = UPDATE[:100] * np.ones_like(THIN)
        model = nodes.round(model, [{name: a + step for name, a in model.items()}] * 5)
    assert ("decoding errors are about" in str(nodes.reports[-1].warnings)) == warns


@pytest.mark.parametrize(("factor", "warns"), [(1.8, False), (4, True)])
def test_clipping_is_named_where_it_takes_a_quarter_of_an_update(federation, factor, warns):
    nodes = federation("clipped-mean")
    nodes.aggregate([factor * UPDATE, *[UPDATE] * 6])
    assert ("clipping has changed" in str(nodes.reports[0].warnings)) == warns


@pytest.mark.parametrize(("calm", "expected"), [(4, 1.5), (8, 1)])
def test_the_overheads_of_the_latest_rounds_predict_the_next(calm, expected):
    account = Account()
    for overhead in [2.0] * 20 + [1.0] * calm:
        account.charge(1, 1, overhead)
    assert account.overhead == pytest.approx(expected, abs=0.1)
