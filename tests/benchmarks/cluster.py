"""A sweep of 24 runs on this machine's two cores, and on two Dask workers that share them.

    python -m tests.benchmarks.cluster [options of oacfl sweep]

It fails if the results differ, or if Dask's median time is over 1.15 times the local one.
"""

import statistics
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.experiment.dask_cluster import Cluster

GRID = ("--grid", "scheme=generic,simplex", "--grid", "snr=-10,0,10,20", *sys.argv[1:])
REPEATS, LIMIT = 3, 1.15


def sweep(out, *options, halfway=lambda: None):
    command = [sys.executable, "-m", "oacfl", "sweep", *GRID, "--out", out, *options]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr:
            if line.startswith(b"run 12/24"):
                halfway()
    assert process.returncode == 0
    return time.perf_counter() - start, (out / "results.csv").read_bytes()


def main():
    with TemporaryDirectory() as scratch, closing(Cluster(Path(scratch))) as cluster:
        folder, far = Path(scratch), ("--scheduler", cluster.address)
        cluster.add_worker()
        cluster.add_worker()
        cluster.wait_for_workers()
        ratios, tables = [], set()
        for repeat in range(REPEATS):
            here, local = sweep(folder / f"local-{repeat}", "--jobs", "2")
            there, remote = sweep(folder / f"dask-{repeat}", *far)
            ratios.append(there / here)
            tables |= {local, remote}
            print(f"local {here:.1f} s, Dask {there:.1f} s: {ratios[-1]:.3f}", flush=True)
        tables.add(sweep(folder / "killed", *far, halfway=cluster.workers[0].kill)[1])
    ratio = statistics.median(ratios)
    print(f"median {ratio:.3f}; {len(tables)} distinct results.csv, with a worker killed in one")
    return ratio > LIMIT or len(tables) > 1


if __name__ == "__main__":
    sys.exit(main())
