"""The pages about one run, and about several."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from numpy.typing import NDArray

from oacfl.channel.baselines import orthogonal_uses
from oacfl.experiment.config import RunConfig, show
from oacfl.experiment.folder import PLOT, REPORT, Summary
from oacfl.experiment.history import format_cer
from oacfl.experiment.report import charts, markup
from oacfl.experiment.report.describe import link_lines, opening_sentence, round_remarks, spans
from oacfl.experiment.report.markup import Figure, Table
from oacfl.experiment.report.metrics import headline, show_metric, title_of
from oacfl.experiment.unused import unused_notes, unused_options
from oacfl.experiment.wired_check import FINE, Verdict
from oacfl.files import resolve, write_atomically
from oacfl.options import typed

_HOW_TO_READ = {
    ("Accuracy", "by round"): "The accuracy on test data after each round; higher is better.",
    ("Accuracy", "by airtime"): (
        "The same accuracy against all the airtime spent so far. A curve further left learns the "
        "same for less; a wired run spends none, and is not drawn."
    ),
    ("Computation error rate", "known only in simulation"): (
        "The fraction of each round's aggregates that differ from their error-free value. Training "
        "tolerates many, since most are close."
    ),
    ("Received constellation", "last round"): (
        "Each dot is one received sum of the clients' signals. Separate clusters can be told "
        "apart; a smear between them gives errors."
    ),
    ("Range", "for each array"): (
        "The largest value that the quantiser can carry. It should follow the size of the updates; "
        "steady growth means that training diverges."
    ),
    ("Clipping", "an upper bound, for each array"): (
        "The share of the values on the quantiser's two outermost levels, which take everything "
        "beyond the range. The fewer the levels, the larger it is."
    ),
    ("The cell", "seen from above"): (
        "The triangle is the server. A client's colour is the share of the run's values that were "
        "heard from it; the model learns little from the data of a dark one."
    ),
    ("Energy", "of each client"): (
        "What each client radiated during the run. It leaves out the amplifier's losses, and the "
        "energy of training and of receiving."
    ),
}
_ASSUMED_SNR_DB = 10.0
_MOST_METRICS = 6


def write_report(
    folder: Path,
    summary: Summary,
    samples: NDArray[Any],
    config: RunConfig | None = None,
    wired: Summary | None = None,
    verdict: Verdict | None = None,
) -> None:
    """Write report.html and accuracy.png.

    Args:
        samples: Some received symbols.
        config: The options of a built-in job, of which those without effect are named.
        wired: The same job over a wired network.
        verdict: How an app's run compares with that.
    """
    history, settings = summary.history, summary.config
    summaries = {"this run": summary}
    if wired:
        summaries[f"wired, {wired.config['aggregator']}"] = wired
    runs = {name: one.history for name, one in summaries.items()}
    figures = _shared_figures(runs)
    if summary.positions and summary.participation and summary.joules:
        where = partial(charts.cell_map, summary.positions, summary.participation)
        spent = partial(charts.joules_by_distance, summary.positions, summary.joules)
        figures += [
            _figure("The cell", "seen from above", where),
            _figure("Energy", "of each client", spent),
        ]
    if samples.size:
        draw = partial(charts.received, samples)
        figures.append(_figure("Received constellation", "last round", draw))
    if any(record.ranges for record in history):
        clipping = partial(charts.clipping, history)
        figures += [
            _figure("Range", "for each array", partial(charts.ranges, history)),
            _figure("Clipping", "an upper bound, for each array", clipping),
        ]
    header, rows = overview(summaries)
    first = 0 if wired else 1
    unused = {typed(name): why for name, why in unused_options(config).items()} if config else {}
    options = [
        (k, v, f"no effect: {unused[k]}" if k in unused else "") for k, v in settings.items()
    ]
    subject = Path(settings.get("data" if summary.kind == "job" else "app", "Flower app")).name
    title = f"{subject}, {settings['aggregator']} over {_channel(summary)}"
    left_out = ((r.round, cause) for r in history for cause in r.left_out.items())
    page = markup.render(
        "run",
        title,
        lead=opening_sentence(summary),
        remarks=[*(unused_notes(config) if config else ()), *round_remarks(summary)],
        overview=Table(header[first:], [row[first:] for row in rows]),
        verdict=verdict and _against_wired(verdict),
        airtime=_airtime(summary),
        heard=[f"{label.title()}: {text}." for label, text in link_lines(summary).items()],
        figures=figures,
        clients=_clients(summary),
        left_out=_by_rounds(("client", "cause"), left_out),
        warnings=_by_rounds(("warning",), ((r.round, (w,)) for r in history for w in r.warnings)),
        notes=summary.notes,
        options=Table(("option", "value", ""), options),
    )
    write_atomically(folder / REPORT, page)
    if any(record.accuracy is not None for record in history):
        image = charts.render(partial(charts.accuracy_by_round, runs), "png")
        write_atomically(folder / PLOT, image)


def write_comparison(path: Path, summaries: Mapping[str, Summary]) -> None:
    """Replaces an earlier comparison, and no other file."""
    title = "comparison of runs"
    if path.exists():
        with path.open("rb") as file:
            if f"<title>{markup.TITLE}{title}</title>".encode() not in file.read(1000):
                raise ValueError(f"{path} exists and is not a comparison; choose another --out")
    keys = dict.fromkeys(key for summary in summaries.values() for key in summary.config)
    options = [(key, *(s.config.get(key, "") for s in summaries.values())) for key in keys]
    differing = [row for row in options if len({str(value) for value in row[1:]}) > 1]
    page = markup.render(
        "comparison",
        title,
        sentences=[f"{name}: {opening_sentence(one)}" for name, one in summaries.items()],
        remarks=[f"{name}: {t}" for name, one in summaries.items() for t in round_remarks(one)],
        overview=Table(*overview(summaries)),
        figures=_shared_figures({name: one.history for name, one in summaries.items()}),
        differing=Table(("option", *summaries), differing),
        shared=Table(("option", "value"), [row[:2] for row in options if row not in differing]),
    )
    write_atomically(path, page)


def load_runs(folders: Sequence[Path]) -> dict[str, Summary]:
    """By the folder's name, or by its path where names repeat."""
    names = Counter(resolve(folder).name for folder in folders)
    return {
        name if names[name := resolve(folder).name] == 1 else str(folder): Summary.load(folder)
        for folder in folders
    }


def overview(summaries: Mapping[str, Summary]) -> tuple[list[str], list[list[str]]]:
    """The header and rows of a table of results."""
    metrics = list(dict.fromkeys(headline(one.metrics) for one in summaries.values()))
    header = ["run", *map(title_of, metrics), "CER", "channel uses", "rounds", "parameters", "air"]
    return header, [
        [
            name,
            *(show_metric(metric, summary.metrics.get(metric)) for metric in metrics),
            format_cer(summary.cer),
            f"{summary.channel_uses:,}",
            str(len(summary.history)),
            f"{summary.parameters:,}",
            "none" if summary.air == "wired" else summary.air,
        ]
        for name, summary in summaries.items()
    ]


def _channel(summary: Summary) -> str:
    channel = Path(summary.config["channel"]).name
    if summary.air in ("emulated", "real"):
        return f"{summary.air} radios"
    return f"{channel} (simulated)" if summary.air == "simulated" else str(channel)


def _against_wired(verdict: Verdict) -> dict[str, Any]:
    first, *advice = verdict.lines()
    return {
        "is_fine": verdict.outcome == FINE,
        "lines": [f"{first[0].upper()}{first[1:]}.", *advice],
        "metrics": Table(("metric, at the end", "air", "wired"), verdict.metrics),
        "arrays": Table(("array", "strayed by round", "distance at the end"), verdict.arrays),
    }


def _airtime(summary: Summary) -> tuple[Table, list[str]] | None:
    """The run's airtime beside what the baselines would need for the same clients and rounds."""
    if not summary.channel_uses or not summary.parameters:
        return None
    snr = summary.config.get("snr") if summary.air == "simulated" else None
    snr_db = snr if isinstance(snr, int | float) and math.isfinite(snr) else _ASSUMED_SNR_DB
    trained = [record for record in summary.history if record.clients] or summary.history
    uploads = summary.parameters * sum(r.clients or len(r.left_out) for r in trained)
    bits = (summary.config.get("levels", 8) - 1).bit_length()
    per_bit = summary.upload_uses_per_bit

    def uploaded(bits: int) -> int:
        if per_bit is None:
            return orthogonal_uses(bits * uploads, snr_db)
        return math.ceil(bits * summary.parameters * per_bit)

    totals = {
        "this run": summary.channel_uses,
        "analog over-the-air computation, mean only": len(trained) * -(-summary.parameters // 2),
        f"uploads in turn, {bits} bit{'s' * (bits > 1)}": uploaded(bits),
        "uploads in turn, float32": uploaded(32),
    }
    size = summary.parameters * len(summary.history)
    rows = [
        (name, f"{uses:,}", _ratio(uses, size), _ratio(uses, summary.channel_uses))
        for name, uses in totals.items()
    ]
    capacity = f"Shannon capacity for {'' if snr_db == snr else 'an assumed '}{show(snr_db)} dB"
    if per_bit is not None:
        capacity = "the power limit, and at each client's own capacity on this channel"
    remarks = [
        "The baselines are calculated for the same clients and rounds, without compression. The "
        f"uploads run at {capacity}."
    ]
    if summary.vote_uses:
        remarks.append(
            "The range votes, by which the clients agree on the quantiser's range, took "
            f"{summary.vote_uses / summary.channel_uses:.1%} of this run's airtime."
        )
    if (downlink := summary.downlink_bytes) is not None:
        basis = sum(r.basis_bytes for r in summary.history) / len(summary.history)
        part = f", of which compression adds {basis:,.0f}" if basis else ""
        remarks.append(
            f"The downlink, which is not counted as airtime, carried {downlink:,.0f} bytes to each "
            f"client in an average round{part}."
        )
    header = ("", "channel uses", "per parameter and round", "relative to this run")
    return Table(header, rows), remarks


def _clients(summary: Summary) -> Table | None:
    """A table of the clients, if the channel treats them differently."""
    if not summary.participation or not link_lines(summary):
        return None
    columns = {"participation": [f"{share:.1%}" for share in summary.participation]}
    if summary.positions and summary.joules:
        columns["distance (m)"] = [f"{math.hypot(*place):.1f}" for place in summary.positions]
        columns["energy (J)"] = [f"{joules:.3g}" for joules in summary.joules]
    rows = list(zip(range(len(summary.participation)), *columns.values(), strict=True))
    return Table(("client", *columns), rows)


def _ratio(part: int, whole: int) -> str:
    return f"{part / whole:.3g}" if part < 100 * whole else f"{part / whole:,.0f}"


def _by_rounds(header: tuple[str, ...], events: Iterable[tuple[int, tuple[str, ...]]]) -> Table:
    """A table with one row for each event, however many rounds it happened in."""
    rounds: dict[tuple[str, ...], list[int]] = {}
    for number, event in events:
        rounds.setdefault(event, []).append(number)
    rows = [(spans(numbers), *event) for event, numbers in rounds.items()]
    return Table(("rounds", *header), rows)


def _shared_figures(runs: charts.Runs) -> list[Figure]:
    records = [record for history in runs.values() for record in history]
    tested = [record for record in records if record.accuracy is not None]
    figures = []
    if tested:
        figures.append(_figure("Accuracy", "by round", partial(charts.accuracy_by_round, runs)))
    if any(record.channel_uses for record in tested):
        figures.append(_figure("Accuracy", "by airtime", partial(charts.accuracy_by_airtime, runs)))
    for name in list(dict.fromkeys(name for r in records for name in r.metrics))[:_MOST_METRICS]:
        image = charts.render(partial(charts.metric, runs, name))
        figures.append(Figure(title_of(name), "by round", "From each round's test.", image))
    if any(record.cer is not None and record.ranges for record in records):
        note = "known only in simulation"
        figures.append(_figure("Computation error rate", note, partial(charts.error_rate, runs)))
    return figures


def _figure(title: str, subtitle: str, draw: Callable[[Axes], None]) -> Figure:
    return Figure(title, subtitle, _HOW_TO_READ[title, subtitle], charts.render(draw))
