"""The shortcut against its plain twin: NumPy's normals on every sample, and the general decoder."""

import numpy as np
import pytest
from scipy import stats

from oacfl import Constellation
from oacfl.channel.eight import count_eight
from oacfl.channel.packing import pack
from oacfl.channel.shortcut import Shortcut
from oacfl.channel.unpacking import PackedSymbols
from oacfl.core.excess import stretch_sums
from oacfl.core.projection import round_outputs

EIGHT = Constellation(8)
BURST, BURSTS = 250, 1200


def packed(symbols):
    return PackedSymbols.of([pack(row, 8) for row in symbols], 8, symbols.shape[1])


def shortcut_for(gains, deviation, seed=0):
    """Also returns the noiseless samples and the true histograms. The last burst is short."""
    gains = np.resize(np.array(gains, complex), (BURSTS, np.shape(gains)[-1]))
    rng = np.random.default_rng(seed)
    symbols = rng.integers(8, size=(gains.shape[1], BURST * BURSTS - 7), dtype=np.uint8)
    each = np.repeat(gains, BURST, axis=0)[: symbols.shape[1]]
    clean = sum(each[:, [k]] * EIGHT.matrix.T[row] for k, row in enumerate(symbols))
    truth = sum((each[:, [k]] != 0) * np.eye(8, dtype=int)[row] for k, row in enumerate(symbols))
    shortcut = Shortcut(packed(symbols), gains, BURST, EIGHT.scaled_basis[0], deviation, rng)
    return shortcut, clean, truth


def decode(received, truth):
    senders, histograms = truth.sum(axis=1), np.empty_like(truth)
    for nodes in np.unique(senders):
        histograms[senders == nodes] = EIGHT.decode(received[senders == nodes], nodes)
    return histograms


@pytest.mark.parametrize(
    ("gains", "deviation", "is_sparse"),
    [
        ([1.2 + 0.1j, 0.8], 0.29, True),  # 1.5 % of the rows are long
        (
            [[1, 1, 1]] * 5 + [[1.45, 0.55, 1], [1, 0, 1], [1.1, 1, 1j]] + [[1, 1, 1]] * 4,
            0.49,
            True,
        ),
        ([1.1, 0.7, 1.2, 1 - 0.2j, 0, 1, 0.9, 1.3, 1], 0.5, False),
    ],
)
def test_errors_and_samples_have_the_law_of_the_plain_channel(gains, deviation, is_sparse):
    shortcut, clean, truth = shortcut_for(gains, deviation)
    histograms = shortcut.histograms()
    assert (shortcut._drawn is not None) == is_sparse
    np.testing.assert_array_equal(shortcut.truth, truth)

    # The samples that are made up afterwards decode to the same histograms...
    received = shortcut.samples()
    assert (decode(received, truth) != histograms).any(axis=1).sum() <= 1  # a tie in float32
    # ...and their noise is white and normal, in the long rows as in the others.
    noise = (received - clean) / deviation
    edges = stats.chi2.isf([1, 0.5, 0.1, 0.03, 0.015, 0.01, 0.003, 1e-3, 3e-4, 1e-4, 0], 8)
    for part in noise.real, noise.imag:
        counts = np.histogram((part**2).sum(axis=1), edges)[0]
        assert stats.chisquare(counts, np.diff(stats.chi2.cdf(edges, 8)) * len(part)).pvalue > 1e-3
    both = noise.view(np.float64)
    np.testing.assert_allclose(both.T @ both / len(both), np.eye(16), atol=0.012)

    plain = clean + np.random.default_rng(1).normal(0, deviation, both.shape).view(complex)
    ours, theirs = ((h != truth).any(axis=1).sum() for h in (histograms, decode(plain, truth)))
    assert abs(ours - theirs) <= 4 * (ours + theirs) ** 0.5


def test_without_noise_the_gains_alone_decide():
    shortcut, clean, truth = shortcut_for([[1, 1]] * 9 + [[1.9, 0.2]], 0)
    histograms = shortcut.histograms()
    np.testing.assert_array_equal(histograms, decode(clean, truth))
    assert (histograms != truth).any()
    np.testing.assert_allclose(shortcut.samples(), clean, atol=1e-5)


@pytest.mark.parametrize("nodes", [15, 16, 255])
def test_counts_do_not_spill_into_the_next_level(nodes):
    symbols = np.tile(np.arange(8, dtype=np.uint8), (nodes, 1))
    counts = count_eight(symbols, np.ones((3, nodes), bool), 3)
    np.testing.assert_array_equal(counts, nodes * np.eye(8))


@pytest.mark.parametrize(
    ("nodes", "burst", "length", "spread"),
    [
        (1, 256, 5, 0.1),
        (11, 256, 9001, 0.1),
        (20, 33, 9001, 3),
        (21, 1000, 8999, 0.1),
        (255, 64, 700, 0.01),
    ],
)
def test_pieces_add_up_to_the_plain_sums(nodes, burst, length, spread):
    rng, bursts = np.random.default_rng(0), -(-length // burst)
    symbols = rng.integers(8, size=(nodes, length), dtype=np.uint8)
    symbols[:, :3] = [0, 7, 4]  # all nodes on one level
    gains = rng.normal(1, spread, (bursts, nodes)) * (rng.random((bursts, nodes)) > 0.1) + 0j
    gains[0], gains[1:2] = 1.01, 0
    each, units = np.repeat(gains.real, burst, axis=0)[:length], np.eye(8)[symbols]
    truth = np.einsum("mk,kmq->mq", each != 0, units)

    def shortcut(deviation):
        return Shortcut(packed(symbols), gains, burst, 1, deviation, np.random.default_rng(1))

    clean = np.einsum("mk,kmq->mq", each, units - 1 / 8)
    np.testing.assert_allclose(shortcut(0).outputs(), clean, atol=1e-4)

    # As the guard cuts them, with one more for the votes.
    starts = np.arange(0, length, -(-128 // burst) * burst)
    stretches = np.column_stack([[*starts, starts[-1]], [*starts[1:], length, starts[-1] + 2]])
    limits = stretches, rng.normal(-nodes / 8, 0.1, len(stretches)), np.ones(len(stretches))
    noisy = shortcut(0.2)
    sums, histograms, outputs = noisy.stretch_sums(*limits), noisy.histograms(), noisy.outputs()
    np.testing.assert_allclose(sums, stretch_sums(outputs, *limits), rtol=1e-6)
    np.testing.assert_array_equal(noisy.truth, truth)
    expected = decode(outputs.astype(complex) * EIGHT.scaled_basis[0], truth.astype(int))
    np.testing.assert_array_equal(histograms, expected)
    histograms[:] = 0
    np.testing.assert_array_equal(noisy.histograms(), expected)


@pytest.mark.parametrize("nodes", [0, 1, 3, 200])
@pytest.mark.parametrize("deviation", [0.3, 5])
def test_rounding_equals_the_general_decoder(nodes, deviation):
    rng = np.random.default_rng(0)
    outputs = rng.multinomial(nodes, [0.7] + [0.3 / 7] * 7, 5001) - nodes / 8
    outputs = (outputs + rng.normal(0, deviation, outputs.shape)).astype(np.float32)
    expected = EIGHT.decode(outputs.astype(complex) * EIGHT.scaled_basis[0], nodes)
    np.testing.assert_array_equal(round_outputs(outputs, np.full(5001, nodes)), expected)
