"""Whatever the nodes return, the aggregate is that of the arrays themselves."""

import numpy as np
import pytest

RNG = np.random.default_rng(0)
MODEL = {name: RNG.normal(size=size) for name, size in {"w": 3000, "v": 3000, "b": 5}.items()}
STEPS = [{n: 0.01 * (1 + RNG.normal(size=a.size)) for n, a in MODEL.items()} for _ in range(5)]


def trained(step, name):
    return MODEL[name] + step[name]


REPLIES = {
    "models": lambda step: {name: trained(step, name) for name in MODEL},
    "changes": lambda step: step,
    "models and changes": lambda step: {"w": trained(step, "w"), "v": step["v"], "b": step["b"]},
    "a part": lambda step: {"v": trained(step, "v")},
    "renamed": lambda step: {"local.w": trained(step, "w"), "delta.v": step["v"]},
    "swapped": lambda step: {"w": trained(step, "v"), "v": trained(step, "w")},
    "another shape": lambda step: {"w": step["w"][:100]},
}


@pytest.mark.parametrize("aggregator", ["mean", "median"])
@pytest.mark.parametrize("kind", REPLIES)
def test_the_error_follows_the_step_and_not_the_model(federation, kind, aggregator):
    nodes, returned = federation(aggregator), [REPLIES[kind](step) for step in STEPS]
    for _ in range(2):
        new = nodes.round(MODEL, returned)
        assert new.keys() == returned[0].keys()
        for name, values in new.items():
            expected = getattr(np, aggregator)([one[name] for one in returned], axis=0)
            assert np.std(values - expected) < 0.008
    if kind == "renamed":  # delta.v was new in the first round, so it had no range in the second
        nodes.round(MODEL, returned)
    assert nodes.reports[-1].exchanges == 1


@pytest.mark.parametrize("aggregator", ["sum", "majority:0.5"])
def test_a_sum_or_vote_of_changes_is_a_change(federation, aggregator):
    new = federation(aggregator).round(MODEL, STEPS)
    for name, values in new.items():
        steps = np.array([step[name] for step in STEPS])
        expected = steps.sum(0) if aggregator == "sum" else 0.5 * np.sign(np.sign(steps).sum(0))
        assert np.std(values - expected) < 0.015


def test_large_sparse_gradients_keep_their_zeros(federation):
    gradients = [{"w": np.where(np.arange(3000) < 1500, 3e3 * s["w"], 0)} for s in STEPS]
    assert not federation().round({"w": MODEL["w"]}, gradients)["w"][1500:].any()


def test_an_app_may_change_from_models_to_changes_and_back(federation):
    nodes = federation()
    for kind in ("models", "changes", "models"):
        returned = [REPLIES[kind](step) for step in STEPS]
        expected = np.mean([one["w"] for one in returned], axis=0)
        assert np.std(nodes.round(MODEL, returned)["w"] - expected) < 0.004


def test_a_minority_cannot_change_the_reference(federation):
    returned = [REPLIES["models"](step) for step in STEPS[:4]] + [STEPS[4]]
    expected = np.median([one["w"] for one in returned], axis=0)
    assert np.std(federation("median").round(MODEL, returned)["w"] - expected) < 0.008


def test_the_mean_of_counts_need_not_be_whole(federation):
    returned = [{"counts": np.full(500, count)} for count in (2, 3)]
    assert federation().round({}, returned)["counts"].mean() == pytest.approx(2.5, abs=0.03)
