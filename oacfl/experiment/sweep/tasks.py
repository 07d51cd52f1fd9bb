"""What a sweep's worker does. It loads torch and the data once, and then does many runs."""

from __future__ import annotations

import io
import logging
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data.options import DataOptions
from oacfl.files import describe_error

if TYPE_CHECKING:
    from oacfl.experiment.data import Dataset

#: In a run's folder, what Flower and the user's own code have printed, if anything.
LOG = "log.txt"
_loaded: dict[str, Dataset] = {}


class Outcome(NamedTuple):
    """The reason why a task failed, if it did, and its notes about the data and the model."""

    failure: str | None = None
    notes: tuple[str, ...] = ()


Task = Callable[[RunConfig], Outcome]


def check(config: RunConfig) -> Outcome:
    try:
        with _printing_to(io.StringIO()):
            if config.app:
                from oacfl.experiment.app.runner import check_app

                check_app(config)
                return Outcome()
            from oacfl.experiment.job import check_job

            return Outcome(None, tuple(check_job(config, _dataset(config))))
    except (ValueError, OSError, MemoryError) as cause:
        return Outcome(describe_error(cause))


def train(config: RunConfig) -> Outcome:
    """In the folder `config.out`, which gets its summary last."""
    (folder := Path(str(config.out))).mkdir(parents=True, exist_ok=True)
    with (folder / LOG).open("w", 1, "utf-8", "backslashreplace") as log, _printing_to(log):
        try:
            _train(config, folder)
            failure = None
        except (ValueError, OSError) as cause:
            failure = describe_error(cause)
        except (Exception, SystemExit) as cause:  # one run's fault must not cost the others
            if os.environ.get("OACFL_TRACEBACK"):
                raise
            traceback.print_exc()
            failure = f"{type(cause).__name__}: {cause}; the run's {LOG} has the traceback"
    if not (folder / LOG).stat().st_size:
        (folder / LOG).unlink()
    return Outcome(failure)


def forget_data() -> None:
    _loaded.clear()


def _train(config: RunConfig, folder: Path) -> None:
    if config.app:
        from oacfl.experiment.app.runner import run_app_apart

        run_app_apart(config, folder.resolve())
    else:
        from oacfl.experiment.job import run_job
        from oacfl.experiment.watcher import Watcher

        run_job(config, Watcher(), _dataset(config), report=False)


@contextmanager
def _printing_to(log: TextIO) -> Iterator[None]:
    """Standard output belongs to the sweep's results, and standard error to its progress."""
    import flwr  # noqa: F401  # adds its log's handler, which must not keep `log`

    handlers = [
        handler
        for handler in logging.getLogger("flwr").handlers
        if isinstance(handler, logging.StreamHandler)
        and type(handler).__module__.startswith("flwr")
    ]
    streams = [handler.stream for handler in handlers]
    try:
        for handler in handlers:
            handler.stream = log
        with redirect_stdout(log), redirect_stderr(log):
            yield
    finally:
        for handler, stream in zip(handlers, streams, strict=True):
            handler.stream = stream


def _dataset(config: RunConfig) -> Dataset:
    from oacfl.experiment.data import load_dataset

    key = config.model_dump_json(include=set(DataOptions.model_fields))
    if key not in _loaded:
        _loaded.clear()
        _loaded[key] = load_dataset(config)
    return _loaded[key]
