"""What a sweep writes about its results: a CSV file, a page, Markdown tables and a picture."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from oacfl.experiment.config import RunConfig, show
from oacfl.experiment.folder import PLOT, REPORT, Summary
from oacfl.experiment.history import format_cer
from oacfl.experiment.report import TERMS, charts, markup
from oacfl.experiment.sweep.plan import Sweep
from oacfl.experiment.sweep.results import (
    CaseResult,
    Estimate,
    accuracy_at_airtime,
    accuracy_at_round,
)
from oacfl.files import write_atomically
from oacfl.options import typed
from oacfl.tables import write_csv

CSV, MARKDOWN, ENERGY_PLOT = "results.csv", "results.md", "energy.png"
Table = tuple[list[str], list[list[str]]]

_MEANS: dict[str, Callable[[Summary], float | None]] = {
    "channel_uses": lambda run: run.channel_uses,
    "uses_per_parameter": lambda run: run.uses_per_parameter,
    "vote_uses": lambda run: run.vote_uses,
    "downlink_bytes": lambda run: run.downlink_bytes,
    "left_out": lambda run: sum(len(record.left_out) for record in run.history),
}
#: These join the results if any case has a cell.
_IN_A_CELL: dict[str, Callable[[Summary], float | None]] = {
    "joules": lambda run: None if run.joules is None else sum(run.joules),
    "seconds_on_air": lambda run: run.seconds_on_air,
    "receive_snr_db": lambda run: run.receive_snr_db,
    "participation": lambda run: fmean(run.participation) if run.participation else None,
}
_ENDED_EARLY = "†"
_BANDS = "Each line is a case's mean over the seeds, in a band from its worst seed to its best."
_POINTS = (
    "Each point is a case's mean over the seeds, with bars from its worst seed to its best. A line "
    "joins the values of the grid's last option. Higher and further left is better."
)


def write_results(folder: Path, sweep: Sweep, results: Sequence[CaseResult]) -> None:
    rows = records(sweep, results)
    write_csv(folder / CSV, list(rows[0]), [list(row.values()) for row in rows])
    tables = list(filter(None, (overview(sweep, results), _crossed(results))))
    remarks = list_remarks(sweep, results)
    blocks = [*map(_markdown, tables), "\n".join(f"- {_inert(text)}" for text in remarks)]
    write_atomically(folder / MARKDOWN, "\n\n".join(filter(None, blocks)) + "\n")

    curves = {r.case.name: [run.history for run in r.runs.values()] for r in results if r.runs}
    plots = {"by round": (partial(charts.mean_by_round, curves), _BANDS)} if curves else {}
    if any(run.channel_uses for result in results for run in result.runs.values()):
        draw = partial(charts.mean_by_airtime, curves, sweep.at_airtime)
        advice = "Higher and further left is better. A wired case is a level line at its result."
        plots = {"by airtime": (draw, f"{_BANDS} {advice}"), **plots}
    if plots:
        first = next(iter(plots.values()))[0]
        write_atomically(folder / PLOT, charts.render(first, "png", wide=True))
    if _has_cell(results):
        draw = partial(charts.accuracy_by_joules, _trade_offs(results))
        plots["by energy"] = draw, _POINTS
        write_atomically(folder / ENERGY_PLOT, charts.render(draw, "png", wide=True))
    figures = [
        markup.figure("Accuracy", by, how_to_read, charts.render(draw, wide=True))
        for by, (draw, how_to_read) in plots.items()
    ]
    varied = _varied(results)
    shared = {name: _value(results[0], name) for name in _set(results) if name not in varied}
    parts = [
        markup.lead(_describe(sweep, results)),
        markup.table(*tables[0]),
        markup.hint(
            "Accuracy is on the test set, in per cent, after the last round unless the column "
            f"says otherwise. {TERMS} The airtime includes the range votes, and “a parameter” is "
            "that of one round."
        ),
        markup.notes([*sweep.unused_notes(), *remarks]),
        *(markup.heading("Accuracy by option") + markup.table(*table) for table in tables[1:]),
        markup.gallery(figures, wide=True),
        markup.heading("Options that differ"),
        markup.table(
            ("case", *map(typed, varied)),
            [(r.case.name, *(show(_value(r, name)) for name in varied)) for r in results if varied],
        ),
        markup.heading("Shared options"),
        markup.table(("option", "value"), [(typed(o), show(value)) for o, value in shared.items()]),
        markup.hint("Every other option has the default of oacfl run."),
    ]
    write_atomically(folder / REPORT, markup.page("sweep", parts))


def records(sweep: Sweep, results: Sequence[CaseResult]) -> list[dict[str, Any]]:
    """One for each case, as in the CSV file and in JSON."""
    rows, varied = [], _varied(results)
    for result in results:
        row: dict[str, Any] = {"case": result.case.name}
        row |= {name: _value(result, name) for name in varied}
        row |= {"status": result.status, "seeds": len(result.runs)}
        for name, _, measure in _accuracies(sweep):
            value = result.over_seeds(measure)
            row |= {name: value and value.mean, f"{name}_ci95": value and value.margin}
        for name, measure in (_MEANS | (_IN_A_CELL if _has_cell(results) else {})).items():
            row[name] = (value := result.over_seeds(measure)) and value.mean
        row["cer"] = result.cer
        for seed in sweep.seeds:
            row[f"accuracy_seed_{seed}"] = (run := result.runs.get(seed)) and run.accuracy
        folders = (f"runs/{result.folders[seed]}" for seed in result.runs)
        rows.append(row | {"remarks": "; ".join(result.remarks()), "folders": " ".join(folders)})
    return rows


def overview(sweep: Sweep, results: Sequence[CaseResult]) -> Table:
    """The header and the rows of the main table."""
    accuracies = _accuracies(sweep)
    header = ["case", *(title for _, title, _ in accuracies), "airtime", "a parameter", "CER"]
    in_a_cell = {}
    if _has_cell(results):
        header += ["joules", "seconds", "SNR dB", "heard"]
        in_a_cell = dict(zip(_IN_A_CELL.values(), (".3g", ".3g", ".1f", ".0%"), strict=True))
    rows = []
    for result in results:
        cells = [_percent(result.over_seeds(measure)) for _, _, measure in accuracies]
        for at, budget in enumerate(sweep.at_airtime, 1):
            cells[at] += f" {_ENDED_EARLY}" * _ends_early(result, budget)
        total = result.over_seeds(_MEANS["channel_uses"])
        each = result.over_seeds(_MEANS["uses_per_parameter"])
        if total and each and total.mean:
            cells += [f"{total.mean:,.0f}", f"{each.mean:.3g}", format_cer(result.cer, "")]
        else:
            cells += ["", "", ""]
        for measure, form in in_a_cell.items():
            cells.append(format(mean.mean, form) if (mean := result.over_seeds(measure)) else "")
        rows.append([result.case.name, _accuracy(result), *cells[1:]])
    return header, rows


def list_remarks(sweep: Sweep, results: Sequence[CaseResult]) -> list[str]:
    remarks = [f"{r.case.name}: {remark}" for r in results for remark in r.remarks()]
    if any(_ends_early(result, budget) for result in results for budget in sweep.at_airtime):
        remarks.append(
            f"{_ENDED_EARLY} ended with airtime for another round to spare; give it more rounds"
        )
    return remarks


def _accuracies(sweep: Sweep) -> list[tuple[str, str, Callable[[Summary], float | None]]]:
    """Each column's name in the CSV file, its title, and its value for a run."""
    return [
        ("accuracy", "accuracy", lambda run: run.accuracy),
        *(
            (f"accuracy_at_{b:.0f}_uses", f"at {b:,.0f} uses", partial(accuracy_at_airtime, b))
            for b in sweep.at_airtime
        ),
        *(
            (f"accuracy_at_round_{n}", f"at round {n}", partial(accuracy_at_round, n))
            for n in sweep.at_round
        ),
    ]


def _has_cell(results: Sequence[CaseResult]) -> bool:
    return any(run.in_cell for result in results for run in result.runs.values())


def _trade_offs(results: Sequence[CaseResult]) -> charts.TradeOffs:
    lines: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for result in results:
        runs = result.runs.values()
        seeds = [(sum(r.joules), r.accuracy or 0.0) for r in runs if r.joules and any(r.joules)]
        if seeds:
            lines.setdefault(result.case.row, {})[result.case.column.partition("=")[2]] = seeds
    return lines


def _ends_early(result: CaseResult, budget: float) -> bool:
    runs = [run for run in result.runs.values() if run.channel_uses]
    return any(run.channel_uses + run.history[-1].channel_uses <= budget for run in runs)


def _crossed(results: Sequence[CaseResult]) -> Table | None:
    """The accuracies again, with a column for each value of the grid's last option."""
    cells = {(r.case.row, r.case.column): _accuracy(r) for r in results if r.case.column}
    rows, columns = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    if len(rows) < 2 or len(columns) < 2:
        return None
    return ["case", *columns], [[row, *(cells[row, column] for column in columns)] for row in rows]


def _accuracy(result: CaseResult) -> str:
    text = _percent(result.over_seeds(lambda run: run.accuracy))
    if text and result.failures:
        return f"{text} ({len(result.runs)} of {len(result.folders)} seeds)"
    return text or result.status


def _percent(value: Estimate | None) -> str:
    if value is None:
        return ""
    return f"{100 * value.mean:.2f}" + (
        "" if value.margin is None else f" ± {100 * value.margin:.2f}"
    )


def _describe(sweep: Sweep, results: Sequence[CaseResult]) -> str:
    cases = f"{len(results)} case{'s' * (len(results) > 1)} of the built-in job"
    if airs := sorted({run.air for r in results for run in r.runs.values()} - {"wired"}):
        cases += f" on {' and '.join(airs)} air"
    if len(sweep.seeds) == 1:
        return f"{cases}, with the one seed {sweep.seeds[0]} and so without confidence intervals."
    return (
        f"{cases}, each as the mean of {len(sweep.seeds)} seeds ± the half-width of its 95 % "
        "confidence interval (Student's t)."
    )


def _set(results: Sequence[CaseResult]) -> list[str]:
    return list(dict.fromkeys(name for result in results for name in result.case.options))


def _varied(results: Sequence[CaseResult]) -> list[str]:
    return [name for name in _set(results) if len({show(_value(r, name)) for r in results}) > 1]


def _value(result: CaseResult, option: str) -> Any:
    default = RunConfig.model_fields[option].get_default(call_default_factory=True)
    return result.case.options.get(option, default)


def _markdown(table: Table) -> str:
    header, rows = table
    lines = [f"| {' | '.join(map(_inert, cells))} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _inert(text: str) -> str:
    """Users' names stay text in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))
