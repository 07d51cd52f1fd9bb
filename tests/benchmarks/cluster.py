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

import psutil

from tests.experiment.dask_cluster import Cluster

GRID = ("--grid", "scheme=generic,simplex", "--grid", "snr=-10,0,10,20", *sys.argv[1:])
REPEATS, LIMIT = 5, 1.15


def sweep(out, *options, halfway=lambda: None):
    command = [sys.executable, "-m", "oacfl", "sweep", *GRID, "--out", out, *options]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        for line in process.stderr:
            if line.startswith(b"run 12/24"):
                halfway()
    assert process.returncode == 0
    return time.perf_counter() - start, (out / "results.csv").read_bytes()


def dasks_cpu_time(cluster):
    processes = (cluster.scheduler, *cluster.workers)
    return sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in processes)


def main():
    with TemporaryDirectory() as scratch, closing(Cluster(Path(scratch))) as cluster:
        folder, far = Path(scratch), ("--scheduler", cluster.address)
        cluster.add_worker()
        cluster.add_worker()
        cluster.wait_for_workers()
        ratios, tables = [], set()
        for repeat in range(REPEATS):
            here, local = sweep(folder / f"local-{repeat}", "--jobs", "2")
            before = dasks_cpu_time(cluster)
            there, remote = sweep(folder / f"dask-{repeat}", *far)
            share = (dasks_cpu_time(cluster) - before) / (2 * there)
            ratios.append(there / here)
            tables |= {local, remote}
            times = f"local {here:.1f} s, Dask {there:.1f} s: {ratios[-1]:.3f}"
            print(f"{times}; Dask itself took {share:.1%} of the cores", flush=True)
        tables.add(sweep(folder / "killed", *far, halfway=cluster.workers[0].kill)[1])
    ratio = statistics.median(ratios)
    print(f"median {ratio:.3f}; {len(tables)} distinct results.csv, with a worker killed in one")
    return ratio > LIMIT or len(tables) > 1


if __name__ == "__main__":
    sys.exit(main())
