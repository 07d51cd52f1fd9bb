"""A run's folder: claiming one without overwriting anything, and the files in it."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

import oacfl
from oacfl.experiment.config import RunConfig, build_config, check_version, read_options
from oacfl.experiment.data.options import is_table
from oacfl.experiment.history import RoundRecord, error_rate
from oacfl.files import read_toml, write_atomically
from oacfl.tables import write_csv

FORMAT_VERSION = 4  # `Summary.load` fills in what older versions lack
CONFIG, CHECKPOINT, SUMMARY, ROUNDS = "config.toml", "checkpoint.npz", "summary.json", "rounds.csv"
MODEL, PLOT, REPORT = "model.pt", "accuracy.png", "report.html"
MODEL_KEY = "model-file"  # the setting by which the apps of `oacfl new` name their model's file
PLAN = "sweep.toml"
WIRED = "wired"  # the folder, within a run's, of the same job over a wired network
_MAY_CHANGE = (
    "rounds",
    "device",
    "threads",
    "testbed",
    "with_wired",
    "tensorboard",
    "out",
    "resume",
)
_COLUMNS = (
    *("round", "accuracy", "loss", "cer", "channel_uses", "clients"),
    *("vote_uses", "exchanges", "downlink_bytes"),
)
_IN_A_CELL = ("receive_snr_db", "seconds_on_air", "joules")

Air = Literal["wired", "simulated", "emulated", "real", "unknown"]


@dataclass(frozen=True)
class Summary:
    """A finished run, as summary.json holds it.

    Attributes:
        config: The options of the built-in job, or the settings of an app and its strategy.
        notes: What was assumed or skipped, such as columns of the data.
        receive_snr_db: Of a client that is heard: its power over the rounds' mean noise.
        participation: For each client, the share of the run's symbols in which it was heard.
        seconds_on_air: In a cell, as are the next two.
        joules: What each client radiated.
        positions: Each client's x and y, in metres from the server.
        upload_uses_per_bit: The channel uses for one bit from each client in each round that it
            was heard in, at its own capacity. None if all clients have the same SNR.
        warnings: Those about the run as a whole.
        commonest_share: The accuracy of always answering the commonest class; older versions and
            apps have none.
        diverged: The metrics whose last test gave NaN or infinity, which `history` leaves out.
    """

    config: dict[str, Any]
    history: list[RoundRecord]
    parameters: int
    classes: list[str]
    scaling: dict[str, Any]
    kind: Literal["job", "app"] = "job"
    air: Air = "unknown"
    notes: list[str] = field(default_factory=list)
    receive_snr_db: float | None = None
    participation: list[float] | None = None
    seconds_on_air: float | None = None
    joules: list[float] | None = None
    positions: list[list[float]] | None = None
    upload_uses_per_bit: float | None = None
    warnings: list[str] = field(default_factory=list)
    commonest_share: float | None = None
    diverged: list[str] = field(default_factory=list)

    @property
    def accuracy(self) -> float | None:
        """The last that was measured."""
        return next((r.accuracy for r in reversed(self.history) if r.accuracy is not None), None)

    @property
    def metrics(self) -> dict[str, float]:
        """The last value of each metric that has not diverged."""
        latest: dict[str, float] = {}
        for record in self.history[-1:] if self.kind == "job" else self.history:
            latest |= record.tested
        return {name: value for name, value in latest.items() if name not in self.diverged}

    @property
    def channel_uses(self) -> int:
        return sum(record.channel_uses for record in self.history)

    @property
    def uses_per_parameter(self) -> float:
        """The airtime of an average round, for each of the model's parameters."""
        return self.channel_uses / max(self.parameters, 1) / len(self.history)

    @property
    def vote_uses(self) -> int:
        return sum(record.vote_uses for record in self.history)

    @property
    def downlink_bytes(self) -> float | None:
        """What one client received in an average round."""
        sizes = [r.downlink_bytes for r in self.history if r.downlink_bytes is not None]
        return sum(sizes) / len(sizes) if sizes else None

    @property
    def in_cell(self) -> bool:
        return self.joules is not None

    @property
    def cer(self) -> float | None:
        return error_rate(self.history)

    def save(self, folder: Path) -> None:
        headline = {
            "format_version": FORMAT_VERSION,
            "oacfl_version": oacfl.__version__,
            "accuracy": self.accuracy,
            "metrics": self.metrics,
            "rounds": len(self.history),
            "channel_uses": self.channel_uses,
            "cer": self.cer,
        }
        write_atomically(folder / SUMMARY, json.dumps(headline | asdict(self), indent=2) + "\n")

    @classmethod
    def load(cls, folder: Path) -> Summary:
        path = folder / SUMMARY
        if not path.is_file():
            hint = "; finish it with --resume" if (folder / CONFIG).is_file() else ""
            raise ValueError(f"{folder} holds no finished run: it has no {SUMMARY}{hint}")
        try:
            entries = json.loads(path.read_bytes())
            version = entries["format_version"]
        except (ValueError, LookupError, TypeError) as cause:
            raise ValueError(f"{path} is damaged: {cause}") from None
        check_version(path, version, FORMAT_VERSION)
        try:
            summary = TypeAdapter(cls).validate_python(entries)
        except ValidationError as cause:
            entry = ".".join(map(str, cause.errors()[0]["loc"]))
            raise ValueError(f"{path} is damaged: {entry} is missing or wrong") from None
        if not summary.history:
            raise ValueError(f"{path} is damaged: it holds no round")
        needed = ["aggregator", "channel"] + ["data", "clients"] * (summary.kind == "job")
        if lacking := [key for key in needed if key not in summary.config]:
            raise ValueError(f"{path} is damaged: config.{lacking[0]} is missing")
        if version == 1:
            summary = replace(summary, air=air_of(summary.config["channel"]))
        if version < FORMAT_VERSION and summary.kind == "job":
            # The options that came later had the effect of their defaults.
            summary = replace(summary, config=build_config({}).settings() | summary.config)
        return summary


def air_of(channel: str) -> Air:
    """As far as a channel's name tells. The radios of the channel radio may be emulated."""
    if channel in ("measured", "awgn", "rayleigh", "analog", "orthogonal", "orthogonal-quantised"):
        return "simulated"
    return "wired" if channel == "wired" else "emulated" if channel == "virtual" else "unknown"


def resolve_config(options: Mapping[str, Any]) -> RunConfig:
    """The options of a new run, or those of the stored run that they ask to resume."""
    config = build_config(options)
    if config.out is None:
        return config
    folder = Path(config.out)
    if not config.resume:
        check_unused(folder)
        return config
    if config.app:
        raise ValueError("resume works for the built-in job; an app keeps its own checkpoints")
    if not (folder / CONFIG).is_file():
        raise ValueError(f"there is no run to resume in {folder}: it has no {CONFIG}")
    stored = read_options(folder / CONFIG) | reading_rules(folder)
    before = build_config(stored)
    for name in options:
        if name not in _MAY_CHANGE and getattr(config, name) != getattr(before, name):
            raise ValueError(
                f"the run in {folder} has {name.replace('_', '-')} = {getattr(before, name)!r} and "
                f"cannot be resumed with {getattr(config, name)!r}; start a new run for that"
            )
    return build_config({**stored, **options})


def reading_rules(folder: Path) -> dict[str, Any]:
    """The options that read a stored run's table as its release did, as its checkpoint needs."""
    stored = read_options(folder / CONFIG)
    rules = {name: v for name, v in stored.items() if v and name in ("legacy_table", "table_rules")}
    version = read_toml(folder / CONFIG).get("format_version")
    if rules or not is_table(stored.get("data")):
        return rules
    return (
        {"legacy_table": True} if version == 1 else {"table_rules": 2} if version in (2, 3) else {}
    )


@contextmanager
def claim_folder(config: RunConfig) -> Iterator[Path]:
    """Create the run's folder if need be, and keep other runs out of it meanwhile."""
    with lock_folder(Path(config.out) if config.out else None, Path("runs")) as folder:
        if not config.resume:
            check_unused(folder)
        yield folder


@contextmanager
def lock_folder(out: Path | None, parent: Path) -> Iterator[Path]:
    """Create and lock `out`, or else the next free numbered folder in `parent`."""
    folder = out or _next_free(parent)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        yield folder


def write_rounds(folder: Path, history: list[RoundRecord]) -> None:
    columns = _COLUMNS + _IN_A_CELL * any(record.joules is not None for record in history)
    metrics = list(dict.fromkeys(n for r in history for n in r.metrics if n not in columns))
    rows = ([*(getattr(r, c) for c in columns), *map(r.metrics.get, metrics)] for r in history)
    write_csv(folder / ROUNDS, (*columns, *metrics), rows)


def holds_results(folder: Path) -> bool:
    """Whether this is the folder of a sweep, or of a finished run."""
    is_run = (folder / CONFIG).is_file() and (folder / ROUNDS).is_file()
    return is_run or ((folder / PLAN).is_file() and (folder / "runs").is_dir())


def check_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        hint = "add --resume to continue its run, or " if (folder / CONFIG).is_file() else ""
        raise ValueError(f"{folder} already exists and is not empty; {hint}choose another --out")


def _next_free(parent: Path) -> Path:
    parent.mkdir(exist_ok=True)
    for number in count(1):
        try:
            (folder := parent / f"{number:03}").mkdir()
        except FileExistsError:
            continue
        break
    return folder


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that the system releases however the process ends, and that leaves no file."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another run is working in {folder}") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)
