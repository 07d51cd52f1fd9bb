import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from oacfl.codec.votes import Ladder, clipping_threshold
from oacfl.core import quantiser


def ballots(ladder, thresholds):
    symbols = np.array([ladder.vote(threshold) for threshold in thresholds])
    return (symbols[..., None] == np.arange(ladder.levels)).sum(0)


def test_the_threshold_for_gaussian_entries():
    update = np.random.default_rng(0).normal(size=400_000).astype(np.float32) * 1e-30
    expected = 1.35 * 15**0.25  # the sixth moment is 15
    assert clipping_threshold(update, 7) == pytest.approx(expected * 1e-30, rel=0.02, abs=0)


@given(st.floats(0, 3), st.integers(1, 2000))
def test_clipping_shortens_no_update_by_more_than_the_stated_share(exponent, large):
    update = np.concatenate([np.full(large, 10**exponent), np.ones(20_000)])
    limit = clipping_threshold(update, 7)
    assert update.clip(-limit, limit) @ update / (update @ update) > 0.975


@given(
    st.lists(st.floats(-19, 13) | st.floats(13, 20) | st.floats(19, 308), min_size=1, max_size=12),
    st.integers(0, 5),
    st.integers(2, 8),
    st.sampled_from([1, 5, 1000]),
)
@example([15], 1, 2, 1000)
@example([0, 18.9], 1, 3, 1)
@example([-14, -8, -3, 2, 8, 13, 18.9, 308], 1, 8, 1)
def test_the_vote_gives_the_rungs_of_the_largest_and_the_median(exponents, idle, levels, size):
    thresholds = np.sort(10.0 ** np.array(exponents))
    nodes = len(thresholds) + idle
    ladder = Ladder.for_stream(size, 0.0, levels, nodes)
    tally = ladder.tally(ballots(ladder, [*thresholds, *[0] * idle]), len(thresholds), nodes)
    rung = 2 ** (127 / (ladder.rungs - 1)) * 1.000001
    coarse = 2 if size == 1000 else 16  # the near ladder reaches down to a sixteenth
    for got, true in (
        (tally.largest, thresholds[-1]),
        (tally.median, thresholds[len(exponents) // 2]),
    ):
        if true > 2**63:
            assert got == math.inf
        else:
            assert 0.999999 <= got / true <= (rung if true <= 1e13 else coarse)
    # Few levels, or a node beyond the ladder, may leave too few cells that must be empty.
    assert tally.noise == 0 or levels < 8 or tally.largest == math.inf


@pytest.mark.parametrize("levels", [2, 3, 8])
@pytest.mark.parametrize("limit", [0.0, 2.0**61, 2.0**63])
def test_the_largest_range_is_told_from_all_beyond_it(levels, limit):
    ladder = Ladder.for_stream(1, limit, levels, 2)
    last, beyond = (ballots(ladder, [0, top]) for top in (2.0**63, math.nextafter(2.0**63, 1e300)))
    assert 0.999999 <= ladder.tally(last, 1, 2).largest / 2**63 < 1.2
    assert ladder.tally(beyond, 1, 2).largest == math.inf


@pytest.mark.parametrize("levels", [2, 3, 8])
@pytest.mark.parametrize(("limit", "huge"), [(0.0, 1e15), (0.0, 1e18), (2.0**63, math.inf)])
def test_stray_counts_do_not_hide_a_huge_threshold(levels, limit, huge):
    ladder, rng = Ladder.for_stream(1000, limit, levels, 3), np.random.default_rng(0)
    for _ in range(10):
        counts = ballots(ladder, [0, 1, huge])
        counts += rng.random(counts.shape) < 0.05
        assert huge <= ladder.tally(counts, 2, 3).largest <= 8 * huge


@pytest.mark.parametrize(
    "link", [{"levels": 2}, {"levels": 3}, {"levels": 8}, {"scheme": "sumcomp"}], ids=str
)
@pytest.mark.parametrize("size", [2e13, 1e15, 9e18, 2e19, 3e38, 1e300])
def test_a_huge_update_is_carried_up_to_the_largest_range_and_then_warned_of(
    federation, link, size
):
    nodes = federation(**link)
    updates = np.array([0, 0.01, size], np.float32 if size < 1e39 else np.float64)
    got = nodes.aggregate(updates[:, None].repeat(4000, axis=1))
    if size < 2**63:
        assert got.mean() == pytest.approx(size / 3, rel=0.15)
    assert ("no fitting range" in str(nodes.reports[-1].warnings)) == (size > 2**63)


def test_thresholds_off_the_near_ladder_are_told_from_those_on_it():
    ladder = Ladder.for_stream(1000, 1.0, 8, 3)
    assert ladder.tally(ballots(ladder, [1e-3, 1e-3, 9]), 3, 3).largest == math.inf
    assert ladder.tally(ballots(ladder, [1e-3, 1e-3, 9]), 3, 3).median == 0


def test_stray_counts_do_not_move_the_vote():
    ladder, rng = Ladder.for_stream(1000, 1.0, 8, 100), np.random.default_rng(0)
    for _ in range(50):
        counts = ballots(ladder, [0.5] * 99 + [1.5])
        counts += rng.random(counts.shape) < 0.2
        tally = ladder.tally(counts, 100, 100)
        assert tally.largest == pytest.approx(1.5, rel=0.25)
        assert tally.median == pytest.approx(0.5, rel=0.05)
    counts[3] = 0
    assert ladder.tally(counts, 100, 100).median is None


def test_spread_offsets_halve_the_rounding_noise_of_a_sum():
    values = np.random.default_rng(0).uniform(-1, 1, (10, 50_000))
    rounded = [
        quantiser.quantise(row, 1, 3, np.random.default_rng(1), node / 10) - 1.0
        for node, row in enumerate(values)
    ]
    # Independent roundings have a variance of 1/6 each; opposed ones leave about 1/12.
    assert np.var(np.sum(rounded - values, axis=0)) == pytest.approx(11 / 12, rel=0.05)
