"""What a sweep writes about its results: a CSV file, a page, Markdown tables and figures."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from oacfl.experiment.config import show
from oacfl.experiment.folder import PLOT, REPORT, Summary
from oacfl.experiment.history import format_cer
from oacfl.experiment.report import charts, markup
from oacfl.experiment.report.describe import count, name_data
from oacfl.experiment.sweep import measures
from oacfl.experiment.sweep.app_settings import PREFIX, label_of
from oacfl.experiment.sweep.figures import write_figures
from oacfl.experiment.sweep.measures import IN_A_CELL, MEANS, Measure, has_cell
from oacfl.experiment.sweep.plan import Sweep
from oacfl.experiment.sweep.plots import plots_of
from oacfl.experiment.sweep.remarks import Remark, fold
from oacfl.experiment.sweep.results import CaseResult, set_options, varied_options
from oacfl.files import write_atomically
from oacfl.tables import write_csv

CSV, MARKDOWN, ENERGY_PLOT = "results.csv", "results.md", "energy.png"
Table = tuple[list[str], list[list[str]]]

_ENDED_EARLY, _NO_EFFECT = "†", " has no effect: "
_MOST_METRICS = 3  # in a table; the CSV file has them all


def write_results(folder: Path, sweep: Sweep, results: Sequence[CaseResult]) -> None:
    rows = records(sweep, results)
    write_csv(folder / CSV, list(rows[0]), [list(row.values()) for row in rows])
    main, crossed = overview(sweep, results), _crossed(results)
    blocks = [_markdown(table) for table in (main, crossed) if table]
    blocks.append("\n".join(f"- {_inert(text)}" for text in list_remarks(sweep, results)))
    write_atomically(folder / MARKDOWN, "\n\n".join(filter(None, blocks)) + "\n")
    _write_pictures(folder, sweep, results)

    varied, runs = varied_options(results), _runs(results)
    shared = [option for option in set_options(results) if option not in varied]
    differing = [(r.case.name, *(show(r.value_of(o)) for o in varied)) for r in results if varied]
    is_app = any("app" in result.case.options for result in results)
    headline = measures.metrics(results)[0].title
    page = markup.render(
        "sweep",
        f"sweep of {_subject(results)}",
        lead=_describe(sweep, results),
        overview=markup.Table(*main),
        remarks=[*map(Remark, sweep.unused_notes()), *_remarks(sweep, results)],
        headline=headline[0].upper() + headline[1:],
        crossed=crossed and markup.Table(*crossed),
        figures=write_figures(folder, plots_of(sweep, results)),
        notes=list(dict.fromkeys(note for run in runs for note in run.notes)),
        differing=markup.Table(("case", *map(label_of, varied)), differing),
        shared=markup.Table(
            ("option", "value"), [(label_of(o), show(results[0].value_of(o))) for o in shared]
        ),
        others=f"Every other option {'is as the app has it' if is_app else 'has its default'}.",
    )
    write_atomically(folder / REPORT, page)


def records(sweep: Sweep, results: Sequence[CaseResult]) -> list[dict[str, Any]]:
    """One for each case, as in the CSV file and in JSON."""
    first, *others = measures.metrics(results)
    rows, varied = [], varied_options(results)
    leading = [first, *measures.on_the_way(sweep, results)]
    for result in results:
        row: dict[str, Any] = {"status": result.status, "seeds": len(result.runs)}
        row |= _estimates(result, leading)
        for name, of in (MEANS | (IN_A_CELL if has_cell(results) else {})).items():
            row[name] = (value := result.over_seeds(of)) and value.mean
        row["cer"] = result.cer
        for seed in sweep.seeds:
            row[f"{first.name}_seed_{seed}"] = (run := result.runs.get(seed)) and first.of(run)
        row |= _estimates(result, others)
        folders = (f"runs/{result.folders[seed]}" for seed in result.runs)
        row |= {"remarks": "; ".join(result.remarks()), "folders": " ".join(folders)}
        options = {_column(option, row): result.value_of(option) for option in varied}
        rows.append({"case": result.case.name} | options | row)
    return rows


def overview(sweep: Sweep, results: Sequence[CaseResult]) -> Table:
    """The header and the rows of the main table."""
    first, *others = measures.metrics(results)
    # The loss of a classifier says little beside its accuracy.
    others = [m for m in others if not (first.in_per_cent and m.name == "loss")]
    further = [*measures.on_the_way(sweep, results), *others[: _MOST_METRICS - 1]]
    header = ["case", first.title, *(m.title for m in further), "airtime", "per parameter", "CER"]
    in_a_cell = {}
    if has_cell(results):
        header += ["joules", "seconds", "SNR dB", "heard"]
        in_a_cell = dict(zip(IN_A_CELL.values(), (".3g", ".3g", ".1f", ".0%"), strict=True))
    rows = []
    for result in results:
        cells = [_with_margin(result, measure) for measure in further]
        for at, budget in enumerate(sweep.at_airtime):
            cells[at] += f" {_ENDED_EARLY}" * _ends_early(result, budget)
        total = result.over_seeds(MEANS["channel_uses"])
        each = result.over_seeds(MEANS["uses_per_parameter"])
        if total and each and total.mean:
            cells += [f"{total.mean:,.0f}", f"{each.mean:.3g}", format_cer(result.cer, "")]
        else:
            cells += ["", "", ""]
        for of, form in in_a_cell.items():
            cells.append(format(mean.mean, form) if (mean := result.over_seeds(of)) else "")
        rows.append([result.case.name, _main_cell(result, first), *cells])
    return header, rows


def list_remarks(sweep: Sweep, results: Sequence[CaseResult]) -> list[str]:
    return [remark.text for remark in _remarks(sweep, results)]


def _remarks(sweep: Sweep, results: Sequence[CaseResult]) -> list[Remark]:
    remarks = fold((r.case.name, remark) for r in results for remark in r.remarks())
    # An app's options that had an effect in no run. Those of the built-in job are known before.
    idle = [{n.partition(" ")[0]: n for n in r.notes if _NO_EFFECT in n} for r in _runs(results)]
    for option, note in idle[0].items() if idle else ():
        if all(option in notes for notes in idle):
            remarks.append(Remark(option + _NO_EFFECT + note.partition(_NO_EFFECT)[2]))
    for result in results:
        share = result.over_seeds(lambda run: run.commonest_share)
        reached = result.over_seeds(lambda run: run.accuracy)
        if share and reached and share.mean >= max(0.5, reached.mean - 0.01):
            remarks.append(Remark(f"the commonest class alone gives {share.mean:.2%} accuracy"))
            break
    if any(_ends_early(result, budget) for result in results for budget in sweep.at_airtime):
        text = f"{_ENDED_EARLY} ended with airtime for another round to spare; give it more rounds"
        remarks.append(Remark(text))
    return remarks


def _write_pictures(folder: Path, sweep: Sweep, results: Sequence[CaseResult]) -> None:
    """Wide ones of the accuracy, for slides and screens."""
    runs = _runs(results)
    if not runs or any(run.accuracy is None for run in runs):
        return
    curves = {r.case.name: [run.history for run in r.runs.values()] for r in results if r.runs}
    if all(len(set(map(len, seeds))) == 1 for seeds in curves.values()):  # an app may stop early
        draw = partial(charts.mean_by_round, curves)
        if any(run.channel_uses for run in runs):
            draw = partial(charts.mean_by_airtime, curves, sweep.at_airtime)
        write_atomically(folder / PLOT, charts.render(draw, "png", wide=True))
    if has_cell(results):
        image = charts.render(partial(charts.accuracy_by_joules, _trade_offs(results)), "png", True)
        write_atomically(folder / ENERGY_PLOT, image)


def _runs(results: Sequence[CaseResult]) -> list[Summary]:
    return [run for result in results for run in result.runs.values()]


def _estimates(result: CaseResult, wanted: Sequence[Measure]) -> dict[str, float | None]:
    columns = {}
    for measure in wanted:
        value = result.over_seeds(measure.of)
        columns[measure.name] = value.mean if value else None
        columns[f"{measure.name}_ci95"] = value.margin if value else None
    return columns


def _column(option: str, others: dict[str, Any]) -> str:
    name = label_of(option) if option.startswith(PREFIX) else option
    return name if name not in (*others, "case") else f"option_{name}"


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
    """The first metric again, with a column for each value of the grid's last option."""
    first = measures.metrics(results)[0]
    cells = {(r.case.row, r.case.column): _main_cell(r, first) for r in results if r.case.column}
    rows, columns = (list(dict.fromkeys(key[side] for key in cells)) for side in (0, 1))
    if len(rows) < 2 or len(columns) < 2:
        return None
    return ["case", *columns], [[row, *(cells[row, column] for column in columns)] for row in rows]


def _main_cell(result: CaseResult, measure: Measure) -> str:
    text = _with_margin(result, measure)
    if text and result.failures:
        return f"{text} ({len(result.runs)} of {len(result.folders)} seeds)"
    return text or ("unknown" if result.status == "done" else result.status)


def _with_margin(result: CaseResult, measure: Measure) -> str:
    if (value := result.over_seeds(measure.of)) is None:
        return ""
    factor, forms = (100, (".2f", ".2f")) if measure.in_per_cent else (1, (".4g", ".2g"))
    margin = "" if value.margin is None else f" ± {factor * value.margin:{forms[1]}}"
    return f"{factor * value.mean:{forms[0]}}{margin}"


def _subject(results: Sequence[CaseResult]) -> str:
    """Such as "mlp on Fashion-MNIST", or "the Flower app mine"."""
    apps = [Path(r.case.options["app"]).name for r in results if "app" in r.case.options]
    jobs = [result for result in results if "app" not in result.case.options]
    models = _listed([Path(result.value_of("model")).name for result in jobs])
    data = _listed([name_data(result.value_of("data")) for result in jobs])
    parts = [f"{models} on {data}"] * bool(jobs) + [f"the Flower app {_listed(apps)}"] * bool(apps)
    return ", and of ".join(parts)


def _listed(names: Sequence[str]) -> str:
    *others, last = dict.fromkeys(names or [""])
    return f"{', '.join(others)} and {last}" if others else last


def _describe(sweep: Sweep, results: Sequence[CaseResult]) -> str:
    text, runs = f"{count(len(results), 'case')} of {_subject(results)}", _runs(results)
    if airs := sorted({run.air for run in runs} - {"wired"}):
        text += f" over {' and '.join(airs)} air"
    if len(sweep.seeds) == 1:
        text += f", with the one seed {sweep.seeds[0]} and so without confidence intervals."
    else:
        text += (
            f", each as the mean of {len(sweep.seeds)} seeds ± the half-width of its 95 % "
            "confidence interval (Student's t)."
        )
    if len(shares := {run.commonest_share for run in runs}) == 1 and None not in shares:
        text += f" The commonest class alone gives {shares.pop():.2%} accuracy."
    return text


def _markdown(table: Table) -> str:
    header, rows = table
    lines = [f"| {' | '.join(map(_inert, cells))} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _inert(text: str) -> str:
    """Users' names stay text in Markdown."""
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", " ".join(text.split()))
