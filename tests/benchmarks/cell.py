"""The table in docs/method/cell.md: power control and beams against independent references."""

import runpy
from pathlib import Path

import numpy as np
from scipy import optimize, special

from oacfl import Cell, Constellation, SimulatedChannel
from oacfl.channel.packing import pack
from oacfl.channel.uplink import Transmission

BEAMS = runpy.run_path(str(Path(__file__).parents[1] / "channel" / "test_beamforming.py"))
SEED = 2026  # of draws on which nothing was tuned


class Fixed:
    def __init__(self, gains):
        self.own = gains[:, None]

    def gains(self, nodes, bursts, rng):
        return np.tile(self.own[nodes], (bursts, 1, 1))


def measure(channel, nodes, length=100_000):
    """The nodes' gains in the first burst, and the power of the noise in the samples."""
    constellation = Constellation(4)
    symbols = np.random.default_rng(SEED).integers(4, size=(nodes, length), dtype=np.uint8)
    payloads = [pack(row, 4) for row in symbols]
    blocks = channel.receive(Transmission(constellation, length), payloads, lambda block: block)
    gains = np.concatenate([block.per_symbol(block.gains) for block in blocks])
    clean = np.einsum("mk,nkm->mn", gains, constellation.matrix[:, symbols])
    return gains[0], np.mean(abs(np.concatenate([b.received for b in blocks]) - clean) ** 2)


def truncated(rng):
    cell = Cell(radius=rng.uniform(50, 300), path_loss_exponent=3, seed=int(rng.integers(1 << 30)))
    share, nodes = rng.choice([0.01, 0.1, 0.3]), int(rng.integers(2, 30))
    channel = SimulatedChannel(seed=cell.seed, model=cell, power_control=f"truncated:{share}")
    edge = abs(cell.positions(np.arange(nodes))).max()
    expected = 23 + 100 - 40 - 10 * np.log10(edge**3 * special.exp1(-np.log1p(-share)))
    return abs(-10 * np.log10(measure(channel, nodes)[1]) - expected)


def optimal(rng):
    gains = rng.normal(0, 0.5**0.5, (int(rng.integers(2, 30)), 2)) @ [1, 1j]
    snr_db = rng.uniform(-5, 25)

    def error(x):
        return np.sum((x[:-1] * abs(gains) * x[-1] - 1) ** 2) + 10 ** (-snr_db / 10) * x[-1] ** 2

    bounds = [(0, 1)] * len(gains) + [(0, None)]
    starts = rng.random((20, len(bounds)))
    best = min(optimize.minimize(error, x, bounds=bounds, tol=1e-12).fun for x in starts)
    channel = SimulatedChannel(snr_db, model=Fixed(gains), power_control="optimal")
    arrived, noise = measure(channel, len(gains))
    return 100 * abs((np.sum(abs(arrived - 1) ** 2) + noise) / best - 1)


def row(name, gaps, unit):
    print(f"| {name} | {len(gaps)} | {np.median(gaps):.2f} {unit} | {max(gaps):.2f} {unit} |")


if __name__ == "__main__":
    rng = np.random.default_rng(SEED)
    row("truncated inversion", [truncated(rng) for _ in range(50)], "dB")
    row("optimal power control", [optimal(rng) for _ in range(50)], "%")
    for nodes, antennas, draws in (10, 2, 100), (10, 4, 100), (10, 8, 100), (50, 8, 30):
        gains = BEAMS["rayleigh"](draws, nodes, antennas, seed=SEED)
        gaps = np.array(list(map(BEAMS["slsqp_db"], gains))) - BEAMS["weakest_db"](gains)
        row(f"beams, {nodes} nodes, {antennas} antennas", gaps, "dB")
