import numpy as np
import pytest

from oacfl import SimulatedChannel
from oacfl.codec.compression import as_compression
from oacfl.core.functions import as_function

SHAPES = [(64, 300), (500, 32), (96, 96), (32, 16, 3, 3), (3, 3, 16, 32)]


def descend(nodes, targets, rounds, examples=None, sample=None):
    """Each node steps a tenth of the way to its target. Returns the model."""
    model, rng = np.zeros_like(targets[0]), np.random.default_rng(0)
    for _ in range(rounds):
        chosen = rng.permutation(len(targets))[:sample].tolist()
        returned = {k: {"w": model + 0.1 * (targets[k] - model)} for k in chosen}
        model = nodes.round({"w": model}, returned, examples)["w"]
    return model


def error(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


def spread_targets(shape, nodes, own=0.3):
    rng = np.random.default_rng(1)
    return (rng.normal(size=shape) + own * rng.normal(size=(nodes, *shape))).astype(np.float32)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_sketch_is_the_projection_on_either_basis(shape):
    method, rng = as_compression("low-rank:4"), np.random.default_rng(0)
    basis, update = method.start(shape, rng), rng.normal(size=shape).ravel()
    for _ in range(6):
        basis = method.advance(method.sketch(update, shape, basis), basis, rng)
        left, right = (matrix.astype(float) for matrix in basis)
        rows, columns = len(left), len(right)
        assert sum(method.sizes(basis).values()) <= 4 * (rows + columns)
    upright = shape[0] == rows or shape[-1] == columns
    matrix = update.reshape(rows, columns) if upright else update.reshape(columns, rows).T
    outside = (np.eye(rows) - left @ left.T) @ matrix @ (np.eye(columns) - right @ right.T)
    expected = matrix - outside if upright else (matrix - outside).T
    rebuilt = method.rebuild(method.sketch(update, shape, basis), shape, basis)
    np.testing.assert_allclose(rebuilt, expected.ravel(), atol=1e-9)


def test_the_strongest_direction_is_spread_over_the_coordinates():
    method, rng, shape = as_compression("low-rank:8"), np.random.default_rng(0), (500, 64)
    left, right = (np.linalg.qr(rng.normal(size=(length, 32)))[0] for length in shape)
    basis, update = method.start(shape, rng), (left / np.arange(1, 33) @ right.T).ravel()
    for _ in range(8):
        basis = method.advance(method.sketch(update, shape, basis), basis, rng)
    energies = np.square(method.sketch(update, shape, basis)["A"].reshape(-1, 64)).sum(axis=1)
    # Along the singular vectors, the first row alone would have 6 / pi^2 = 61 % of the energy.
    assert energies.sum() > 0.95 * np.pi**2 / 6
    assert energies.max() < 0.25 * energies.sum()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_full_rank_optimum_is_reached_in_a_share_of_the_airtime(federation, shape):
    nodes = federation(channel=SimulatedChannel(10, "measured"), compression="low-rank:8")
    targets, examples = spread_targets(shape, 4, own=0.05), [10, 20, 30, 40]
    model = descend(nodes, targets, 60, examples)
    assert error(model, np.average(targets, axis=0, weights=examples)) < 0.1
    assert nodes.reports[-1].channel_uses < 0.35 * 8 * model.size
    assert np.median([report.exchanges for report in nodes.reports]) == 1
    assert 0 < nodes.reports[-1].basis_bytes < model.nbytes / 3


@pytest.mark.parametrize("aggregator", ["median", "trimmed-mean"])
def test_a_robust_function_still_withstands_attackers(federation, aggregator):
    targets = spread_targets((48, 100), 10, own=0.05)
    honest = targets[2:].mean(0)
    targets[:2] *= -10
    model = descend(federation(aggregator, compression="low-rank:8"), targets, 60)
    assert error(model, honest) < 0.2


def test_sampled_nodes_and_latecomers_converge(federation):
    nodes, targets = (
        federation(compression="low-rank:8", population=12),
        spread_targets((48, 100), 12, 0.05),
    )
    assert error(descend(nodes, targets, 70, sample=5), targets.mean(0)) < 0.15


@pytest.mark.parametrize("aggregator", ["mean", "median"])
def test_residuals_stay_bounded_where_the_aggregate_ignores_them(federation, aggregator):
    rng = np.random.default_rng(0)
    own, common = (
        rng.normal(size=(40, 100)),
        30 * np.outer(rng.normal(size=40), rng.normal(size=100)),
    )
    nodes = federation(aggregator, compression="low-rank:1")
    sizes = []
    for _ in range(120):
        nodes.aggregate(np.array([common / 100 + own, common / 100 - own, common / 100]))
        sizes.append(
            np.linalg.norm(nodes.residuals[0]["w"].values) / np.linalg.norm(common / 100 + own)
        )
    assert max(sizes) <= 20 + 1  # half as many updates as the basis needs to visit every direction


def test_the_steps_that_the_first_sketches_missed_do_not_overshoot(federation):
    rng, nodes = np.random.default_rng(0), federation(compression="low-rank:4")
    target = (rng.normal(size=(400, 12)) @ rng.normal(size=(12, 48))).astype(np.float32)
    model, reached = np.zeros_like(target), []
    for _ in range(12):  # the nodes train all the way to the target
        model = nodes.round({"w": model}, [{"w": target}] * 5)["w"]
        reached.append(np.vdot(model, target) / np.vdot(target, target))
    assert 0.9 < max(reached) < 1.25  # with residuals from the first round on, it is 1.6


@pytest.mark.parametrize("aggregator", ["mean", "median"])
@pytest.mark.parametrize("feedback", [False, True])
def test_a_small_array_beside_a_sketch_gets_finer_steps(federation, aggregator, feedback):
    rng, options = (
        np.random.default_rng(0),
        {"compression": "low-rank:16", "error_feedback": feedback},
    )
    nodes = federation(aggregator, levels=4, digits=2, statistics=[as_function("mean")], **options)
    model = {"w": np.zeros((1000, 200), np.float32), "b": np.zeros(400, np.float32)}
    for _ in range(5):
        reply = {name: rng.uniform(-1, 1, a.shape).astype(a.dtype) for name, a in model.items()}
        got = nodes.round(model, [reply])["b"]
    report = nodes.reports[-1]
    step = report.ranges["b"] / 4  # three levels in four copies
    np.testing.assert_allclose(got / step, np.rint(got / step), atol=1e-4)
    assert abs(got - reply["b"]).max() < step * (2 if feedback else 1)
    np.testing.assert_allclose(report.statistics["mean"]["b"], got, atol=1e-6)
    assert report.results <= 16 * 1200 * 13 / 12 + 400


def test_a_frozen_matrix_buys_no_copies(federation):
    nodes, rng = federation(levels=2, compression="low-rank:16"), np.random.default_rng(0)
    model = {"w": np.ones((1000, 200), np.float32), "b": np.zeros(400, np.float32)}
    for _ in range(3):
        nodes.round(model, [model | {"b": rng.normal(size=400).astype(np.float32)}] * 3)
    assert nodes.reports[-1].results == 400


def test_embedding_rows_that_nobody_touched_stay_bit_identical(federation):
    nodes, rng = federation(compression="low-rank:4"), np.random.default_rng(0)
    start = model = rng.normal(size=(400, 32)).astype(np.float32)
    touched = (np.arange(400) % 4 == 1)[:, None]
    for _ in range(8):
        steps = rng.normal(size=(3, 400, 32)).astype(np.float32) * touched / 100
        model = nodes.round({"w": model}, [{"w": model + step} for step in steps])["w"]
    np.testing.assert_array_equal((model != start).any(axis=1, keepdims=True), touched)


@pytest.mark.parametrize("shape", [(), (5000,), (10, 64), (1, 9000), (24, 24), (0, 7), (40, 40)])
def test_it_never_costs_more_than_no_compression(federation, shape):
    plain, compressed = federation(), federation(compression="low-rank:8")
    for nodes in (plain, compressed):
        descend(nodes, spread_targets(shape, 3), 8)
    for ours, theirs in zip(compressed.reports, plain.reports, strict=True):
        assert ours.channel_uses <= theirs.channel_uses


@pytest.mark.parametrize("name", ["low-rank:0", "low-rank:", "low-rank:2.5", "lowrank:8", "top-k"])
def test_a_wrong_name_is_refused(name):
    with pytest.raises(ValueError, match=r"rank of low-rank|unknown compression"):
        as_compression(name)
