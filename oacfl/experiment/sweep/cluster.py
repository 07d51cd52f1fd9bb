"""A sweep's runs on the workers of a Dask scheduler."""

from __future__ import annotations

import asyncio
import json
import logging
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import distributed

import oacfl
from oacfl.experiment.config import RunConfig
from oacfl.experiment.sweep import parcel
from oacfl.experiment.sweep.processes import KilledError, ProcessPool
from oacfl.experiment.sweep.tasks import Outcome, Task
from oacfl.experiment.sweep.workers import Workers
from oacfl.notices import notify

_ADDRESS = re.compile(r"((tcp|tls|wss?|ucx)://)?[^\s/]+:\d{1,5}")
_PATIENCE = 10  # seconds for the scheduler to answer
_SAME = "install the same oacfl[dask] and Python for the scheduler and for every worker"


@contextmanager
def open_cluster(
    scheduler: str, inputs: Iterable[Path], jobs: int | None, note: Callable[[str], None]
) -> Iterator[Workers]:
    """`scheduler` is an address, or the file that `dask scheduler --scheduler-file` writes."""
    # Without an address, Dask would start a cluster of its own.
    if not (is_file := Path(scheduler).is_file()) and not _ADDRESS.fullmatch(scheduler):
        raise ValueError(
            f"scheduler must be an address such as tcp://HOST:8786, or a scheduler file; "
            f"got {scheduler!r}"
        )
    address = _address_in(Path(scheduler)) if is_file else scheduler
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, TypeError) as cause:  # TypeError: TLS without certificates
        raise OSError(f"no Dask scheduler answers at {address}: {cause}") from None
    with _quiet(), client:
        archive, packed = parcel.pack(inputs, note)
        site = _Site(f"oacfl-{uuid.uuid4().hex}", archive, Path.cwd(), _versions())
        try:
            client.register_plugin(_Cleanup(site.name, client.id), name=site.name)
            client.subscribe_topic(site.name, lambda event: notify(event[1]))
            client.register_plugin(site, name=site.name)
        except Exception as cause:  # whatever unpickling or the plug-in has raised over there
            raise OSError(f"the cluster at {address} cannot run oacfl: {cause}; {_SAME}") from None
        workers = _Cluster(client, site.name, packed, jobs)
        if not workers.jobs:
            note(f"the scheduler at {address} has no worker yet; waiting for one")
        yield workers


class _Cluster:
    def __init__(
        self, client: distributed.Client, name: str, packed: frozenset[Path], most: int | None
    ) -> None:
        self._client, self._name, self._packed, self._most = client, name, packed, most

    @property
    def jobs(self) -> int:
        threads: int = sum(self._client.nthreads().values())
        return min(threads, self._most or threads)

    def run(self, task: Task, configs: Sequence[RunConfig]) -> Iterator[tuple[int, Outcome]]:
        waiting, places = enumerate(configs), {}
        pending = distributed.as_completed(loop=self._client.loop)

        def submit(count: int | None) -> None:
            for at, config in islice(waiting, count):
                key = f"{task.__name__}-{uuid.uuid4().hex}"
                call = _Call(self._name, task, config, self._packed)
                pending.add(self._client.submit(call, key=key, priority=-at))
                places[key] = at

        submit(self._most)
        for future in pending:
            at = places.pop(future.key)
            try:
                outcome, files = future.result()
            except distributed.KilledWorker:
                outcome, files = Outcome("each worker that tried it has died"), {}
            except KilledError as cause:
                outcome, files = Outcome(str(cause)), {}
            except CancelledError:
                raise OSError("the Dask scheduler is gone, or has cancelled the runs") from None
            except Exception as cause:  # a run's own faults are in its outcome
                raise OSError(f"a worker cannot run oacfl: {cause}; {_SAME}") from None
            future.release()
            submit(1)
            if out := configs[at].out:
                parcel.store(files, Path(out))
            yield at, outcome


class _Call:
    """One task. As an object, so that Dask does not look into its arguments."""

    def __init__(self, site: str, task: Task, config: RunConfig, packed: frozenset[Path]) -> None:
        self._site, self._task, self._config, self._packed = site, task, config, packed

    def __call__(self) -> Any:
        site = distributed.get_worker().plugins.get(self._site)
        if not isinstance(site, _Site) or site.pool is None:
            raise OSError("it could not take the sweep's inputs, as its log says")
        arguments = self._task, self._config, site.root, self._packed
        try:
            return site.pool.call(parcel.run_abroad, *arguments)
        except KilledError:
            if site.pool.is_closed:  # the worker is shutting down, as at the end of a batch job
                raise distributed.Reschedule from None
            raise


class _Site(distributed.WorkerPlugin):  # type: ignore[misc]
    """The sweep's inputs and processes on each worker, also on one that joins later."""

    def __init__(self, name: str, archive: bytes, work: Path, versions: str) -> None:
        self.name, self._archive, self._work, self._versions = name, archive, work, versions
        self.pool: ProcessPool | None = None

    def setup(self, worker: Any) -> None:
        self.root = Path(tempfile.mkdtemp(dir=worker.local_directory)).resolve() / "inputs"
        if _versions() != self._versions:
            raise ValueError(f"a worker has {_versions()}, and the sweep {self._versions}")
        parcel.unpack(self._archive, self.root)
        self._archive = b""
        (work := Path(f"{self.root}{self._work}")).mkdir(parents=True, exist_ok=True)
        self.pool = ProcessPool(work, lambda text: worker.log_event(self.name, text))

    def teardown(self, worker: Any) -> None:
        if self.pool:
            self.pool.close()
        shutil.rmtree(self.root.parent, ignore_errors=True)


class _Cleanup(distributed.SchedulerPlugin):  # type: ignore[misc]
    """However the sweep ends, its runs stop and its inputs leave the workers."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                removal = scheduler.unregister_worker_plugin(None, self.name)
                self._removal = asyncio.ensure_future(removal)


@contextmanager
def _quiet() -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, where the sweep has one message."""
    log = logging.getLogger("distributed.client")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _address_in(file: Path) -> str:
    try:
        address = json.loads(file.read_bytes())["address"]
    except (ValueError, LookupError, TypeError):
        address = None
    if not isinstance(address, str) or not _ADDRESS.fullmatch(address):
        raise ValueError(f"{file} is not a Dask scheduler file: it names no address")
    return address


def _versions() -> str:
    return f"oacfl {oacfl.__version__} on Python {sys.version_info.major}.{sys.version_info.minor}"
