"""Every option of a run, with its default and help. The flags and the TOML keys come from here."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal, Self

import tomli_w
from pydantic import Field, ValidationError, field_validator, model_validator

from oacfl import loading
from oacfl.channel.models.cell_options import CellOptions
from oacfl.codec.options import CodecOptions
from oacfl.core.checks import unknown
from oacfl.experiment.data.options import BUILT_IN_DATA, DataOptions
from oacfl.files import read_toml, resolve
from oacfl.link import IMPAIRMENTS, LinkOptions
from oacfl.options import describe_errors, typed
from oacfl.sources import source_files

FORMAT_VERSION = 4  # each version only adds options, so an older file means what it meant
DEFAULT_CLIENTS = 10
MODELS = ("mlp", "cnn", "resnet20")
ATTACK_STRENGTHS = {"scale": 10.0, "sign-flip": 1.0, "noise": 10.0, "alie": 1.5, "ipm": 2.0}
_ALWAYS_SAVED = {"label_column", "alpha", "power_limit_db", "max_repeats", "device", "threads"}
_PATHS = ("data", "constellation", "impairment", "testbed", "out", "app")


class RunConfig(LinkOptions, CodecOptions, DataOptions):
    model: str = Field(
        "mlp",
        description="mlp, cnn, resnet20, or your own file.py:build or package.module:build, which "
        "gets the input shape and the number of classes and returns a torch module.",
    )
    clients: int | None = Field(
        None, ge=1, le=10_000, description="Clients: 10, or those of the client column."
    )
    sample: int | None = Field(
        None, ge=1, description="Clients that train in each round, drawn at random; else all."
    )
    rounds: int = Field(30, ge=1, le=100_000, description="Rounds.")
    partition: Literal["iid", "dirichlet", "shards", "classes"] = Field(
        "iid", description="How the data is shared out."
    )
    alpha: float = Field(
        0.5, gt=0, le=1e6, description="The Dirichlet concentration; smaller is more skewed."
    )
    shards_per_client: int = Field(
        2, ge=1, le=10_000, description="For the partition shards: pieces of the sorted data."
    )
    classes_per_client: int = Field(
        2, ge=1, le=1000, description="For the partition classes: how many each client has."
    )
    local_steps: int = Field(30, ge=1, le=1_000_000, description="SGD steps per client and round.")
    batch_size: int = Field(64, ge=1, le=1_000_000, description="Examples in a step.")
    learning_rate: float = Field(0.1, gt=0, le=1e6, description="The clients' learning rate.")
    strategy: Literal["fedavg", "fedavgm", "fedadam", "fedadagrad", "fedyogi"] = Field(
        "fedavg", description="The server's optimiser."
    )
    server_learning_rate: float | None = Field(
        None, gt=0, le=1e6, description="Its rate: 1 for fedavg and fedavgm, 0.01 for the others."
    )
    attackers: int = Field(0, ge=0, description="How many of the clients attack.")
    attack: Literal["scale", "sign-flip", "noise", "label-flip", "alie", "ipm"] = Field(
        "scale", description="What they do; scale sends -10 times the update."
    )
    attack_strength: float | None = Field(
        None,
        gt=0,
        le=1e6,
        description="The attack's factor: "
        + ", ".join(f"{value:g} for {name}" for name, value in ATTACK_STRENGTHS.items())
        + ".",
    )
    attack_power_db: float = Field(
        0.0,
        ge=-60,
        le=60,
        description="The attackers' transmit power over an honest client's, in dB. They sound at "
        "normal power.",
    )
    attack_power_on: Literal["all", "votes"] = Field(
        "all", description="What they send at that power, everything or the range votes alone."
    )
    testbed: str | None = Field(None, description="The testbed file, for the channel radio.")
    firmware: Literal["oacfl", "stock"] | None = Field(
        None,
        description="What the radios run: oacfl, with our FPGA core, or stock, which sends the "
        "scheme non-coherent. By default the testbed file's, or else oacfl.",
    )
    with_wired: bool = Field(
        False, description="Also train over a wired network, and compare the two in the report."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Fixes everything that is random.")
    device: str = Field("cpu", description="Where to train: cpu, cuda, cuda:1, mps, or auto.")
    threads: int | None = Field(
        None, ge=1, le=1024, description="Training threads: 1 for mlp, else torch's choice."
    )
    tensorboard: bool = Field(False, description="Also log each round for TensorBoard.")
    out: str | None = Field(None, description="The run's folder; the next free runs/NNN.")
    resume: bool = Field(False, description="Continue the run in that folder.")
    app: str | None = Field(None, description="Run the Flower app in this folder instead.")
    run_config: str | None = Field(
        None, description="With --app: overrides, as for flwr run: \"rate=0.1 name='a'\"."
    )

    @field_validator("model")
    @classmethod
    def _known_model(cls, text: str) -> str:
        if text in MODELS or loading.file_of(text) or loading.module_of(text):
            return text
        raise ValueError(f"{unknown('model', text, MODELS)}, or one of your own as file.py:build")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.run_config is not None and self.app is None:
            raise ValueError("run-config goes with app")
        if self.impairment is not None and self.channel in ("awgn", "virtual", "radio"):
            raise ValueError(
                f"the channel {self.channel} takes no impairment model; use the channel measured"
            )
        if self.resume and self.out is None:
            raise ValueError("resume needs out, the folder of the run to continue")
        return self

    @property
    def has_budget(self) -> bool:
        """Whether `airtime` applies. Then a default that is stated differs from one left open."""
        return self.airtime is not None and self.channel != "wired" and not self.uploaded

    def model_files(self) -> list[Path]:
        """The Python files of a model of the user's own, as far as this machine has them."""
        file = loading.file_of(self.model)
        if module := loading.module_of(self.model):
            with suppress(Exception):  # building the model says what is wrong
                file = getattr(find_spec(module), "origin", None)
        return source_files(Path(file)) if file and Path(file).is_file() else []

    def settings(self) -> dict[str, Any]:
        """What decides the result, with the keys that users type."""
        values = self.model_dump(exclude={"out", "resume"}, exclude_none=True)
        if not self.is_cell:  # the cell's many defaults would bury the rest
            for name, field in CellOptions.model_fields.items():
                if values.get(name) == field.default:
                    values.pop(name, None)
        return {typed(name): value for name, value in values.items()}

    def to_toml(self, only: Collection[str] | None = None) -> str:
        names = set(map(typed, type(self).model_fields if only is None else only))
        entries = {key: value for key, value in self.settings().items() if key in names}
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **entries})


def build_config(options: Mapping[str, Any]) -> RunConfig:
    """Validate options; the ValueError names each bad one as users type it."""
    try:
        return RunConfig(**options)
    except ValidationError as failure:
        raise ValueError(describe_errors(failure)) from None


def check_values(options: Mapping[str, Any]) -> None:
    """Refuse a value that is wrong whatever the other options are."""
    try:
        RunConfig(**options)
    except ValidationError as failure:
        if any(error["loc"] for error in failure.errors()):
            raise ValueError(describe_errors(failure)) from None


def read_options(path: Path) -> dict[str, Any]:
    """The options in a TOML file. Its paths are relative to its own folder."""
    entries = read_toml(path)
    for key in ("format_version", "format-version"):
        check_version(path, entries.pop(key, FORMAT_VERSION), FORMAT_VERSION)
    for key, value in entries.items():
        if isinstance(value, dict):
            raise ValueError(f"{path}: options stand at the top level, not in a table [{key}]")
    return with_absolute_paths(named_options(entries, str(path)), path.parent)


def named_options(entries: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Entries whose keys users typed, under the names of the fields."""
    options: dict[str, Any] = {}
    for key, value in entries.items():
        name = {"snr_db": "snr"}.get(key.replace("-", "_"), key.replace("-", "_"))
        if name not in RunConfig.model_fields:
            raise ValueError(f"{where}: {unknown('key', key, map(typed, RunConfig.model_fields))}")
        if name in options:
            raise ValueError(f"{where}: {typed(name)} is set twice")
        options[name] = value
    return options


def show(value: Any) -> str:
    """An option's value as users type it."""
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, list):
        return ", ".join(map(show, value))
    return str(value).removesuffix(".0" * isinstance(value, float))


def stated_options(options: Mapping[str, Any]) -> set[str]:
    """The options that a file's author chose to state: none, if a run saved it with all of them."""
    return set() if options.keys() >= _ALWAYS_SAVED else set(options)


def check_version(path: Path, version: object, newest: int) -> None:
    if version not in range(1, newest + 1):
        known = f"1 to {newest}" if newest > 1 else "1"
        known += ", as a number without quotes" * isinstance(version, str)
        raise ValueError(f"{path} has format_version {version!r}, and this oacfl reads {known}")


def with_absolute_paths(options: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """So that a run can be resumed from any working directory."""
    absolute = dict(options)
    for name, value in options.items():
        if name == "model" and isinstance(value, str):
            absolute[name] = value = _as_file(value, base)
        if isinstance(value, str) and (path := path_in(name, value)) is not None:
            absolute[name] = str(resolve(base / _expand_home(path))) + value.removeprefix(path)
    return absolute


def _as_file(model: str, base: Path) -> str:
    """A module in the folder `base`, where `python -m` would find it, is named by its file."""
    if module := loading.module_of(model):
        stem = base.joinpath(*module.split("."))
        for file in (stem / "__init__.py", stem.with_suffix(".py")):
            if file.is_file():
                return f"{file.relative_to(base)}{model.removeprefix(module)}"
    return model


def path_in(name: str, value: str) -> str | None:
    """The start of an option's value that is a path, if any."""
    if name in ("channel", "power_control", "model"):
        return loading.file_of(value)
    words = {"data": BUILT_IN_DATA, "impairment": IMPAIRMENTS}.get(name, ())
    return value if name in _PATHS and value not in words else None


def _expand_home(path: str) -> Path:
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise ValueError(f"the path {path} cannot be followed: no such home folder") from None
