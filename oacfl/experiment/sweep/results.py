"""A case's figures: means over its seeds, with confidence intervals."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

from scipy.special import stdtrit

from oacfl.experiment.config import RunConfig, show
from oacfl.experiment.folder import Summary
from oacfl.experiment.history import error_rate
from oacfl.experiment.report.describe import describe_divergence
from oacfl.experiment.report.metrics import headline
from oacfl.experiment.sweep.plan import Case
from oacfl.experiment.sweep.remarks import kind_of

#: Stands for the value of an option that a case leaves to its app.
APPS_OWN = "the app's"


@dataclass(frozen=True)
class Estimate:
    """A mean, and the half-width of its 95 % confidence interval, which needs two values."""

    mean: float
    margin: float | None


def estimate(values: Sequence[float]) -> Estimate:
    """By Student's t distribution.

    >>> round(estimate([1, 2, 3]).margin, 3)  # 4.303 / sqrt(3), from a table of t
    2.484
    """
    mean, count = statistics.fmean(values), len(values)
    if count == 1:
        return Estimate(mean, None)
    quantile = float(stdtrit(count - 1, 0.975))
    return Estimate(mean, quantile * statistics.stdev(values) / math.sqrt(count))


@dataclass
class CaseResult:
    """The three dictionaries go by seed.

    Attributes:
        refusal: Why the case's options cannot run together.
        folders: The names of its runs' folders.
        failures: Why a run ended early.
        runs: The finished runs.
    """

    case: Case
    refusal: str | None = None
    folders: dict[int, str] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    runs: dict[int, Summary] = field(default_factory=dict)

    def load(self, parent: Path) -> None:
        if self.refusal is None:
            finished = {s: name for s, name in self.folders.items() if s not in self.failures}
            self.runs = {seed: Summary.load(parent / name) for seed, name in finished.items()}

    @property
    def status(self) -> str:
        return "refused" if self.refusal else "failed" if self.failures else "done"

    def over_seeds(self, measure: Callable[[Summary], float | None]) -> Estimate | None:
        """None unless every finished run has this figure."""
        values = [value for run in self.runs.values() if (value := measure(run)) is not None]
        return estimate(values) if values and len(values) == len(self.runs) else None

    @property
    def cer(self) -> float | None:
        return error_rate([record for run in self.runs.values() for record in run.history])

    def remarks(self) -> list[str]:
        """What a reader of the case's figures must know."""
        remarks = [f"refused: {self.refusal}"] if self.refusal else []
        for cause in dict.fromkeys(cause for _, cause in sorted(self.failures.items())):
            seeds = [str(seed) for seed, own in sorted(self.failures.items()) if own == cause]
            remarks.append(f"seed{'s' * (len(seeds) > 1)} {', '.join(seeds)} failed: {cause}")
        records = [record for run in self.runs.values() for record in run.history]
        rounds = f"of {len(records)} rounds"
        if idle := sum(not record.clients for record in records):
            remarks.append(f"no client's update was used in {idle} {rounds}")
        if causes := [next(iter(r.left_out.values())) for r in records if r.left_out]:
            remarks.append(f"{len(causes)} {rounds} left clients out, such as: {causes[0]}")
        kinds: dict[str, list[str]] = {}
        for record in records:
            for kind, text in {w.partition(":")[0]: w for w in reversed(record.warnings)}.items():
                kinds.setdefault(kind_of(kind), []).append(text)
        remarks += [f"{len(w)} {rounds} gave a warning, such as: {w[0]}" for w in kinds.values()]
        of_runs = [text for run in self.runs.values() for text in run.warnings]
        remarks += {kind_of(text): text for text in of_runs}.values()
        if diverged := [run for run in self.runs.values() if run.diverged]:
            share = f"in {len(diverged)} of {len(self.runs)} runs"
            remarks.append(f"{share}, {describe_divergence(diverged[0])}")
        return remarks

    def value_of(self, option: str) -> Any:
        """What the case sets, or else the default. An app has defaults of its own."""
        if option in self.case.options:
            return self.case.options[option]
        if "app" in self.case.options or option not in RunConfig.model_fields:
            return APPS_OWN if "app" in self.case.options else None
        return RunConfig.model_fields[option].get_default(call_default_factory=True)


def set_options(results: Sequence[CaseResult]) -> list[str]:
    return list(dict.fromkeys(name for result in results for name in result.case.options))


def varied_options(results: Sequence[CaseResult]) -> list[str]:
    return [o for o in set_options(results) if len({show(r.value_of(o)) for r in results}) > 1]


def metric_names(results: Sequence[CaseResult]) -> list[str]:
    """Those of all the runs' tests, and first the one that stands for them."""
    runs = [run for result in results for run in result.runs.values()]
    names = list(dict.fromkeys(name for run in runs for name in (*run.metrics, *run.diverged)))
    return list(dict.fromkeys([headline(names), *names]))


def final(metric: str, run: Summary) -> float | None:
    return run.metrics.get(metric)


def accuracy_at_airtime(
    channel_uses: float, run: Summary, metric: str = "accuracy"
) -> float | None:
    """After the last round that ends within this airtime; None if none does, or if it is wired."""
    spent = accumulate(record.channel_uses for record in run.history)
    rounds = sum(total <= channel_uses for total in spent)
    return accuracy_at_round(rounds, run, metric) if rounds and run.channel_uses else None


def accuracy_at_round(number: int, run: Summary, metric: str = "accuracy") -> float | None:
    return run.history[number - 1].tested.get(metric) if number <= len(run.history) else None
