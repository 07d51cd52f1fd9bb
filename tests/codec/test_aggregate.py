"""The aggregate against NumPy's, at the default 8 levels."""

import numpy as np
import pytest

from oacfl import Function, SimulatedChannel

SIZE = 20_000


def gaussian(nodes, seed=0, size=SIZE):
    """Updates of unit variance, half of which is common to all nodes."""
    rng = np.random.default_rng(seed)
    return ((rng.normal(size=size) + rng.normal(size=(nodes, size))) / 2**0.5).astype(np.float32)


def slope_and_error(got, expected):
    return got @ expected / (expected @ expected), np.linalg.norm(got - expected) / np.linalg.norm(
        expected
    )


ZIPF = 1000 / np.arange(1, 11) ** 1.5


@pytest.mark.parametrize(
    ("examples", "scales", "most"),
    [
        ([10] * 10, [1] * 10, 0.19),
        ([100] + [10] * 9, [1] * 10, 0.6),
        ([1000] + [10] * 9, [1] * 10, 0.6),
        (list(ZIPF), ZIPF, 0.6),
        ([10] * 10, [100] + [1] * 9, 0.6),
        ([1000] + [10] * 9, [0.01] + [1] * 9, 0.19),
    ],
)
def test_the_mean_is_fedavgs(federation, examples, scales, most):
    nodes = federation(channel=SimulatedChannel(10, "measured"))
    for number in range(3):
        updates = gaussian(10, number) * np.float32(scales)[:, None]
        expected = np.average(updates, axis=0, weights=examples)
        slope, error = slope_and_error(nodes.aggregate(updates, examples), expected)
        assert abs(slope - 1) < 0.03
        assert error < most
    assert [report.exchanges for report in nodes.reports] == [2, 1, 1]
    assert not any(report.warnings for report in nodes.reports)


def test_the_mean_of_heavy_tailed_updates_is_not_shortened(federation):
    updates = np.random.default_rng(0).standard_t(3, SIZE) + 0.1 * gaussian(10)
    assert slope_and_error(federation().aggregate(updates), updates.mean(0))[0] > 0.97


@pytest.mark.parametrize("heavy", [1, 30])
def test_the_range_is_steady_with_a_hundred_nodes_at_0_db(federation, heavy):
    nodes = federation(channel=SimulatedChannel(0, "measured"))
    for number in range(12):
        nodes.aggregate(gaussian(100, number, 1000), [10 * heavy] + [10] * 99)
    ranges = [report.ranges["w"] for report in nodes.reports]
    assert 2.2 < min(ranges) <= max(ranges) < 4.5  # Gaussian entries want 2.7 deviations
    assert sum(report.exchanges for report in nodes.reports) <= 14


@pytest.mark.parametrize(
    ("count", "channel", "options"),
    [
        (100, SimulatedChannel(0, "measured"), {"levels": 4, "digits": 2}),
        (100, SimulatedChannel(0, "measured"), {"levels": 2}),
        (100, SimulatedChannel(0, "measured"), {"scheme": "analog"}),
        (10, SimulatedChannel(-10, "measured"), {"scheme": "analog"}),
        (10, SimulatedChannel(20, "measured", adc_limit=8), {"levels": 4, "digits": 2}),
    ],
)
def test_no_link_makes_the_range_run_away(federation, count, channel, options):
    nodes = federation(channel=channel, **options)
    for number in range(5):
        updates = gaussian(count, number, 500)
        assert slope_and_error(nodes.aggregate(updates), updates.mean(0))[1] < 0.6


def test_noise_in_the_vote_costs_an_analog_link_little_of_its_power(federation):
    # The range should be 8 times the strongest RMS value, rounded up to the next rung of 9 %.
    excess = []
    for seed in range(1000, 1030):
        nodes = federation(channel=SimulatedChannel(-10, "measured", seed), scheme="analog")
        for number in range(4):
            nodes.aggregate(updates := gaussian(10, number, 500))
        excess.append(nodes.reports[-1].ranges["w"] / (8 * updates.std(axis=1).max()))
    assert 1 < np.mean(excess) < 1.09


@pytest.mark.parametrize("factor", [1e-4, 0.1, 0.3, 2, 50])
@pytest.mark.parametrize("aggregator", ["mean", "median"])
def test_a_change_of_the_learning_rate_is_followed_at_once(federation, aggregator, factor):
    nodes, updates = federation(aggregator), gaussian(9)
    expected = getattr(np, aggregator)(updates, axis=0)
    usual = slope_and_error(nodes.aggregate(updates), expected)[1]
    slope, error = slope_and_error(nodes.aggregate(updates * factor) / factor, expected)
    assert abs(slope - 1) < 0.03
    assert error < 1.2 * usual


def test_constant_updates_that_grow_a_little_are_not_clipped(federation):
    nodes = federation()
    for size in (1, 1.3, 1.7):
        assert nodes.aggregate(np.full((5, 2000), size)).mean() == pytest.approx(size, rel=0.01)


def test_the_median_of_small_entries_is_not_rounded_away(federation):
    updates = 0.05 * gaussian(9)
    updates[:, :200] = 3
    got, expected = federation("median").aggregate(updates), np.median(updates, axis=0)
    assert slope_and_error(got[200:], expected[200:])[0] == pytest.approx(1, abs=0.1)


def test_the_range_recovers_in_the_round_that_switches_to_the_median(federation):
    nodes, updates = federation(), gaussian(10)
    updates[:2] *= -2.5
    assert nodes.aggregate(updates) is not None
    nodes.aggregator = "median"
    nodes.aggregate(updates)
    before, after = nodes.reports
    assert before.ranges["w"] > 6 > 3 > after.ranges["w"]
    assert after.channel_uses < 8.1 * SIZE  # only the votes were sent twice


def test_the_clipped_mean_bounds_a_large_node_and_says_so(federation):
    nodes, updates = federation("clipped-mean"), gaussian(10)
    updates[0] *= 100
    bounded = updates.clip(-2.7, 2.7).mean(0)
    assert slope_and_error(nodes.aggregate(updates), bounded)[1] < 0.2
    (warning,) = nodes.reports[0].warnings
    assert "clipping" in warning
    assert "use the aggregator mean" in warning


@pytest.mark.parametrize(
    ("channel", "options", "spoilt"),
    [
        (SimulatedChannel(-20), {}, True),
        (SimulatedChannel(-15), {"levels": 7}, True),
        (SimulatedChannel(-15), {"aggregator": "median"}, True),
        (SimulatedChannel(-15), {"scheme": "analog"}, True),
        (SimulatedChannel(30, adc_limit=0.5), {}, True),
        (SimulatedChannel(0, "measured"), {}, False),
        (SimulatedChannel(10, "measured"), {"levels": 4, "digits": 2}, False),
    ],
)
def test_noise_that_spoils_the_aggregate_is_reported(federation, channel, options, spoilt):
    nodes, updates = federation(channel=channel, **options), gaussian(10)
    error = slope_and_error(nodes.aggregate(updates), updates.mean(0))[1]
    assert (error > 0.5) == spoilt
    assert any("Raise the SNR" in warning for warning in nodes.reports[0].warnings) == spoilt


@pytest.mark.parametrize("aggregator", ["mean", "sum", "median", "trimmed-mean", "majority"])
@pytest.mark.parametrize("levels", [3, 4, 8])
def test_entries_that_nobody_changed_stay_bit_identical(federation, aggregator, levels):
    weights = np.random.default_rng(1).normal(size=SIZE).astype(np.float32)
    weights[::7] *= 0  # pruning leaves zeros of both signs
    touched = np.arange(SIZE) % 10 == 3
    returned = [{"w": np.where(touched, weights + update, weights)} for update in gaussian(5)]
    new = federation(aggregator, levels=levels).round({"w": weights}, returned, [1, 2, 3, 4, 500])
    assert new["w"][~touched].tobytes() == weights[~touched].tobytes()
    assert (new["w"] != weights)[touched].mean() > 0.2


def test_tied_arrays_stay_equal_in_any_noise_and_are_sent_once(federation):
    nodes = federation(channel=SimulatedChannel(-3, "measured"))
    model = dict.fromkeys(("embedding", "head"), np.zeros(SIZE, np.float32))
    for _ in range(2):
        model = nodes.round(model, [{n: a + u for n, a in model.items()} for u in gaussian(5)])
        np.testing.assert_array_equal(model["embedding"], model["head"])
    assert nodes.reports[1].channel_uses < 8.1 * SIZE
    untied = [{"embedding": model["head"] + u, "head": model["head"] - u} for u in gaussian(5)]
    new = nodes.round(model, untied)
    assert slope_and_error(new["head"] - model["head"], -gaussian(5).mean(0))[0] > 0.8


@pytest.mark.parametrize("aggregator", ["mean", "median"])
def test_an_array_that_few_nodes_return_is_aggregated_over_those(federation, aggregator):
    model, updates = dict.fromkeys("ab", np.zeros(SIZE)), gaussian(9)
    returned = [{"a": u, "b": 2 * u} if k < 3 else {"a": u} for k, u in enumerate(updates)]
    new = federation(aggregator, partial=True).round(model, returned)
    slope, error = slope_and_error(new["b"], 2 * getattr(np, aggregator)(updates[:3], axis=0))
    assert abs(slope - 1) < 0.03
    assert error < 0.5


def test_many_tiny_arrays_cost_little_more_than_their_entries(federation):
    nodes, rng = federation(channel=SimulatedChannel(10, "measured")), np.random.default_rng(0)
    model = {str(index): np.zeros(4) for index in range(200)}
    for _ in range(3):
        updates = gaussian(10, rng, 800).reshape(10, 200, 4)
        new = nodes.round(
            model, [dict(zip(model, own + list(model.values()), strict=True)) for own in updates]
        )
        moved, model = np.ravel([new[name] - model[name] for name in model]), new
        slope, error = slope_and_error(moved, updates.mean(0).ravel())
        assert abs(slope - 1) < 0.03
        assert error < 0.25
    first, *later = [report.channel_uses / 800 for report in nodes.reports]
    assert first < 138
    assert max(later) < 20


@pytest.mark.parametrize("aggregator", ["mean", "clipped-mean"])
@pytest.mark.parametrize("count", [14, 25, 10_000])
def test_a_node_that_changes_its_count_costs_no_airtime(federation, aggregator, count):
    nodes, updates = federation(aggregator), gaussian(5, size=5000)
    for number in range(8):
        examples = [count if number % 2 else 10] + [10] * 4
        expected = np.average(updates, axis=0, weights=examples)
        assert slope_and_error(nodes.aggregate(updates, examples), expected)[0] > 0.95
    assert max(report.channel_uses for report in nodes.reports[1:]) < 8.1 * 5000


def test_a_node_with_erratic_updates_soon_costs_no_airtime(federation):
    nodes = federation()
    for number in range(20):
        updates = gaussian(5, size=5000)
        updates[0] *= 100 ** (number % 2)
        nodes.aggregate(updates)
    assert sum(report.channel_uses > 12 * 5000 for report in nodes.reports) <= 2


def test_sampled_nodes_of_unequal_size_are_seldom_asked_twice(federation):
    nodes, rng = federation(population=100), np.random.default_rng(0)
    examples, scales = list(rng.integers(300, 900, 100)), rng.uniform(0.7, 1.3, 100)
    model = {"w": np.zeros(2000), "b": np.zeros(10)}
    for _ in range(41):
        chosen = rng.permutation(100)[:10].tolist()
        updates = gaussian(10, rng, 2010) * scales[chosen, None]
        returned = {k: {"w": u[10:], "b": u[:10]} for k, u in zip(chosen, updates, strict=True)}
        nodes.round(model, returned, examples)
    assert sum(report.exchanges > 1 for report in nodes.reports[1:]) <= 1


@pytest.mark.parametrize(
    ("power", "loud"),
    [
        ({"transmit-power-db": 10.0}, 2),
        ({"transmit-power-db": 16.0}, 1),
        ({"transmit-power-db": 16.0, "transmit-power-on": "votes"}, 1),
    ],
)
def test_loud_nodes_are_named_and_reach_neither_median_nor_range(federation, power, loud):
    configs = dict.fromkeys(range(loud), power)
    nodes = federation("median", SimulatedChannel(10, "measured"), node_configs=configs)
    updates = gaussian(10, size=5000)
    updates[:loud] *= -10
    for _ in range(2):
        got = nodes.aggregate(updates)
        assert sorted(nodes.reports[-1].left_out) == list(range(loud))
        assert slope_and_error(got, np.median(updates[loud:], axis=0))[0] > 0.95
        assert nodes.reports[-1].ranges["w"] < 3.5


def test_a_node_that_stays_loud_is_seldom_searched_for_and_may_come_back(federation):
    configs = {0: {"transmit-power-db": 12.0}}
    nodes = federation("median", SimulatedChannel(10, "measured"), node_configs=configs)
    for number in range(1, 21):
        if number == 15:
            configs.clear()
        nodes.aggregate(gaussian(6, number, 5000))
    searched = [report.round for report in nodes.reports if report.channel_uses > 9 * 5000]
    assert searched == [1, 2, 5, 10]  # it sits out 0, 2, 4 and 8 rounds
    assert [report.nodes for report in nodes.reports] == [5] * 18 + [6] * 2


@pytest.mark.parametrize(
    "options",
    [{"scheme": "analog"}, {"scheme": "sumcomp"}, {"scheme": "non-coherent"}, {"group_size": 4}],
)
def test_every_link_gives_the_weighted_mean(federation, options):
    nodes = federation(channel=SimulatedChannel(20, "measured"), **options)
    updates, examples = gaussian(10), [30] + [10] * 9
    for _ in range(2):
        got = nodes.aggregate(updates, examples)
        slope, error = slope_and_error(got, np.average(updates, axis=0, weights=examples))
        assert abs(slope - 1) < 0.06
        assert error < {"non-coherent": 1, "sumcomp": 0.7}.get(options.get("scheme"), 0.4)


def test_a_function_of_your_own_gets_counts_that_do_not_overflow(federation):
    per_cent = Function.from_histogram(lambda histograms, _: (100 * histograms).sum(axis=1) / 20)
    got = federation(per_cent).aggregate(np.ones((20, 50), np.float32))
    np.testing.assert_array_equal(got, 100)


@pytest.mark.parametrize("levels", [2, 3, 8])
@pytest.mark.parametrize("size", [1e15, 1e18])
def test_a_diverged_node_beside_an_idle_one_is_carried_or_reported(federation, levels, size):
    nodes = federation(levels=levels)
    got = nodes.aggregate(np.float32([0, 0.01, size])[:, None].repeat(1000, axis=1))
    assert got.mean() == pytest.approx(size / 3, rel=0.15) or nodes.reports[-1].warnings
