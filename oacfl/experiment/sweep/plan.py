"""What a sweep runs: its file, its flags, and the cases that they stand for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import Field, TypeAdapter, ValidationError

from oacfl.core.checks import unknown
from oacfl.experiment.config import (
    RunConfig,
    check_values,
    check_version,
    named_options,
    show,
    with_absolute_paths,
)
from oacfl.experiment.unused import unused_options
from oacfl.files import read_toml
from oacfl.options import Options, describe_errors, typed

FORMAT_VERSION = 1
MAX_RUNS = 10_000
#: TOML has no null, so this word leaves an option unset where that is its default.
UNSET = "none"
#: The options of `oacfl run` that a sweep's runs cannot take, and what to do instead.
NOT_SWEPT = {
    "seed": "use seeds",
    "out": "give the sweep's folder as --out",
    "resume": "use the flag --resume",
    "with_wired": "add a case with the channel wired",
    "app": "a sweep runs the built-in job",
    "run_config": "a sweep runs the built-in job",
}


@dataclass(frozen=True)
class Case:
    """One set of options, which runs once for each seed.

    Attributes:
        row: Its name without the grid's last option.
        column: That option and its value; empty if there is no grid, or the case overrides it.
    """

    row: str
    column: str
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.row, self.column))) or "all options shared"


class Sweep(Options):
    """Every named case runs at every point of the grid.

    A case's own options override the grid, and the grid overrides the shared `options`.
    """

    seeds: list[Annotated[int, Field(ge=0, lt=2**63)]] = Field([0, 1, 2], min_length=1)
    at_airtime: list[Annotated[float, Field(gt=0)]] = Field([])
    at_round: list[Annotated[int, Field(ge=1)]] = Field([])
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
                column = labels.pop(last, "")
                row = ", ".join(filter(None, (name, *labels.values())))
                options = self.options | point | self.cases.get(name, {})
                case = Case(row, column, {o: v for o, v in options.items() if not _unset(o, v)})
                if refused := case.options.keys() & NOT_SWEPT.keys():
                    option = min(refused)
                    raise ValueError(f"a sweep cannot set {typed(option)}; {NOT_SWEPT[option]}")
                own = self.cases.get(name, {})
                check_values({o: v for o, v in case.options.items() if o not in own})
                try:
                    check_values(case.options)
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
                reasons.append(unused := unused_options(config))
                shared = case.options.keys() - own.keys()
                idle |= {option: unused[option] for option in shared & unused.keys()}
                used |= shared - unused.keys()
            notes += [
                f"{name}: {typed(option)} has no effect: {reasons[0][option]}"
                for option, value in own.items()
                if value != RunConfig.model_fields[option].default
                and not _unset(option, value)
                and all(option in unused for unused in reasons)
            ]
        return [f"{typed(o)} has no effect: {idle[o]}" for o in sorted(idle.keys() - used)] + notes

    def to_toml(self) -> str:
        def keyed(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {typed(name): value for name, value in entries.items()}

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
        return f"{typed(option)}={show(value)}"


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
            raise ValueError(f"the grid lists no value for {typed(name)}")
        if len(set(map(show, values))) < len(values):
            raise ValueError(f"{typed(name)} lists a value twice: {', '.join(map(show, values))}")
    return sweep


def read_sweep(path: Path) -> dict[str, Any]:
    """The entries of a sweep file. Its paths are relative to its own folder."""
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

    def options(value: object, title: str) -> dict[str, Any]:
        return named_options(table(value, title), f"{path}, [{title}]")

    cases = entries.get("cases", {})
    if not isinstance(cases, dict) or not all(isinstance(case, dict) for case in cases.values()):
        raise ValueError(f"{path}: each case is a table with its name, headed [cases.NAME]")
    return entries | {
        "options": _absolute(options(entries.get("options", {}), "options"), path.parent),
        "grid": {
            option: [_absolute({option: value}, path.parent)[option] for value in _as_list(values)]
            for option, values in options(entries.get("grid", {}), "grid").items()
        },
        "cases": {
            name: _absolute(options(case, f"cases.{name}"), path.parent)
            for name, case in cases.items()
        },
    }


def parse_axis(text: str) -> tuple[str, list[Any]]:
    """One `--grid` flag.

    >>> parse_axis("error-feedback=false,true")
    ('error_feedback', [False, True])
    """
    key, equals, listed = text.partition("=")
    if not equals:
        raise ValueError(f"grid must be an option and its values, as in snr=0,10; got {text!r}")
    (option,) = named_options({key.strip().removeprefix("--"): None}, "grid")
    kind: Any = RunConfig.model_fields[option].annotation
    adapter = TypeAdapter(kind)
    values = []
    for word in map(str.strip, listed.split(",")):
        try:
            value = word if _unset(option, word) else adapter.validate_python(word)
        except ValidationError:
            value = word  # `Sweep.expand` says what is wrong with it
        values.append(_absolute({option: value}, Path.cwd())[option])
    return option, values


def _absolute(options: dict[str, Any], base: Path) -> dict[str, Any]:
    chosen = {option: value for option, value in options.items() if not _unset(option, value)}
    return options | with_absolute_paths(chosen, base)


def _unset(option: str, value: Any) -> bool:
    return bool(value == UNSET) and RunConfig.model_fields[option].default is None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
