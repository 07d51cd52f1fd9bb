"""The kernel that adds the signals, against a plain sum over the nodes in NumPy."""

import numpy as np
import pytest

from oacfl import Constellation
from oacfl.channel.superposition import Waveforms
from oacfl.schemes import as_scheme

RNG = np.random.default_rng(0)
TABLES = {
    "8 levels": Constellation(8).matrix.T,
    "2 levels, 2 digits": Constellation(2, 2).matrix.T,
    "6 levels, 2 digits": Constellation(6, 2).matrix.T,
    "8 levels, 4 digits": Constellation(8, 4).matrix.T,
    "256 levels": Constellation(256).matrix.T,
    "analog": as_scheme("analog").signals,
    "non-coherent": as_scheme("non-coherent").signals,
    "dense": RNG.normal(size=(6, 3)) + 1j * RNG.normal(size=(6, 3)),
    "wider than its levels": RNG.normal(size=(3, 5)) + 0j,
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("nodes", "burst", "length"),
    [(0, 4, 9), (1, 1, 5), (11, 256, 1001), (128, 1500, 1600), (300, 33, 70)],
)
def test_the_sum_and_the_counts(table, nodes, burst, length):
    signals, bursts = TABLES[table], -(-length // burst)
    symbols = RNG.integers(len(signals), size=(nodes, length), dtype=np.uint8)
    symbols[:, :2] = 0, len(signals) - 1  # all nodes on one level
    gains = RNG.normal(size=(bursts, nodes)) + 1j * RNG.normal(size=(bursts, nodes))
    gains[0], active = -1 - 1j, RNG.random(gains.shape) > 0.2  # as far as a sum can reach
    active[0] = True
    counts = np.empty((length, len(signals)), np.uint8 if nodes < 256 else np.int32)
    samples = Waveforms(signals).superpose(symbols, gains, active, burst, counts)

    sums, expected = np.zeros(counts.shape, complex), np.zeros(counts.shape, int)
    for node, row in enumerate(symbols):
        sums[np.arange(length), row] += np.repeat(gains[:, node], burst)[:length]
        expected[np.arange(length), row] += np.repeat(active[:, node], burst)[:length]
    np.testing.assert_array_equal(counts, expected)
    np.testing.assert_allclose(samples, sums @ signals, atol=1e-6 * nodes * abs(signals).max())


def test_a_burst_keeps_its_precision_beside_a_far_louder_one():
    gains = np.array([[1e9, -3e8], [1e-9, 3e-9]], complex)
    samples = Waveforms(np.eye(2) + 0j).superpose(
        np.array([[0, 0], [1, 1]], np.uint8), gains, gains != 0, 1
    )
    np.testing.assert_allclose(samples, gains, rtol=1e-6)
