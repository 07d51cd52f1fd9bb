"""Ten stock radios count 60,000 bits in each of two rounds, while something goes wrong.

    python tests/benchmarks/radio_stock.py [HARDSHIP ...]

A count in the wrong place would leave under half of its burst's counts exact, so the worst burst
shows it. The script fails if that one has under 95 %.
"""

import logging
import sys

import numpy as np
from oacfl_radio.protocol import run_job
from oacfl_radio.virtual import VirtualTestbed

from oacfl import Constellation

NODES, PARAMETERS, SEEDS, TWO = 10, 60_000, (0, 1, 2), Constellation(2)


def warm_up(testbed):
    """Each oscillator moves at its own rate, up to 0.1 ppm per second from the fusion node."""
    for node, share in zip((None, *range(NODES)), np.linspace(-1, 1, NODES + 1), strict=True):
        testbed.warm(node, 0.05 * share)


#: Each happens after the 20th burst of the first round.
HARDSHIPS = {
    "none": lambda testbed: None,
    "unplug": lambda testbed: testbed.unplug(3),
    "stall": lambda testbed: testbed.stall(3, 0.1),
    "fusion-stall": lambda testbed: testbed.stall(None, 0.1),
    "ramp": warm_up,
}


def run(hardship, seed):
    bits = np.random.default_rng(seed).integers(2, size=(2, NODES, PARAMETERS))
    rates, worst, exact = [], 1.0, []
    with (
        VirtualTestbed(NODES, seed=seed, firmware="stock") as testbed,
        testbed.hosts() as (fusion, agents),
    ):
        for number, rows in enumerate(bits):
            for agent, row in zip(agents, rows, strict=True):
                agent.load(f"round {number}", row, TWO)
            seconds = 0.0
            bursts = run_job(fusion, range(NODES), f"round {number}", PARAMETERS, TWO)
            for place, burst in enumerate(bursts):
                if (number, place) == (0, 20):
                    HARDSHIPS[hardship](testbed)
                ones = rows[list(burst.nodes), burst.first :][:, : len(burst.received)].sum(axis=0)
                truth = np.column_stack([len(burst.nodes) - ones, ones])
                exact.append(np.mean(burst.histograms(TWO) == truth))
                seconds, worst = seconds + burst.airtime.elapsed_s, min(worst, exact[-1])
            rates.append(PARAMETERS / seconds)
    print(
        f"{hardship:<13} seed {seed}: {rates[0]:6,.0f} and {rates[1]:6,.0f} per second, "
        f"{len(burst.nodes)} nodes at the end, {np.mean(exact):.2%} exact, worst burst {worst:.1%}",
        flush=True,
    )
    return worst


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    worst = [run(hardship, seed) for hardship in sys.argv[1:] or HARDSHIPS for seed in SEEDS]
    sys.exit(int(min(worst) < 0.95))
