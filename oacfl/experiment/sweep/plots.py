"""The figures of a sweep as numbers: each measure against each swept number, and over the run."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from oacfl.experiment.config import show
from oacfl.experiment.folder import Summary
from oacfl.experiment.sweep import measures
from oacfl.experiment.sweep.app_settings import label_of
from oacfl.experiment.sweep.measures import Measure
from oacfl.experiment.sweep.plan import Sweep
from oacfl.experiment.sweep.results import CaseResult, estimate, metric_names, varied_options

T = TypeVar("T")
#: By the name of each line, its cases and their places along the axis.
Lines = dict[str, list[tuple[float | None, CaseResult]]]

_LABELS = {
    "snr": "SNR (dB)",
    "csi-snr": "SNR of the channel estimates (dB)",
    "sounding-snr": "SNR of the gain estimates (dB)",
    "airtime": "budget (channel uses per parameter)",
    "alpha": "Dirichlet concentration",
    "radius": "radius (m)",
    "compression low-rank": "rank",
}
_UNITS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "ms": "ms", "ns": "ns"}
_NUMBERED = re.compile(r"(.+):\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")  # as in low-rank:8


class Point(NamedTuple):
    """Over the seeds. Without `x`, it holds for every x; without `ci95`, it has one seed."""

    x: float | None
    mean: float
    ci95: float | None
    lowest: float
    highest: float
    seeds: int


@dataclass(frozen=True)
class Plot:
    """One figure.

    Attributes:
        x: The name of what runs along the axis, and `x_label` its label.
        legend: The title of the legend, if the lines' names need one.
        marks: Values of x that get a vertical line.
        places: Each line's row and column, where the lines form a table.
    """

    kind: Literal["option", "round", "airtime", "energy"]
    measure: Measure
    x: str
    x_label: str
    lines: dict[str, list[Point]]
    legend: str = ""
    marks: Sequence[float] = ()
    places: Sequence[tuple[int, int]] = ()


def plots_of(sweep: Sweep, results: Sequence[CaseResult]) -> list[Plot]:
    finished, tested = [result for result in results if result.runs], measures.metrics(results)
    drawn = [tested[0], *measures.on_the_way(sweep, results), *tested[1:], *measures.LINK]
    plots = [
        Plot("option", measure, name, label, _points(lines, measure), legend)
        for name, label, legend, lines in _swept_numbers(finished, varied_options(results))
        for measure in drawn
    ]
    first, metric = tested[0], metric_names(results)[0]
    legend, cases = _titled({result.case.name: [*result.runs.values()] for result in finished})
    places, label = _places(finished), "total airtime (complex channel uses)"
    lines = {name: _curve(runs, metric, by_airtime=True) for name, runs in cases.items()}
    plots.append(
        Plot("airtime", first, "total-airtime", label, lines, legend, sweep.at_airtime, places)
    )
    lines = {name: _curve(runs, metric, by_airtime=False) for name, runs in cases.items()}
    plots.append(Plot("round", first, "round", "round", lines, legend, (), places))
    by_energy: Lines = {}
    for result in finished:
        if (joules := result.over_seeds(measures.IN_A_CELL["joules"])) and joules.mean:
            by_energy.setdefault(result.case.row, []).append((joules.mean, result))
    (legend, by_energy), label = _titled(by_energy), "energy radiated by all clients"
    plots.append(Plot("energy", first, "energy", label, _points(by_energy, first), legend))
    return [
        plot for plot in plots if any(p.x is not None for ps in plot.lines.values() for p in ps)
    ]


def axis_label(name: str, word: str = "") -> str:
    """Of an option, or of the number in its values that start with `word`.

    >>> axis_label("snr"), axis_label("max-power-dbm"), axis_label("compression", "low-rank")
    ('SNR (dB)', 'max power (dBm)', 'rank')
    """
    if word:
        return _LABELS.get(f"{name} {word}", f"{name} {word}")
    *words, last = re.split("[-_]", name)
    if words and last in _UNITS:
        return f"{' '.join(words)} ({_UNITS[last]})"
    return _LABELS.get(name, " ".join([*words, last]))


def _places(results: Sequence[CaseResult]) -> list[tuple[int, int]]:
    rows = list(dict.fromkeys(result.case.row for result in results))
    columns = list(dict.fromkeys(result.case.column for result in results))
    places = [(rows.index(r.case.row), columns.index(r.case.column)) for r in results]
    return places if 1 < len(rows) <= 7 and len(columns) > 1 else []


def _swept_numbers(
    results: Sequence[CaseResult], varied: Sequence[str]
) -> Iterator[tuple[str, str, str, Lines]]:
    """For each, its name, its axis's label, the legend's title, and the cases along each line."""
    for option in varied:
        numbers = [_number_in(result.value_of(option)) for result in results]
        for word in dict.fromkeys(word for word, x in numbers if x is not None):
            on_grid = any(option in result.case.labels for result in results)
            lines: Lines = {}
            for result, (own, x) in zip(results, numbers, strict=True):
                labels = {o: text for o, text in result.case.labels.items() if o != option}
                if not on_grid:  # named cases lie on one line if nothing else tells them apart
                    others = (o for o in varied if o != option)
                    labels = {o: f"{label_of(o)}={_short(result.value_of(o))}" for o in others}
                if own != word or x is None:
                    x, labels = None, labels | {option: _alone(result, option)}
                lines.setdefault(", ".join(labels.values()), []).append((x, result))
            if any(len({x for x, _ in line} - {None}) > 1 for line in lines.values()):
                name = label_of(option)
                yield f"{name}-{word}" if word else name, axis_label(name, word), *_titled(lines)


def _number_in(value: Any) -> tuple[str, float | None]:
    """The word before the number, if any, and the number.

    >>> _number_in(5), _number_in("low-rank:8"), _number_in([20.0]), _number_in(True)
    (('', 5.0), ('low-rank', 8.0), ('', 20.0), ('', None))
    """
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    if type(value) in (int, float) and np.isfinite(value):
        return "", float(value)
    if isinstance(value, str) and (match := _NUMBERED.fullmatch(value)):
        return _short(match[1]), float(match[2])
    return "", None


def _short(value: Any) -> str:
    text = show(value)
    return text.rpartition("/")[2] if text.startswith("/") else text


def _alone(result: CaseResult, option: str) -> str:
    return result.case.labels.get(option) or f"{label_of(option)}={_short(result.value_of(option))}"


def _titled(lines: dict[str, T]) -> tuple[str, dict[str, T]]:
    """Where all the lines' names list the same options, those go above them, and not into each."""
    parts = [[part.partition("=") for part in name.split(", ")] for name in lines]
    titles = {", ".join(option if equals else "" for option, equals, _ in own) for own in parts}
    if len(titles) != 1 or not all((title := titles.pop()).split(", ")):
        return "", lines
    names = (", ".join(value for _, _, value in own) for own in parts)
    return title, dict(zip(names, lines.values(), strict=True))


def _points(lines: Lines, measure: Measure) -> dict[str, list[Point]]:
    """A line with nothing to show is kept, so that the others keep their colours."""
    return {
        name: sorted(
            (p for x, result in line if (p := _point(x, [*map(measure.of, result.runs.values())]))),
            key=lambda point: point.x or 0,
        )
        for name, line in lines.items()
    }


def _curve(runs: Sequence[Summary], metric: str, by_airtime: bool) -> list[Point]:
    """A case without airtime has its last result for every airtime."""
    points, spent = [], 0.0
    for number, records in enumerate(zip(*(run.history for run in runs), strict=False), 1):
        spent += fmean(record.channel_uses for record in records)
        x = (spent or None) if by_airtime else number
        if point := _point(x, [record.tested.get(metric) for record in records]):
            points.append(point)
    return [point for point in points if point.x is not None] or points[-1:]


def _point(x: float | None, values: Sequence[float | None]) -> Point | None:
    """None unless every seed has a value."""
    if len(known := [value for value in values if value is not None]) < len(values):
        return None
    mean = estimate(known)
    return Point(x, mean.mean, mean.margin, min(known), max(known), len(known))
