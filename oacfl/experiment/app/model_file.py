"""An app saves its model in the working directory, where another's model may lie already."""

from __future__ import annotations

import filecmp
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oacfl.experiment.config import read_options
from oacfl.experiment.folder import CONFIG, MODEL, MODEL_KEY


@contextmanager
def keep_models(
    folder: Path, run_config: dict[str, Any], is_chosen: bool, note: Callable[[str], None]
) -> Iterator[dict[str, Any]]:
    """Put the model that an app saves into its run's folder, and destroy no file of the user's.

    Yields the run config for the app.

    Args:
        is_chosen: Whether the user named the model's file for this run, and so means to replace it.
    """
    path = Path(str(run_config.get(MODEL_KEY, MODEL)))
    copy, backup = folder / MODEL, folder / f"{MODEL}.before"
    is_foreign = path.is_file() and not is_chosen and not _written_by_a_run(path, folder.parent)
    kept = f"{path} was not written by oacfl run and stays as it was; the new model is {copy}"
    if is_foreign and MODEL_KEY in run_config:
        yield run_config | {MODEL_KEY: str(copy.resolve())}
        if copy.exists():
            note(kept)
        return
    if is_foreign:  # the app may read the file, so it has to stay in place
        shutil.copy2(path, backup)
    path, before = path.absolute(), _stamp(path)
    try:
        yield run_config
    finally:
        is_saved = _stamp(path) not in (None, before)
        if is_saved and not (copy.exists() and copy.samefile(path)):
            shutil.copyfile(path, copy)
        if is_foreign:
            if _stamp(path) != before:
                shutil.copy2(backup, path)
                note(kept)
            backup.unlink()


def _written_by_a_run(path: Path, runs: Path) -> bool:
    """Whether an earlier run of an app holds the same model, so that replacing it loses nothing."""
    for model in runs.glob(f"*/{MODEL}"):
        with suppress(ValueError, OSError):
            is_copy = not model.samefile(path) and filecmp.cmp(model, path, shallow=False)
            if is_copy and "app" in read_options(model.with_name(CONFIG)):
                return True
    return False


def _stamp(path: Path) -> tuple[int, int, int] | None:
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
