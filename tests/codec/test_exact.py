"""Arrays that are not rounded, against NumPy."""

import math

import numpy as np
import pytest
from scipy import stats

from oacfl import Function, SimulatedChannel
from oacfl.codec.exact import as_patterns, matches, patterns_for

RNG = np.random.default_rng(0)
MODEL = {"w": RNG.normal(size=(60, 50)).astype(np.float32), "v": np.ones(40, np.float32)}
VALUES = (RNG.normal(size=(5, 40)) * np.logspace(-6, 3, 40)).astype(np.float32)
EXAMPLES = [1, 2, 3, 4, 50]


def replies(**more):
    steps = np.random.default_rng(1).normal(size=(5, 60, 50)).astype(np.float32) / 100
    return [{"w": MODEL["w"] + steps[k]} | {n: a[k] for n, a in more.items()} for k in range(5)]


@pytest.mark.parametrize(
    ("aggregator", "expected"),
    [
        ("mean", np.average(VALUES.astype(float), 0, EXAMPLES)),
        ("median", np.median(VALUES, 0)),
        ("trimmed-mean", stats.trim_mean(VALUES.astype(float), 0.2)),
        ("quantile:0.75", np.sort(VALUES, 0)[3]),
        ("max", VALUES.max(0)),
        ("mode", VALUES.min(0)),
        ("sum", 1 + (VALUES.astype(float) - 1).sum(0)),
        ("majority:0.5", 1 + 0.5 * np.sign(np.median(VALUES, 0) - 1)),
        (Function.from_values(lambda v: v[1]), np.sort(VALUES, 0)[1]),
        (Function.from_histogram(lambda h, a: np.full(len(h), a[-1])), VALUES.max(0)),
    ],
)
def test_a_named_array_is_not_rounded_in_any_noise(federation, aggregator, expected):
    nodes = federation(aggregator, SimulatedChannel(-5), exact=("v",), returns="model")
    got = nodes.round(MODEL, replies(v=VALUES), EXAMPLES)["v"]
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.parametrize(("snr_db", "capacity"), [(20, math.log2(101)), (math.inf, math.log2(11))])
def test_the_uploads_count_as_airtime(federation, snr_db, capacity):
    nodes = federation(channel=SimulatedChannel(snr_db), exact=("[uv]",))
    for _ in range(2):
        nodes.round(MODEL, replies(v=VALUES))
    report = nodes.reports[1]
    assert (report.exact, report.exchanges) == (["v"], 1)
    assert report.exact_uses == pytest.approx(5 * 40 * 32 / capacity, abs=1)
    assert report.channel_uses == report.exact_uses + 8 * (16 + 3000)
    assert report.metrics()["oac-exact-uses"] == report.exact_uses


def test_an_exact_mean_of_counts_is_not_rounded_but_a_counter_stays_whole(federation):
    model = {"counts": np.array([10, 20]), "steps": np.array(7)}
    returned = [{"counts": model["counts"] + k, "steps": model["steps"] + 3} for k in (0, 1)]
    new = federation(exact=("*",)).round(model, returned)
    assert new["counts"].tolist() == [10.5, 20.5]
    assert (new["steps"], new["steps"].dtype) == (10, np.int64)


def test_an_exact_clipped_mean_still_bounds_an_attacker(federation):
    values = np.ones((5, 40), np.float32) * np.float32([[2], [2], [2], [2], [1e9]])
    new = federation("clipped-mean", exact=("v",)).round(MODEL, replies(v=values))
    np.testing.assert_allclose(new["v"], 2)


@pytest.mark.parametrize("compression", [None, "low-rank:4"])
@pytest.mark.parametrize("aggregator", ["mean", "median", "majority:0.01"])
@pytest.mark.parametrize("name", ["w", "head"])
def test_a_new_array_arrives_in_its_first_round(federation, name, aggregator, compression):
    nodes, new = federation(aggregator, compression=compression), RNG.normal(size=(5, 70, 50))
    returned = [reply | {"v": MODEL["v"] + 0.01} for reply in replies()]
    nodes.round(MODEL, returned)
    got = nodes.round(
        MODEL, [reply | {name: own} for reply, own in zip(returned, new, strict=True)]
    )
    np.testing.assert_allclose(
        got[name], new.mean(0) if aggregator == "mean" else np.median(new, 0)
    )
    assert nodes.reports[1].exact == [name]
    assert not nodes.reports[1].warnings


def test_arrays_that_the_server_never_sends_are_uploaded_until_they_are_called_updates(federation):
    for returns, exact in ((None, ["g"]), ("update", [])):
        nodes = federation(returns=returns)
        for _ in range(2):
            nodes.round({}, [{"g": gradient} for gradient in RNG.normal(size=(5, 500))])
        assert nodes.reports[1].exact == exact
        assert ("returns='update'" in str(nodes.reports[1].warnings)) == bool(exact)


def test_a_pattern_that_matches_nothing_is_named(federation):
    (nodes := federation(exact=("v", "*.exp_avg"))).round(MODEL, replies(v=VALUES))
    (warning,) = nodes.reports[0].warnings
    assert warning.startswith("exact=['*.exp_avg'] has no effect")


def test_patterns():
    names = ["fc.weight", "fc.bias", "v.fc.weight", "v.fc.bias", "a[0]", "a0"]
    for wanted in (names[2:4], names[1::2], ["a[0]"], names):
        patterns = patterns_for(wanted, names)
        assert [name for name in names if matches(name, patterns)] == wanted
    assert patterns_for(names[2:4], names) == ["v.*"]
    assert (as_patterns("w"), as_patterns([1, "2"])) == (("w",), ("1", "2"))
    with pytest.raises(TypeError, match="names or patterns"):
        as_patterns(True)


@pytest.mark.parametrize("aggregator", ["mean", "median"])
def test_one_node_cannot_add_a_large_array(federation, aggregator):
    nodes, returned = federation(aggregator, partial=True), replies()
    returned[0] |= {str(part): np.zeros(1 << 21, bool) for part in range(3)}
    returned[1]["head"] = np.ones(100)
    assert list(nodes.round(MODEL, returned)) == ["w", "head"]
    assert "it adds 6,291,456 entries" in nodes.reports[0].left_out[0]


@pytest.mark.parametrize("compression", [None, "low-rank:4"])
def test_a_weight_that_only_the_nodes_have_stays_exact_in_any_shape(federation, compression):
    nodes, own = federation(compression=compression), RNG.normal(size=(5, 60, 50))
    for _ in range(3):
        np.testing.assert_allclose(nodes.round(MODEL, replies(own=own))["own"], own.mean(0))
    assert "uploads 'own' in every round" in str(nodes.reports[-1].warnings)


def test_an_array_that_the_nodes_add_up_is_an_update_though_it_was_not_sent(federation):
    nodes, changes = federation(error_feedback=None), RNG.normal(size=(5, 700))
    nodes.kept = {node: {700: [change]} for node, change in enumerate(changes)}
    for _ in range(2):
        nodes.round(MODEL, replies(change=changes))
    assert [report.exact for report in nodes.reports] == [["change"], []]
