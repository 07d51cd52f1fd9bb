"""The median's breakdown point in docs/method/receivers.md: whole rounds under attack.

Ten nodes; the attackers send -10 times the honest mean, louder than they were sounded.
"""

import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from oacfl import SimulatedChannel

sys.path.insert(0, str(Path(__file__).parents[1] / "codec"))
from conftest import Federation

NODES, SHAPE, SEEDS, ROUNDS, SOUNDING_DB = 10, (784, 64), (11, 12, 13), 2, 20
POWERS_DB = (0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 14, 20)
SETTINGS = {
    "8 levels": {},
    "8 levels, 2 digits": {"digits": 2},
    "4 levels, 2 digits": {"levels": 4, "digits": 2},
    "2 levels, 2 digits": {"levels": 2, "digits": 2},
    "`simplex`, 7 levels": {"scheme": "simplex", "levels": 7},
    "`simplex`, 3 levels": {"scheme": "simplex", "levels": 3},
    "`simplex`, 2 levels": {"scheme": "simplex", "levels": 2},
    "`airtime=0.1`": {"scheme": "simplex", "levels": 2, "compression": "low-rank:10"},
    "`non-coherent`": {"scheme": "non-coherent"},
}


def attack(setting, attackers, power_db, seed, sounding_db=SOUNDING_DB):
    """For each round: the result's slope on the honest median, and the nodes that were left out."""
    rng = np.random.default_rng(seed)
    channel = SimulatedChannel(10, "measured", seed=seed, sounding_snr_db=sounding_db)
    loud = {node: {"transmit-power-db": power_db} for node in range(attackers)}
    federation = Federation("median", channel, node_configs=loud, returns="model", **setting)
    for _ in range(ROUNDS):
        honest = rng.normal(size=SHAPE) + 0.5 * rng.normal(size=(NODES - attackers, *SHAPE))
        updates = [-10 * honest.mean(axis=0)] * attackers + list(honest)
        arrays = federation.round({"w": np.zeros(SHAPE)}, [{"w": u} for u in updates])
        median, result = np.median(honest, axis=0), arrays["w"] if arrays else np.zeros(SHAPE)
        slope = np.vdot(result, median) / np.vdot(median, median)
        yield slope, set(federation.reports[-1].left_out)


def cell(setting, attackers):
    """The slope at 0 dB, the least at any power, and the power from which some are always named.

    Slopes are relative to that without attackers, since a sketch holds only part of an update.
    """
    rounds = {
        power: [one for seed in SEEDS for one in attack(setting, attackers, power, seed)]
        for power in POWERS_DB
    }
    usual = np.mean([slope for seed in SEEDS for slope, _ in attack(setting, 0, 0, seed)])
    missed = [p for p, each in rounds.items() if not all(out for _, out in each)]
    found = next((f"+{p:g} dB" for p in POWERS_DB if p > max(missed, default=-math.inf)), "never")
    slopes = {power: min(slope for slope, _ in each) / usual for power, each in rounds.items()}
    wronged = sum(max(out, default=-1) >= attackers for each in rounds.values() for _, out in each)
    return f"{slopes[0]:.2f}, {min(slopes.values()):.2f}, {found}", wronged


if __name__ == "__main__":
    counts = range(1, 5)
    print("| setting | 1 attacker | 2 | 3 | 4 | rounds that lost an honest node |")
    print("|---" * 6 + "|")
    with ProcessPoolExecutor(2) as pool:
        for name, setting in SETTINGS.items():
            texts, wronged = zip(*pool.map(cell, itertools.repeat(setting), counts), strict=True)
            total = len(counts) * len(POWERS_DB) * len(SEEDS) * ROUNDS
            print(f"| {name} | {' | '.join(texts)} | {sum(wronged)} of {total} |", flush=True)
