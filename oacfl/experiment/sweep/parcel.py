"""A run on a machine that shares no disk with the user's: its inputs go there, its folder back."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

from oacfl.experiment.config import RunConfig
from oacfl.experiment.folder import CONFIG, SUMMARY
from oacfl.experiment.sweep.inputs import members, relocated
from oacfl.experiment.sweep.tasks import LOG, Outcome, Task
from oacfl.files import write_atomically

#: The scheduler and each worker hold all the inputs in memory.
MOST_BYTES = 1 << 30

#: A run's files, by their paths within its folder.
Files = dict[str, bytes]


def pack(paths: Iterable[Path], note: Callable[[str], None]) -> tuple[bytes, frozenset[Path]]:
    """An archive of these files and folders under their full names, and those that it holds."""
    sizes = {path: {file: file.stat().st_size for file in members(path)} for path in set(paths)}
    chosen, packed = dict[Path, int](), set()
    for path in sorted(sizes, key=lambda path: (sum(sizes[path].values()), path)):
        if sum((more := chosen | sizes[path]).values()) <= MOST_BYTES:
            chosen = more
            packed.add(path)
        else:
            note(
                f"{path} would take the inputs past {MOST_BYTES / 2**30:g} GiB and is not sent; "
                "the workers read what they have at that path"
            )
    with zipfile.ZipFile(archive := io.BytesIO(), "w", strict_timestamps=False) as zipped:
        for path in (*filter(Path.is_dir, packed), *chosen):
            zipped.write(path, str(path))
    return archive.getvalue(), frozenset(packed)


def unpack(archive: bytes, root: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(archive)) as zipped:
        zipped.extractall(root)


def run_abroad(
    task: Task, config: RunConfig, root: Path, packed: Collection[Path]
) -> tuple[Outcome, Files]:
    """Do a task on the inputs that were unpacked under `root`. The result has no trace of that."""

    def at_home(text: str) -> str:
        return text.replace(json.dumps(str(root))[1:-1], "").replace(str(root), "")

    with TemporaryDirectory(dir=root.parent) as scratch:
        folder = Path(scratch)
        failure, notes = task(relocated(config, root, packed).model_copy(update={"out": scratch}))
        paths = filter(Path.is_file, folder.rglob("*"))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    for name in files.keys() & {CONFIG, SUMMARY, LOG}:
        files[name] = at_home(files[name].decode(errors="replace")).encode()
    return Outcome(failure and at_home(failure), tuple(map(at_home, notes))), files


def store(files: Files, folder: Path) -> None:
    """The summary comes last, since it marks a finished run."""
    for name in sorted(files, key=lambda name: name == SUMMARY):
        if not (path := folder / name).resolve().is_relative_to(folder.resolve()):
            raise OSError(f"a worker has sent the file {name}, which lies outside its run's folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, files[name])
