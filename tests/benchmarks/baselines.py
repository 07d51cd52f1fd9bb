"""Airtime and error of one mean of Gaussian updates, by the number of clients.

Each cell is a second round through `OverTheAir`, so the range vote is in the airtime. It is one
mean by itself, so there is no error feedback from the first round.
"""

import numpy as np
from quantiser import run, update

from oacfl import Constellation
from oacfl.channel.baselines import OrthogonalUplink, orthogonal_uses

PARAMETERS, SNR_DB = 20_000, 10


def row(nodes):
    truth = np.mean([update(PARAMETERS, 2, client) for client in range(nodes)], axis=0)
    cells = []
    for link in (
        {},
        {"constellation": Constellation(8, digits=2)},
        {"scheme": "analog"},
        {"channel": OrthogonalUplink(SNR_DB)},
    ):
        (_, report), (_, mean) = run(
            [1] * nodes, rounds=2, shape=(1, PARAMETERS), error_feedback=False, **link
        )
        error = np.linalg.norm(mean - truth) / np.linalg.norm(truth)
        cells.append(f"{report.channel_uses / PARAMETERS:.3g} ({100 * error:.1f} %)")
    return [*cells, f"{orthogonal_uses(32 * nodes * PARAMETERS, SNR_DB) / PARAMETERS:.4g}"]


if __name__ == "__main__":
    print("| K | digital, D = 1 | digital, D = 2 | analog | uploads, 3 bits | uploads, float32 |")
    for count in (2, 5, 10, 20, 100, 1000):
        print(f"| {count} | {' | '.join(row(count))} |", flush=True)
