"""The simplex against its geometry, and its decoder against a search of every histogram."""

import itertools

import numpy as np
import pytest

from oacfl.core import screening
from oacfl.core.pairing import pair, unpair
from oacfl.core.simplex import SimplexConstellation


def every_histogram(levels, nodes):
    picks = np.array(list(itertools.combinations_with_replacement(range(levels), nodes)))
    return (picks[:, :, None] == np.arange(levels)).sum(axis=1)


@pytest.mark.parametrize("levels", [2, 3, 4, 5, 8, 10, 33, 256])
def test_the_corners_are_equally_far_apart_at_unit_power(levels):
    simplex = SimplexConstellation(levels)
    assert simplex.uses == (levels - 1) / 2
    products = (simplex.matrix.conj().T @ simplex.matrix).real
    # A regular simplex: each corner has the energy of its uses, and the cosine -1 / (Q - 1).
    np.testing.assert_allclose(products, np.eye(levels) * levels / 2 - 0.5, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("levels", "nodes"), [(2, 10), (3, 7), (4, 5), (5, 4), (6, 3), (9, 2)])
def test_the_decoder_finds_the_nearest_sum(levels, nodes, dtype):
    simplex, rng = SimplexConstellation(levels), np.random.default_rng(levels)
    histograms = every_histogram(levels, nodes)
    sums = histograms @ simplex.matrix.T
    shape = 2000, simplex.dimensions
    noise = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * rng.uniform(0, 3, (2000, 1))
    received = sums[rng.integers(len(sums), size=2000)] + noise
    nearest = (abs(received[:, None] - sums) ** 2).sum(axis=2).argmin(axis=1)
    np.testing.assert_array_equal(
        simplex.decode(received.astype(dtype), nodes), histograms[nearest]
    )


@pytest.mark.parametrize(("levels", "nodes"), [(2, 5000), (7, 3000), (256, 1000)])
def test_many_nodes_and_levels_are_decoded_exactly(levels, nodes):
    simplex = SimplexConstellation(levels)
    counts = np.random.default_rng(0).multinomial(nodes, np.full(levels, 1 / levels), 50)
    np.testing.assert_array_equal(simplex.decode(counts @ simplex.matrix.T, nodes), counts)


@pytest.mark.parametrize("count", [1, 2, 7, 8])
@pytest.mark.parametrize("levels", [2, 4, 10])
def test_paired_symbols_take_their_uses_and_come_back(levels, count):
    simplex = SimplexConstellation(levels)
    symbols = simplex.matrix.T[np.random.default_rng(0).integers(levels, size=count)]
    uses = pair(symbols)
    assert len(uses) == np.ceil(count * (levels - 1) / 2)
    back = unpair(uses, count, levels // 2)
    np.testing.assert_allclose(back[:, :-1], symbols[:, :-1])
    np.testing.assert_allclose(back[:, -1].real, symbols[:, -1].real)


@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_gains_within_the_worst_mismatch_never_give_a_wrong_histogram(levels):
    simplex, rng, nodes = SimplexConstellation(levels), np.random.default_rng(levels), 3
    # Every way in which three nodes can fill two symbols in a row, which may share a use.
    sent = np.array(list(itertools.product(range(levels), repeat=2 * nodes)))
    sent = sent.reshape(-1, nodes)
    truth, verdicts = (sent[:, :, None] == np.arange(levels)).sum(axis=1), []
    for _ in range(60):
        gains = 1 + rng.uniform(0, 0.4) * (rng.normal(size=nodes) + 1j * rng.normal(size=nodes))
        gains /= gains.mean()
        received = np.einsum("mkn,k->mn", simplex.matrix.T[sent], gains)
        if simplex.paired:
            uses = sum(
                g * pair(simplex.matrix.T[own]) for g, own in zip(gains, sent.T, strict=True)
            )
            received = unpair(uses, *received.shape)
        is_exact = (simplex.decode(received, nodes) == truth).all()
        verdicts.append((bool(screening.worst_mismatch(gains, simplex) < 1), bool(is_exact)))
    assert (True, False) not in verdicts
    assert {(True, True), (False, False)} <= set(verdicts)
