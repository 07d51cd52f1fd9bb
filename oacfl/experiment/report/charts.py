"""The charts of the reports, drawn without pyplot so that no window or global state is involved."""

import io
from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from numpy.typing import NDArray

from oacfl.experiment.history import RoundRecord, format_cer
from oacfl.experiment.report.metrics import title_of

Runs = Mapping[str, list[RoundRecord]]
#: For each case of a sweep, the history of each of its seeds.
Cases = Mapping[str, list[list[RoundRecord]]]
#: By line and by point on it, the joules and the accuracy of each seed.
TradeOffs = Mapping[str, Mapping[str, Sequence[tuple[float, float]]]]
STYLE: Any = {
    "text.parse_math": False,  # run names are users' text
    "svg.fonttype": "none",
    "svg.hashsalt": "oacfl",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 8,
}
_DASHES = ("-", "--", ":", "-.")
_MOST_LABELS = 28


def render(draw: Callable[[Axes], None], kind: str = "svg", wide: bool = False) -> bytes:
    """A wide chart has room for a legend beside it."""
    with matplotlib.rc_context(STYLE):
        if wide:
            figure = Figure(figsize=(8.6, 4.4), layout="constrained")
            draw(figure.add_subplot())
        else:
            figure = Figure(figsize=(5.4, 3.5))
            draw(figure.add_axes((0.135, 0.14, 0.84, 0.83)))
        metadata = {"Date": None, "Creator": None} if kind == "svg" else None
        figure.savefig(image := io.BytesIO(), format=kind, dpi=150, metadata=metadata)
    return image.getvalue()


def accuracy_by_round(runs: Runs, axes: Axes) -> None:
    _by_round(axes, {name: _percent(history) for name, history in runs.items()})
    axes.set_ylabel("test accuracy (%)")


def accuracy_by_airtime(runs: Runs, axes: Axes) -> None:
    lines: dict[str, tuple[Any, Any]] = {
        name: (np.cumsum([r.channel_uses for r in history]), _percent(history))
        if any(r.channel_uses for r in history)
        else ([], [])
        for name, history in runs.items()
    }
    _lines(axes, lines)
    _airtime_axis(axes, [x[-1] for x, _ in lines.values() if len(x)])
    axes.set_ylabel("test accuracy (%)")


def mean_by_round(cases: Cases, axes: Axes) -> None:
    _bands(axes, cases, {name: np.arange(len(seeds[0])) + 1 for name, seeds in cases.items()})
    _round_axis(axes)


def mean_by_airtime(cases: Cases, budgets: Sequence[float], axes: Axes) -> None:
    """Each of the `budgets` is marked by a vertical line."""
    spent = {
        name: np.cumsum([[r.channel_uses for r in history] for history in seeds], 1).mean(0)
        for name, seeds in cases.items()
    }
    _bands(axes, cases, spent)
    for budget in budgets:
        axes.axvline(budget, color="0.5", linewidth=0.8, linestyle=":")
    _airtime_axis(axes, [x[-1] for x in spent.values() if x[-1]])


def accuracy_by_joules(lines: TradeOffs, axes: Axes) -> None:
    """A line's colour tells its case, and a point's marker the value of the option that varies."""
    labels = dict.fromkeys(label for points in lines.values() for label in points)
    markers = dict(zip(labels, cycle("osD^vPX*"), strict=False))
    legend = {}
    for index, (name, points) in enumerate(lines.items()):
        style, seeds = _style(index), [np.array(each) * [1, 100] for each in points.values()]
        means = np.array([each.mean(axis=0) for each in seeds])
        (legend[name],) = axes.plot(*means.T, linewidth=1.4, **style)
        for label, mean, each in zip(points, means, seeds, strict=True):
            below, above = abs(mean - each.min(axis=0)), abs(each.max(axis=0) - mean)
            across, along = np.stack([below, above], axis=1)[..., None]
            bars: dict[str, Any] = {"color": style["color"], "elinewidth": 0.6, "markersize": 6}
            axes.errorbar(mean[0], mean[1], along, across, marker=markers[label], **bars)
    for label, marker in markers.items():
        (legend[label],) = axes.plot([], [], marker, color="0.3")
    shown = {f" {name[-55:]}": line for name, line in legend.items() if name}
    if 0 < len(shown) <= _MOST_LABELS:
        axes.legend(shown.values(), shown, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize=9)
    axes.set(xscale="log", xlabel="energy radiated by all clients", ylabel="test accuracy (%)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(EngFormatter("J"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def cell_map(positions: Sequence[Sequence[float]], shares: Sequence[float], axes: Axes) -> None:
    """Where the clients stand, coloured by their participation."""
    (x, y), per_cent, few = np.transpose(positions), 100 * np.array(shares), len(shares) <= 60
    style: dict[str, Any] = {"vmin": 0, "vmax": per_cent.max() or 100, "edgecolors": "0.3"}
    dots = axes.scatter(x, y, 40 if few else 10, per_cent, linewidths=0.4, **style)
    axes.plot(0, 0, "^", color="C3", markersize=9)
    for client in range(len(x) * few):
        place = x[client], y[client]
        axes.annotate(str(client), place, (4, 3), textcoords="offset points", fontsize=7)
    reach = 1.1 * np.hypot(x, y).max()
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="m", ylabel="m", aspect="equal")
    axes.figure.colorbar(dots, axes.inset_axes((1.04, 0, 0.04, 1)), label="participation (%)")


def joules_by_distance(
    positions: Sequence[Sequence[float]], joules: Sequence[float], axes: Axes
) -> None:
    axes.plot(np.hypot(*np.transpose(positions)), joules, "o", markersize=4, clip_on=False)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(EngFormatter("J"))
    axes.tick_params(axis="y", labelsize=8)
    axes.set(xlabel="distance (m)", ylabel="energy radiated")


def error_rate(runs: Runs, axes: Axes) -> None:
    _by_round(axes, {name: [r.cer for r in history] for name, history in runs.items()})
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter(lambda cer, _: format_cer(cer))
    axes.tick_params(axis="y", labelsize=8)
    axes.set_ylabel("CER")


def metric(runs: Runs, name: str, axes: Axes) -> None:
    _by_round(axes, {run: [r.metrics.get(name) for r in history] for run, history in runs.items()})
    axes.set_ylabel(title_of(name)[-40:])


def ranges(history: list[RoundRecord], axes: Axes) -> None:
    _by_round(axes, _by_array([record.ranges for record in history], 1))
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("quantiser range")


def clipping(history: list[RoundRecord], axes: Axes) -> None:
    _by_round(axes, _by_array([record.outer_shares for record in history], 100))
    axes.set_ylabel("symbols in the outer levels (%)")


def received(samples: NDArray[Any], axes: Axes) -> None:
    axes.plot(
        samples.real.ravel(), samples.imag.ravel(), ".", markersize=2.5, alpha=0.5, rasterized=True
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="in-phase", ylabel="quadrature")


def _percent(history: list[RoundRecord]) -> NDArray[np.float64]:
    return 100 * np.array([record.accuracy for record in history], float)


def _by_array(rounds: list[dict[str, float]], factor: float) -> dict[str, list[float | None]]:
    names = dict.fromkeys(name for entries in rounds for name in entries)
    return {n: [factor * e[n] if n in e else None for e in rounds] for n in names}


def _by_round(axes: Axes, series: Mapping[str, Any]) -> None:
    _lines(axes, {name: (range(1, len(y) + 1), np.array(y, float)) for name, y in series.items()})
    _round_axis(axes)


def _airtime_axis(axes: Axes, totals: Sequence[float]) -> None:
    if max(totals) > 4 * min(totals):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], prune="upper"))
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.set_xlabel("total airtime (complex channel uses)")


def _round_axis(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set_xlabel("round")


def _bands(axes: Axes, cases: Cases, positions: Mapping[str, NDArray[Any]]) -> None:
    """Each case's mean accuracy and its spread. A case without positions is a level line."""
    lines = []
    for index, (name, seeds) in enumerate(cases.items()):
        x, y = positions[name], np.array([_percent(history) for history in seeds])
        style = _style(index)
        if x.any():
            lines += axes.plot(x, y.mean(0), marker="o", markersize=4, markevery=[-1], **style)
            axes.fill_between(x, y.min(0), y.max(0), color=style["color"], alpha=0.15, linewidth=0)
        else:
            lines.append(axes.axhline(y[:, -1].mean(), **style | {"linestyle": (0, (6, 3))}))
    labels = [
        f" {name if len(name) < 56 else f'{name[:27]}…{name[-27:]}'}"
        for name in list(cases)[:_MOST_LABELS]
    ]
    axes.legend(
        lines[:_MOST_LABELS],
        labels,
        title=f"the first {_MOST_LABELS} cases" if len(lines) > _MOST_LABELS else None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        fontsize=9 if len(labels) < 18 else 6.5,
    )
    axes.set_ylabel("test accuracy (%)")


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index // 10 % 4]}


def _lines(axes: Axes, lines: Mapping[str, tuple[Any, Any]]) -> None:
    """A name keeps its colour across charts, also where another name has nothing to show."""
    shown = {}
    for index, (name, (x, y)) in enumerate(lines.items()):
        if (known := np.isfinite(y)).any():
            x, y = np.asarray(x)[known], np.asarray(y)[known]
            marker = "." if len(x) < 12 else ""
            (shown[name],) = axes.plot(x, y, marker=marker, linewidth=1.4, **_style(index))
    if len(lines) > 1 and 0 < len(shown) <= _MOST_LABELS:
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        if len(shown) < 7:
            axes.legend(shown.values(), [f" {name[-40:]}" for name in shown])
        else:  # it would cover the lines
            axes.set_position((0.135, 0.14, 0.55, 0.83))
            labels = [f" {name[-26:]}" for name in shown]
            beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.45)}
            axes.legend(shown.values(), labels, fontsize=6, labelspacing=0.25, **beside)
