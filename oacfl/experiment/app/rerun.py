"""Running an app again and again in one process, from a fresh start and with files of its own."""

from __future__ import annotations

import os
import shutil
import sys
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oacfl.experiment.folder import holds_results
from oacfl.experiment.seeding import seed_globals
from oacfl.sources import is_installed

# Copying should take seconds, also beside a data set. The cost per file bounds their number.
_MOST_BYTES, _COST_PER_FILE = 1 << 28, 1 << 15


@contextmanager
def fresh_start(seed: int | None, packages: Collection[str]) -> Iterator[None]:
    """Seed the global generators, and afterwards forget the app's modules.

    Those are `packages`, and whatever was imported meanwhile and is not an installed library.
    """
    if seed is not None:
        seed_globals(seed)
    before = set(sys.modules)
    try:
        yield
    finally:
        new = sys.modules.keys() - before
        own = {*packages, *(name for name in new if "." not in name and _is_users(name))}
        for name in [name for name in new if name.partition(".")[0] in own]:
            del sys.modules[name]


def _is_users(name: str) -> bool:
    spec = getattr(sys.modules[name], "__spec__", None)
    if spec is None or name in sys.stdlib_module_names or name.startswith("oacfl"):
        return False
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any(place and not is_installed(Path(place)) for place in places)


class Workspace:
    """A copy, under `root`, of the working folder, the app's, and the paths in its settings.

    It is made before the first run, nearest files first. What does not fit is linked instead, as
    are hidden folders, virtual environments and the folders of runs and sweeps.
    """

    def __init__(self, root: Path, work: Path, app: Path, settings: Mapping[str, Any]) -> None:
        self._root, self._stamps = root.resolve(), dict[Path, tuple[int, int]]()
        folders = [Path.cwd(), work.resolve(), app.resolve()]
        self.cwd, self.work, self.app = map(self._place, folders)
        self.settings, paths = dict(settings), set(folders)
        for key, value in settings.items():
            if path := path_in_setting(value, work):
                paths.add(path)
                if Path(value).expanduser().is_absolute():
                    self.settings[key] = str(self._place(path)) + "/" * value.endswith("/")
        self._copy(sorted(paths))

    def unlink_written(self) -> None:
        """The second run would write through the links to the files that the first has written."""
        for link, stamp in self._stamps.items():
            if link.is_symlink() and not (link.exists() and _stamp(link) == stamp):
                link.unlink()

    def move_written(self, folder: Path) -> None:
        """Move the files that a run wrote to `folder`; what lies outside `work` keeps its path."""
        for path in [Path(at, name) for at, _, names in os.walk(self._root) for name in names]:
            is_file = not path.is_symlink() and path.parent.name != "__pycache__"
            if is_file and _stamp(path) != self._stamps.get(path):
                base = self.work if path.is_relative_to(self.work) else self._root
                target = folder / path.relative_to(base)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(path, target)

    def _place(self, path: Path) -> Path:
        return self._root / path.relative_to(path.anchor)

    def _copy(self, roots: list[Path]) -> None:
        queue, seen, room = deque(roots), {self._root}, _MOST_BYTES
        while queue:
            copy = self._place(path := queue.popleft())
            if path in seen or any(parent.is_symlink() for parent in copy.parents):
                continue
            seen.add(path)
            with suppress(OSError):  # what cannot be read is missing from the copy
                if path.parent.is_dir():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                fits = (cost := _COST_PER_FILE + path.stat().st_size) < room
                is_tool = path.name.startswith(".") or (path / "pyvenv.cfg").exists()
                is_tool |= holds_results(path)
                if path.is_symlink():
                    queue.append(path.resolve())
                    copy.symlink_to(self._place(path.resolve()))
                    continue
                if path.is_dir() and (path in roots or copy.exists() or (fits and not is_tool)):
                    copy.mkdir(exist_ok=True)
                    queue.extend(sorted(path.iterdir()))
                elif path.is_file() and fits:
                    shutil.copy2(path, copy)
                else:
                    copy.symlink_to(path)
                room -= cost * fits
                if path.is_file():
                    self._stamps[copy] = _stamp(copy)


def path_in_setting(setting: object, work: Path) -> Path | None:
    """The path that a setting may name. Text such as "/api/v1" leads to no folder, and is none."""
    if isinstance(setting, str) and setting.strip("/"):
        with suppress(OSError, RuntimeError, ValueError):  # any other text
            path = (work / Path(setting).expanduser()).resolve()
            return path if Path(*path.parts[:2]).exists() else None
    return None


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_mtime_ns, path.stat().st_ctime_ns
