"""Whole models from a cold start, by the emulator's clock: in the default room, or with a hardship.

python tests/benchmarks/radio_airtime.py --hardship slow-hosts 10,1,6
"""

import argparse
import time

import numpy as np
from oacfl_radio.protocol import Airtime, run_job
from oacfl_radio.virtual import ROOMS, Environment, VirtualTestbed

from oacfl import Constellation

# Nodes, digits, stacked precoders.
CASES = ["2,1,6", "10,1,6", "10,2,6", "10,1,1"]
HARDSHIPS = {
    "none": Environment(),
    "calm": ROOMS["calm"],
    "slow-hosts": Environment(turnaround_s=3 * Environment().turnaround_s),
    "drift": Environment(drift_ppm=10 * Environment().drift_ppm),
    "dc-offset": Environment(calibrated_dc_offset_dbfs=-28),
    "unplug": Environment(),
}
# The burst after which a node is unplugged. It lies within the first long train.
UNPLUG_AFTER = 10


def run(nodes, digits, blocks, parameters, hardship, seed):
    constellation = Constellation(8, digits)
    symbols = np.random.default_rng(seed).integers(8, size=(nodes, parameters))
    sums, airtime = np.zeros(parameters, int), Airtime()
    with (
        VirtualTestbed(nodes, seed=seed, environment=HARDSHIPS[hardship]) as testbed,
        testbed.hosts() as (fusion, agents),
    ):
        for agent, row in zip(agents, symbols, strict=True):
            agent.load("job", row, constellation)
        cpu = time.process_time()
        bursts = run_job(fusion, range(nodes), "job", parameters, constellation, blocks=blocks)
        for number, burst in enumerate(bursts):
            histograms = constellation.decode(burst.received, len(burst.nodes))
            sums[burst.first : burst.first + len(histograms)] = histograms @ np.arange(8)
            airtime += burst.airtime
            if hardship == "unplug" and number == UNPLUG_AFTER:
                testbed.unplug(0)
        cpu = time.process_time() - cpu
    wrong = np.count_nonzero(sums != symbols[list(burst.nodes)].sum(axis=0))
    print(
        f"| {seed} | {len(burst.nodes)} of {nodes} | {digits} | {blocks} "
        f"| {parameters / airtime.elapsed_s:,.0f} | {parameters / airtime.seconds:,.0f} "
        f"| {wrong} | {cpu:.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", type=int, default=50_000)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--hardship", choices=HARDSHIPS, default="none")
    parser.add_argument("cases", nargs="*", default=CASES, metavar="NODES,DIGITS,PRECODERS")
    options = parser.parse_args()
    print(
        "| seed | nodes | digits | precoders | parameters per second | the same, of airtime "
        "| wrong sums | CPU s |"
    )
    for case in options.cases:
        for seed in range(options.seeds):
            run(*map(int, case.split(",")), options.parameters, options.hardship, seed)


if __name__ == "__main__":
    main()
