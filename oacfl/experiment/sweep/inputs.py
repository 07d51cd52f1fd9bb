"""The files that a sweep's run reads, and the name that its folder gets from them."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from oacfl import loading
from oacfl.experiment.app.project import configure_app
from oacfl.experiment.app.rerun import path_in_setting
from oacfl.experiment.config import RunConfig, path_in
from oacfl.experiment.folder import MODEL_KEY, holds_results
from oacfl.experiment.sweep.app_settings import for_a_run
from oacfl.sources import files_in

Digest = Callable[[Path], str]
_CODE = (".py", ".yaml", ".yml")


def folder_name(config: RunConfig, digest: Digest, more: Sequence[Path] = ()) -> str:
    """It changes with the options and with the content of the input files, and with nothing else.

    So a sweep can be edited and resumed, and never takes an old run for one with new inputs.
    """
    identity = config.model_dump(exclude_defaults=True, exclude={"tensorboard"})
    if config.has_budget or config.app:  # a default that is stated differs from one left open
        stated = config.model_fields_set - {"tensorboard"}
        identity |= config.model_dump(
            include=stated if config.app else stated & {"scheme", "levels", "digits"}
        )
    for option in identity.keys() & (paths := {"data": config.data, **config.files()}):
        if (path := Path(paths[option])).is_absolute():
            identity[option] = digest(path) + identity[option].removeprefix(paths[option])
    if code := config.model_files():
        function = config.model.removeprefix(loading.file_of(config.model) or "")
        identity["model"] = [function, *map(digest, code)]
    if config.app:
        identity["app"] = [digest(path) for path in _read_by_app(config)]
    if more:
        identity["inputs"] = list(map(digest, more))
    mark = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]
    title = f"{Path(config.channel).name} {config.aggregator}"
    words = re.sub(r"[^a-z0-9.]+", "-", (Path(config.app).name if config.app else title).lower())
    return f"{words[:60]}-seed-{config.seed}-{mark}"


def digest_of(path: Path) -> str:
    """Of a file, or of the files in a folder. A run refuses what cannot be read here."""
    try:
        if path.is_dir() and not any(path.glob("*idx?-ubyte*")):  # the names are the classes
            named = (f"{file.relative_to(path)} {_sha256(file)}" for file in members(path))
            return hashlib.sha256("\n".join(named).encode(errors="replace")).hexdigest()
        files = sorted(filter(Path.is_file, path.iterdir() if path.is_dir() else [path]))
        return " ".join(map(_sha256, files)) or str(path)
    except OSError:
        return str(path)


def input_paths(config: RunConfig) -> list[Path]:
    """The files and folders of this machine that a run needs, or may need."""
    named = (path_in(o, v) for o, v in dict(config).items() if isinstance(v, str) and o != "out")
    paths = [Path(path) for path in named if path]
    if loading.file_of(config.model):
        paths += config.model_files()
    if config.app:
        paths += _read_by_app(config)
    return [path for path in paths if path.is_absolute() and path.exists()]


def members(path: Path) -> Iterator[Path]:
    """A file, or those in a folder, but for the results of runs and sweeps."""
    return files_in(path, holds_results) if path.is_dir() else iter([path])


def changed_since(app: Path, time: float, known: Collection[Path]) -> Iterator[Path]:
    """The app's files that are newer than `time`, and are not `known` to be inputs."""
    for file in members(app):
        if file.stat().st_mtime > time and not {file, *file.parents} & ({*known} - {app}):
            yield file


def relocated(config: RunConfig, root: Path, copied: Collection[Path]) -> RunConfig:
    """The same run on the copies of these paths, which lie under `root` by their full names."""
    update = {
        option: f"{root}{value}"
        for option, value in dict(config).items()
        if isinstance(value, str) and Path(path_in(option, value) or "") in copied
    }
    moved = config.model_copy(update=update)
    if not config.app:
        return moved
    settings = {
        f"run-config.{key}": f"{root}{_as_typed(value)}" + "/" * value.endswith("/")
        for key, value in configure_app(moved).settings.items()
        if path_in_setting(value, Path.cwd())
        and value.startswith(("/", "~"))
        and _as_typed(value) in copied
    }
    run_config = for_a_run({"run_config": config.run_config or ""} | settings).get("run_config")
    return moved.model_copy(update={"run_config": run_config}) if settings else moved


def _read_by_app(config: RunConfig) -> list[Path]:
    """Its code, and the files and folders that its settings name."""
    folder, named = Path(str(config.app)), []
    with suppress(ValueError):  # checking the run says what is wrong
        settings = configure_app(config).settings
        for value in (value for key, value in settings.items() if key != MODEL_KEY):
            path = path_in_setting(value, Path.cwd())
            # A setting such as "." is where the app works, and another may name the sweep's folder.
            if not path or Path.cwd().resolve().is_relative_to(path) or holds_results(path):
                continue
            if path.exists() and any(members(path)):
                named.append(_as_typed(value))
    code = [file for file in members(folder) if file.suffix in _CODE]
    return [folder / "pyproject.toml", *code, *named]


def _as_typed(setting: str) -> Path:
    """Links are not followed: a worker's app looks for the file under the name that it is given."""
    return Path(os.path.normpath(Path(setting).expanduser().absolute()))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
