"""What a sweep runs: its file, its flags, and the cases that they stand for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import Field, TypeAdapter, ValidationError

from oacfl.core.checks import unknown
from oacfl.experiment.app.project import IMPOSABLE
from oacfl.experiment.config import (
    RunConfig,
    check_values,
    check_version,
    show,
    with_absolute_paths,
)
from oacfl.experiment.sweep import app_settings
from oacfl.experiment.sweep.app_settings import PREFIX, label_of
from oacfl.experiment.unused import unused_options
from oacfl.files import read_toml, resolve
from oacfl.options import Options, describe_errors, typed

FORMAT_VERSION = 2  # it adds apps and `inputs`
MAX_RUNS = 10_000
#: TOML has no null, so this word leaves an option unset where that is its default.
UNSET = "none"
#: The options of `oacfl run` that a sweep's runs cannot take, and what to do instead.
NOT_SWEPT = {
    "seed": "use seeds",
    "out": "give the sweep's folder as --out",
    "resume": "use the flag --resume",
    "with_wired": "add a case with the channel wired",
}


@dataclass(frozen=True)
class Case:
    """One set of options, which runs once for each seed.

    Attributes:
        row: Its name without the grid's last option.
        column: That option and its value; empty if there is no grid, or the case overrides it.
        options: By the fields of `RunConfig`, and as run-config.KEY for an app's own settings.
        labels: The parts of its name, by the option of the grid; "" has the named case.
    """

    row: str
    column: str
    options: dict[str, Any]
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.row, self.column))) or "all options shared"


class Sweep(Options):
    """Every named case runs at every point of the grid.

    A case's own options override the grid, and the grid overrides the shared `options`. `inputs`
    are further files and folders that the user's code reads.
    """

    seeds: list[Annotated[int, Field(ge=0, lt=2**63)]] = Field([0, 1, 2], min_length=1)
    at_airtime: list[Annotated[float, Field(gt=0)]] = Field([])
    at_round: list[Annotated[int, Field(ge=1)]] = Field([])
    inputs: list[str] = Field([])
    options: dict[str, Any] = Field({})
    grid: dict[str, list[Any]] = Field({})
    cases: dict[str, dict[str, Any]] = Field({})

    def expand(self) -> list[Case]:
        """The cases in order. A value that no run could take is a ValueError."""
        axes = {
            name: {option: values for option, values in self.grid.items() if option not in own}
            for name, own in (self.cases or {"": {}}).items()
        }
        runs = len(self.seeds) * sum(math.prod(map(len, grid.values())) for grid in axes.values())
        if runs > MAX_RUNS:
            raise ValueError(f"this sweep has {runs:,} runs, and the limit is {MAX_RUNS:,}")
        cases, last = [], next(reversed(self.grid), "")
        for name, grid in axes.items():
            for values in itertools.product(*grid.values()):
                point = dict(zip(grid, values, strict=True))
                labels = {option: self._label(option, value) for option, value in point.items()}
                labels = ({"": name} if name else {}) | labels
                row = ", ".join(
                    text for option, text in labels.items() if not last or option != last
                )
                options = _resolved(self.options | point | self.cases.get(name, {}))
                case = Case(row, labels[last] if last in point else "", options, labels)
                if refused := case.options.keys() & NOT_SWEPT.keys():
                    option = min(refused)
                    raise ValueError(f"a sweep cannot set {typed(option)}; {NOT_SWEPT[option]}")
                own = self.cases.get(name, {})
                _check({o: v for o, v in case.options.items() if o not in own})
                try:
                    _check(case.options)
                except ValueError as cause:
                    raise ValueError(f"case {name!r}: {cause}") from None
                cases.append(case)
        return cases

    def unused_notes(self) -> list[str]:
        """A sentence for each option without effect.

        A shared option or one of the grid is named only if it has an effect in no case.
        """
        notes, used = [], set()
        idle: dict[str, str] = {}
        for name, own in (self.cases or {"": {}}).items():
            reasons = []
            for case in self.model_copy(update={"cases": {name: own}}).expand():
                config = RunConfig.model_construct(**case.options)
                # What has an effect in an app shows only once it has built its link.
                reasons.append(unused := {} if config.app else unused_options(config))
                shared = case.options.keys() - own.keys()
                idle |= {option: unused[option] for option in shared & unused.keys()}
                used |= shared - unused.keys()
            notes += [
                f"{name}: {typed(option)} has no effect: {reasons[0][option]}"
                for option, value in own.items()
                if all(option in unused for unused in reasons)
                and value != RunConfig.model_fields[option].default
                and not _unset(option, value)
            ]
        return [f"{typed(o)} has no effect: {idle[o]}" for o in sorted(idle.keys() - used)] + notes

    def to_toml(self) -> str:
        def keyed(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {n if n.startswith(PREFIX) else typed(n): value for n, value in entries.items()}

        tables = {
            "options": keyed(self.options),
            "grid": keyed(self.grid),
            "cases": {name: keyed(options) for name, options in self.cases.items()},
        }
        entries = {key: value for key, value in keyed(self.model_dump() | tables).items() if value}
        return tomli_w.dumps({"format_version": FORMAT_VERSION, **entries})

    def _label(self, option: str, value: Any) -> str:
        if isinstance(value, str) and Path(value).is_absolute():
            names = [Path(str(other)).name for other in self.grid[option]]
            value = Path(value).name if names.count(Path(value).name) == 1 else value
        return f"{label_of(option)}={show(value)}"


def build_sweep(entries: Mapping[str, Any]) -> Sweep:
    """`seeds` may be a count, and a list of one entry may be that entry."""
    entries = dict(entries)
    if type(count := entries.get("seeds")) is int:
        if not 1 <= count <= MAX_RUNS:
            raise ValueError(f"seeds must be a count from 1 to {MAX_RUNS:,} or a list; got {count}")
        entries["seeds"] = list(range(count))
    for key in entries.keys() & {"at_airtime", "at_round"}:
        entries[key] = _as_list(entries[key])
    try:
        sweep = Sweep(**entries)
    except ValidationError as failure:
        raise ValueError(describe_errors(failure)) from None
    for name, values in {"seeds": sweep.seeds, **sweep.grid}.items():
        if not values:
            raise ValueError(f"the grid lists no value for {label_of(name)}")
        if len(set(map(show, values))) < len(values):
            listed = ", ".join(map(show, values))
            raise ValueError(f"{label_of(name)} lists a value twice: {listed}")
    for path in sweep.inputs:
        if not Path(path).exists():
            raise ValueError(f"inputs: there is no file or folder {path}")
    return sweep


def read_sweep(path: Path, apps: Sequence[str] = ()) -> dict[str, Any]:
    """The entries of a sweep file. Its paths are relative to its own folder.

    Args:
        apps: The folders of the apps that take the place of the file's shared one.
    """
    entries: dict[str, Any] = {}
    for key, value in read_toml(path).items():
        name = key.replace("-", "_")
        if name in entries:
            raise ValueError(f"{path}: {key} is set twice")
        entries[name] = value
    check_version(path, entries.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    if not entries:
        raise ValueError(f"{path} names nothing to sweep; give it [options], [grid] or cases")
    for name in entries:
        if name in RunConfig.model_fields and name not in NOT_SWEPT:
            raise ValueError(f"{path}: {typed(name)} belongs under [options], [grid] or a case")
        if name not in Sweep.model_fields:
            raise ValueError(
                f"{path}: {unknown('key', typed(name), map(typed, Sweep.model_fields))}"
            )

    def table(value: object, title: str) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"{path}: {title} must be a table, headed [{title}]")
        return value

    def apps_in(value: object, title: str) -> list[Any]:
        folders = _as_list(table(value, title).get("app", []))
        return [_absolute({"app": folder}, path.parent)["app"] for folder in folders]

    def options(value: object, title: str) -> dict[str, Any]:
        own = apps_in(value, title) if title.startswith("cases") else []
        settings = app_settings.settings_of(own or shared)
        return app_settings.named(table(value, title), f"{path}, [{title}]", settings)

    shared = apps or apps_in(entries.get("grid", {}), "grid")
    shared = shared or apps_in(entries.get("options", {}), "options")
    inputs = _as_list(entries.get("inputs", []))
    cases = entries.get("cases", {})
    if not isinstance(cases, dict) or not all(isinstance(case, dict) for case in cases.values()):
        raise ValueError(f"{path}: each case is a table with its name, headed [cases.NAME]")
    return entries | {
        "inputs": [str(resolve(path.parent / p)) if isinstance(p, str) else p for p in inputs],
        "options": app_settings.spelt_out(
            _absolute(options(entries.get("options", {}), "options"), path.parent)
        ),
        "grid": {
            option: [_absolute({option: value}, path.parent)[option] for value in _as_list(values)]
            for option, values in options(entries.get("grid", {}), "grid").items()
        },
        "cases": {
            name: app_settings.spelt_out(_absolute(options(case, f"cases.{name}"), path.parent))
            for name, case in cases.items()
        },
    }


def parse_axis(text: str, settings: dict[str, Any] | None = None) -> tuple[str, list[Any]]:
    """One `--grid` flag. It may name one of the `settings` of the sweep's app.

    >>> parse_axis("error-feedback=false,true")
    ('error_feedback', [False, True])
    """
    key, equals, listed = text.partition("=")
    if not equals:
        raise ValueError(f"grid must be an option and its values, as in snr=0,10; got {text!r}")
    (option,) = app_settings.named({key.strip().removeprefix("--"): None}, "grid", settings)
    words = [word.strip() for word in listed.split(",")]
    if option.startswith(PREFIX):
        default = (settings or {}).get(key := option.removeprefix(PREFIX))
        return option, [app_settings.parse_setting(key, word, default) for word in words]
    kind: Any = RunConfig.model_fields[option].annotation
    adapter = TypeAdapter(kind)
    values = []
    for word in words:
        try:
            value = word if _unset(option, word) else adapter.validate_python(word)
        except ValidationError:
            value = word  # `Sweep.expand` says what is wrong with it
        values.append(_absolute({option: value}, Path.cwd())[option])
    return option, values


def _absolute(options: dict[str, Any], base: Path) -> dict[str, Any]:
    chosen = {option: value for option, value in options.items() if not _unset(option, value)}
    return options | with_absolute_paths(chosen, base)


def _resolved(options: dict[str, Any]) -> dict[str, Any]:
    """An option that is unset has its default. In an app, it takes away what the app has set."""
    chosen = {option: value for option, value in options.items() if not _unset(option, value)}
    if "app" not in chosen:
        return chosen
    taken = {option: None for option in options.keys() - chosen.keys() if option in IMPOSABLE}
    return chosen | taken | ({"compression": UNSET} if "compression" in taken else {})


def _check(options: Mapping[str, Any]) -> None:
    check_values(app_settings.for_a_run(options))


def _unset(option: str, value: Any) -> bool:
    known = RunConfig.model_fields.get(option)
    return bool(value == UNSET) and known is not None and known.default is None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
