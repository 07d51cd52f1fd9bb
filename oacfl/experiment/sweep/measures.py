"""What a sweep measures of each run: the columns of its table, and the axes of its figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from oacfl.experiment.folder import Summary
from oacfl.experiment.report.metrics import title_of
from oacfl.experiment.sweep.plan import Sweep
from oacfl.experiment.sweep.results import (
    CaseResult,
    accuracy_at_airtime,
    accuracy_at_round,
    final,
    metric_names,
)

Of = Callable[[Summary], float | None]


@dataclass(frozen=True)
class Measure:
    """`name` heads its column in CSV files, `title` in tables, and `label` is that of its axis."""

    name: str
    title: str
    label: str
    of: Of
    in_per_cent: bool = False


MEANS: dict[str, Of] = {
    "channel_uses": lambda run: run.channel_uses,
    "uses_per_parameter": lambda run: run.uses_per_parameter,
    "vote_uses": lambda run: run.vote_uses,
    "downlink_bytes": lambda run: run.downlink_bytes,
    "left_out": lambda run: sum(len(record.left_out) for record in run.history),
}
#: These join the results if any case has a cell.
IN_A_CELL: dict[str, Of] = {
    "joules": lambda run: None if run.joules is None else sum(run.joules),
    "seconds_on_air": lambda run: run.seconds_on_air,
    "receive_snr_db": lambda run: run.receive_snr_db,
    "participation": lambda run: fmean(run.participation) if run.participation else None,
}
#: The link's own measures that are drawn.
LINK = (
    Measure("cer", "CER", "computation error rate", lambda r: r.cer if r.channel_uses else None),
    Measure(
        "uses_per_parameter",
        "airtime",
        "channel uses per parameter",
        lambda run: run.uses_per_parameter or None,
    ),
    Measure("joules", "energy", "energy radiated (J)", IN_A_CELL["joules"]),
)
_TAKEN = {"case", "status", "seeds", "cer", "remarks", "folders", *MEANS, *IN_A_CELL}


def metrics(results: Sequence[CaseResult]) -> list[Measure]:
    """The results of the last test, and first the one that stands for a run."""
    is_job = not any("app" in result.case.options for result in results)
    measures = []
    for name in metric_names(results):
        label = f"{'test ' * is_job}{title_of(name)}{' (%)' * (name == 'accuracy')}"
        column = f"metric_{name}" if name in _TAKEN else name
        of = partial(final, name)
        measures.append(Measure(column, title_of(name), label, of, name == "accuracy"))
    return measures


def on_the_way(sweep: Sweep, results: Sequence[CaseResult]) -> list[Measure]:
    """The first metric at each airtime, and after each round, that the sweep names."""
    metric, first = metric_names(results)[0], metrics(results)[0]
    moments: list[tuple[str, str, Callable[..., float | None], float]] = [
        *((f"{b:.0f}_uses", f"{b:,.0f} uses", accuracy_at_airtime, b) for b in sweep.at_airtime),
        *((f"round_{n}", f"round {n}", accuracy_at_round, n) for n in sweep.at_round),
    ]
    return [
        Measure(
            f"{first.name}_at_{name}",
            f"at {title}",
            f"{first.label} at {title}",
            partial(at, when, metric=metric),
            first.in_per_cent,
        )
        for name, title, at, when in moments
    ]


def has_cell(results: Sequence[CaseResult]) -> bool:
    return any(run.in_cell for result in results for run in result.runs.values())
