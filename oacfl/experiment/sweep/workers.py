"""The processes of a sweep. Each loads torch and the data once, and then does many runs."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data.options import DataOptions
from oacfl.files import describe_error

if TYPE_CHECKING:
    from oacfl.experiment.data import Dataset

#: A task gives the reason why it failed, or None, and its notes about the data.
Outcome = tuple[str | None, tuple[str, ...]]
Task = Callable[[RunConfig], Outcome]
#: Does a task for each config, and yields each one's position and outcome as it ends.
Runner = Callable[[Task, Sequence[RunConfig]], Iterator[tuple[int, Outcome]]]

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_loaded: dict[str, Dataset] = {}


def check(config: RunConfig) -> Outcome:
    from oacfl.experiment.job import check_job

    try:
        dataset = _dataset(config)
        check_job(config, dataset)
    except (ValueError, OSError) as cause:
        return describe_error(cause), ()
    return None, dataset.notes


def train(config: RunConfig) -> Outcome:
    from oacfl.experiment.job import run_job
    from oacfl.experiment.watcher import Watcher

    try:
        run_job(config, Watcher(), _dataset(config), report=False)
    except (ValueError, OSError) as cause:
        return describe_error(cause), ()
    except Exception as cause:  # one run's fault must not cost the others their results
        if os.environ.get("OACFL_TRACEBACK"):
            raise
        return f"{type(cause).__name__}: {cause}", ()
    return None, ()


@contextmanager
def open_workers(jobs: int) -> Iterator[Runner]:
    """With one job, this process does the work. Workers end when the block or this process does."""
    if jobs == 1:
        try:
            yield lambda task, configs: enumerate(map(task, configs))
        finally:
            _loaded.clear()
        return
    context = multiprocessing.get_context("spawn")  # torch's threads do not survive a fork
    watched, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (watched,))

    def run(task: Task, configs: Sequence[RunConfig]) -> Iterator[tuple[int, Outcome]]:
        try:
            with _worker_environment():  # the pool starts its processes as tasks arrive
                futures = {pool.submit(task, config): at for at, config in enumerate(configs)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        except BrokenProcessPool:
            raise OSError("a worker was killed; if memory ran out, use fewer --jobs") from None

    try:
        yield run
    except BaseException:
        held.close()  # every run's checkpoint is whole at any moment
        raise
    finally:
        pool.shutdown()
        held.close()
        watched.close()


@contextmanager
def _worker_environment() -> Iterator[None]:
    """What a new process inherits: one thread for each library, and deafness to Ctrl-C."""
    added = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(added, "1"))
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for name in added:
            del os.environ[name]


def _start_worker(parent: Connection) -> None:
    def exit_when_closed() -> None:
        with suppress(EOFError, OSError):
            parent.recv()
        os._exit(1)

    threading.Thread(target=exit_when_closed, daemon=True).start()


def _dataset(config: RunConfig) -> Dataset:
    from oacfl.experiment.data import load_dataset

    key = config.model_dump_json(include=set(DataOptions.model_fields))
    if key not in _loaded:
        _loaded.clear()
        _loaded[key] = load_dataset(config)
    return _loaded[key]
