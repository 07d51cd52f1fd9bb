"""Drawing a sweep's plots: for its page, and as PDF files as wide as a journal's column."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from oacfl.experiment.report import charts, markup
from oacfl.experiment.sweep.plots import Plot, Point, axis_label
from oacfl.files import write_atomically
from oacfl.tables import write_csv

FOLDER = "figures"
#: In inches. IEEE's column has 3.5, and most others a few per cent less or more.
WIDTH, _HEIGHT = 3.5, 2.4
_COLUMNS = ("mean", "ci95", "lowest", "highest", "seeds")
_STYLE: Any = charts.STYLE | {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.title_fontsize": 7,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
}
# Okabe and Ito's colours, which colour-blind readers tell apart. Markers and dashes do so in grey.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS, _DASHES = "os^Dv<>PX", ("-", "--", "-.", ":")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")  # mathtext is off, for users' names
_MOST_ROWS, _LONGEST_ROW = 32, 50  # of text in a legend, so that it fits a column on one page
_POINTS = "Each point is a mean over the seeds, with its 95 % confidence interval."
_BANDS = "Each line is a case's mean over the seeds, in a band from its worst seed to its best."
_HOW_TO_READ = {
    "option": _POINTS,
    "round": _BANDS,
    "airtime": f"{_BANDS} A wired case is a level line at its result.",
    "energy": f"{_POINTS} A line joins the values of the grid's last option.",
}


def write_figures(folder: Path, plots: Sequence[Plot]) -> list[markup.Figure]:
    """Write each as a PDF beside its CSV file, in place of those that the sweep had before."""
    (parent := folder / FOLDER).mkdir(exist_ok=True)
    figures, stems = [], list[str]()
    for plot in plots:
        stem = _stem(plot, stems)
        stems.append(stem)
        rows = [(name, *point) for name, points in plot.lines.items() for point in points]
        write_csv(parent / f"{stem}.csv", (plot.legend or "line", plot.x, *_COLUMNS), rows)
        pdf, svg = draw(plot, "pdf", "svg")
        write_atomically(parent / f"{stem}.pdf", pdf)
        title = plot.measure.label.replace(" (%)", "")
        how = _HOW_TO_READ[plot.kind] if any(row[3] is not None for row in rows) else "One seed."
        files = [f"{FOLDER}/{stem}.pdf", f"{FOLDER}/{stem}.csv"]
        by = f"by {plot.x_label.partition(' (')[0]}"
        figures.append(markup.Figure(title[0].upper() + title[1:], by, how, svg, files))
    for old in parent.glob("*-by-*.csv"):
        if old.stem not in stems and ",".join(_COLUMNS).encode() in old.read_bytes()[:1000]:
            old.with_suffix(".pdf").unlink(missing_ok=True)
            old.unlink()
    return figures


def draw(plot: Plot, *kinds: str) -> list[bytes]:
    """The figure in each of these formats. Its legend is below, and adds to its height alone."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(WIDTH, _HEIGHT), layout="constrained")
        axes = figure.add_subplot()
        handles = {
            name: _draw_line(axes, plot, points, at)
            for at, (name, points) in enumerate(plot.lines.items())
            if points
        }
        _x_axis(axes, plot)
        _y_axis(axes, plot)
        if any(handles):
            _add_legend(figure, handles, ", ".join(map(axis_label, plot.legend.split(", "))))
        images = []
        for kind in kinds:
            undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
            figure.savefig(image := io.BytesIO(), format=kind, dpi=300, metadata=undated)
            figure.set_layout_engine("none")
            images.append(image.getvalue())
    return images


def _draw_line(axes: Axes, plot: Plot, points: Sequence[Point], at: int) -> Any:
    row, column = plot.places[at] if plot.places else (at, at)
    colour, marker = _COLOURS[row % len(_COLOURS)], _MARKERS[column % len(_MARKERS)]
    style: dict[str, Any] = {"color": colour, "linestyle": _DASHES[column % len(_DASHES)]}
    x, *rest = np.array([point[:5] for point in points], float).T
    mean, margin, lowest, highest = np.array(rest) * (100 if plot.measure.in_per_cent else 1)
    band: dict[str, Any] = {"color": colour, "alpha": 0.15, "linewidth": 0}
    margin = np.nan_to_num(margin)
    if np.isnan(x[0]):
        if plot.kind == "option":
            axes.axhspan(mean[0] - margin[0], mean[0] + margin[0], **band)
        return axes.axhline(mean[0], **style)
    if plot.kind in ("round", "airtime"):
        axes.fill_between(x, lowest, highest, **band)
        return axes.plot(x, mean, marker=marker, markevery=[-1], **style)[0]
    axes.errorbar(x, mean, margin, fmt="none", color=colour, elinewidth=0.7, capsize=2)
    return axes.plot(x, mean, marker=marker, markerfacecolor="white", **style)[0]


def _x_axis(axes: Axes, plot: Plot) -> None:
    xs = sorted({p.x for line in plot.lines.values() for p in line if p.x is not None})
    axes.set_xlabel(textwrap.fill(plot.x_label, 50))
    if plot.kind == "option":
        if _is_geometric(xs):
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        spread = np.diff(np.log(xs) if _is_geometric(xs) else xs)
        if (spread > spread.sum() / 10).all():  # or their labels would touch
            axes.set_xticks(xs, [f"{x:g}".replace("-", "\N{MINUS SIGN}") for x in xs])
    elif plot.kind == "round":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    else:
        ends = [line[-1].x for line in plot.lines.values() if line and line[-1].x]
        if max(ends) > 4 * min(ends if plot.kind == "airtime" else xs):
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            if xs[-1] < 100 * xs[0]:
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(EngFormatter("J" * (plot.kind == "energy")))
    for mark in plot.marks:
        axes.axvline(mark, color="0.5", linewidth=0.7, linestyle=":")


def _y_axis(axes: Axes, plot: Plot) -> None:
    axes.set_ylabel(textwrap.fill(plot.measure.label, 36))
    points = [point for line in plot.lines.values() for point in line]
    means = [point.mean for point in points]
    positive, (low, high) = [mean for mean in means if mean > 0], axes.get_ylim()
    if plot.measure.in_per_cent:
        axes.set_ylim(max(low, 0), min(high, 100.5))
    elif min(means) >= 0 and positive and max(positive) > 30 * min(positive):
        # An interval that reaches below zero runs to the edge. A mean of zero stays in view.
        floor = 10.0 ** math.floor(math.log10(min(positive)))
        if len(positive) < len(means):
            axes.set_yscale("symlog", linthresh=floor, linscale=0.7)
        else:
            axes.set_yscale("log")
        axes.set_ylim(-floor / 4 if len(positive) < len(means) else min(positive) / 2, 2 * high)
        decades = range(round(math.log10(floor)), math.floor(math.log10(2 * high)) + 1)
        decades = decades[:: 1 + len(decades) // 8]
        ticks = {0.0: "0"} | {10.0**n: f"10{str(n).translate(_RAISED)}" for n in decades}
        ticks = {y: text for y, text in ticks.items() if y >= axes.get_ylim()[0]}
        axes.set_yticks(list(ticks), list(ticks.values()))
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif min(point.lowest for point in points) >= 0:
        axes.set_ylim(max(low, -0.03 * high), high)


def _is_geometric(xs: Sequence[float]) -> bool:
    """Whether these rising values lie more evenly on a logarithmic axis."""
    if len(xs) < 3 or xs[0] <= 0 or xs[-1] < 8 * xs[0]:
        return False
    linear, logarithmic = np.diff(xs), np.diff(np.log(xs))
    return bool(logarithmic.min() / logarithmic.max() > linear.min() / linear.max())


def _add_legend(figure: Figure, handles: dict[str, Any], title: str) -> None:
    texts = [textwrap.wrap(name, _LONGEST_ROW, max_lines=3) or [""] for name in handles]
    # The space keeps matplotlib from hiding a name that starts with an underscore.
    rows = accumulate(map(len, texts))
    labels = [" " + "\n ".join(t) for t, n in zip(texts, rows, strict=True) if n <= _MOST_ROWS]
    shown = list(handles.values())[: len(labels)]
    if len(shown) < len(handles):
        title = f"{title} (the first {len(shown)} of {len(handles)} lines)".strip()
    tight: dict[str, Any] = {"columnspacing": 1.0, "handletextpad": 0.2, "borderpad": 0.1}
    for columns in range(min(len(shown), 4), 0, -1):
        legend = figure.legend(
            shown,
            labels,
            title=textwrap.fill(title, _LONGEST_ROW) or None,
            loc="outside lower center",
            ncols=columns,
            handlelength=2.6,
            **tight,
        )
        width, height = (side / figure.dpi for side in legend.get_window_extent().size)
        if width < WIDTH - 0.05 or columns == 1:
            break
        legend.remove()
    figure.set_figheight(_HEIGHT + height)


def _stem(plot: Plot, taken: Sequence[str]) -> str:
    parts = (re.sub(r"[^a-z0-9]+", "-", text.lower())[:60] for text in (plot.measure.name, plot.x))
    stem = "-by-".join(part.strip("-") or "value" for part in parts)
    return stem if stem not in taken else f"{stem}-{len(taken)}"
