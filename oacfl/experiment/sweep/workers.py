"""Where a sweep's runs are done. This machine and a Dask cluster are both `Workers`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Protocol

from oacfl.experiment.config import RunConfig
from oacfl.experiment.sweep.processes import KilledError, ProcessPool
from oacfl.experiment.sweep.tasks import Outcome, Task, forget_data
from oacfl.notices import notify


class Workers(Protocol):
    @property
    def jobs(self) -> int:
        """How many runs they do at a time, for now."""

    def run(self, task: Task, configs: Sequence[RunConfig]) -> Iterator[tuple[int, Outcome]]:
        """Yield each config's position and outcome, once its files are in its folder `out`."""


class _ThisProcess:
    jobs = 1

    def run(self, task: Task, configs: Sequence[RunConfig]) -> Iterator[tuple[int, Outcome]]:
        return enumerate(map(task, configs))

    def close(self) -> None:
        forget_data()


class _LocalProcesses:
    def __init__(self, jobs: int) -> None:
        self.jobs, self._threads = jobs, ThreadPoolExecutor(jobs)
        self._processes = ProcessPool(Path.cwd(), notify)

    def run(self, task: Task, configs: Sequence[RunConfig]) -> Iterator[tuple[int, Outcome]]:
        futures = [self._threads.submit(self._processes.call, task, config) for config in configs]
        places = {future: at for at, future in enumerate(futures)}
        for future in as_completed(futures):
            try:
                yield places[future], future.result()
            except KilledError as cause:
                yield places[future], Outcome(str(cause))

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._processes.close()


@contextmanager
def open_workers(jobs: int) -> Iterator[Workers]:
    """On this machine. With one job, this process does the work."""
    with closing(_ThisProcess() if jobs == 1 else _LocalProcesses(jobs)) as workers:
        yield workers
