"""The report of any `OverTheAir` strategy, from what it remembers of its rounds."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.control.power import describe_policy
from oacfl.channel.ledger import Attendance
from oacfl.channel.models.cell_options import CellOptions
from oacfl.channel.models.measured import MEASURED
from oacfl.experiment import folder as files
from oacfl.experiment.coverage import coverage, simulated_air
from oacfl.experiment.folder import Summary
from oacfl.experiment.history import RoundRecord
from oacfl.experiment.report import run as pages
from oacfl.experiment.report.describe import classify_air
from oacfl.experiment.report.metrics import choose
from oacfl.flower.report import RoundReport
from oacfl.flower.strategy import OverTheAir
from oacfl.options import typed

#: What `save_results` writes.
RESULTS = (files.REPORT, files.PLOT, files.ROUNDS, files.SUMMARY)
Evaluations = Mapping[int, Mapping[str, Any]]


def write_report(strategy: OverTheAir, folder: str | os.PathLike[str], result: Any = None) -> Path:
    """Write the page that `oacfl run` writes, about a strategy that has run, and return its path.

    Beside report.html go summary.json, which `oacfl compare` reads, rounds.csv and accuracy.png.
    They replace an earlier call's files, and no others.

    Args:
        strategy: The `OverTheAir` that trained.
        folder: It is created if need be.
        result: Evaluation results that the strategy has not seen itself: a Flower `Result`, a
            legacy `History`, or a dictionary such as `{1: {"accuracy": 0.8}}`, by round.
    """
    if not isinstance(strategy, OverTheAir):
        raise TypeError(f"write_report takes the OverTheAir strategy; got {strategy!r}")
    if not strategy.reports:
        raise ValueError("this strategy has run no round yet, so there is nothing to report")
    folder = Path(folder)
    if (taken := [name for name in RESULTS if (folder / name).exists()]) and not _is_ours(folder):
        raise ValueError(
            f"{folder / taken[0]} exists, and write_report did not write it; choose another folder"
        )
    rounds = [(strategy, report) for report in strategy.reports]
    summary = summarise(rounds, "node {}".format, _evaluations(result))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / files.PLOT).unlink(missing_ok=True)
    save_results(folder, summary, strategy.reports[-1])
    return folder / files.REPORT


def summarise(
    rounds: Sequence[tuple[OverTheAir, RoundReport]],
    name_node: Callable[[int], str],
    evaluations: Evaluations | None = None,
) -> Summary:
    """The rounds in the order in which they ran, numbered from 1."""
    # Where a strategy has used a round's number twice, it remembers the later evaluation.
    latest = {(id(strategy), report.round): at for at, (strategy, report) in enumerate(rounds)}
    metrics: list[dict[str, float]] = [{} for _ in rounds]
    last_values: dict[str, float] = {}
    for at in sorted(latest.values()):
        strategy, report = rounds[at]
        found = {
            **strategy.evaluations.get(report.round, {}),
            **(evaluations or {}).get(report.round, {}),
        }
        numbers = {name: float(value) for name, value in found.items() if isinstance(value, Real)}
        metrics[at] = {name: value for name, value in numbers.items() if math.isfinite(value)}
        last_values |= numbers
    notes = []
    names = {name for values in metrics for name in values}
    accuracy, loss = choose(names, "accuracy", "acc"), choose(names, "loss")
    diverged = [
        "accuracy" if name == accuracy else name
        for name, value in last_values.items()
        if not math.isfinite(value)
    ]
    in_per_cent = any(values.get(accuracy, 0) > 1 for values in metrics)
    if accuracy:
        notes.append(
            f"The accuracy is the app's metric {accuracy!r}{', in per cent' * in_per_cent}."
        )
    history = []
    for number, ((_, report), values) in enumerate(zip(rounds, metrics, strict=True), 1):
        share = values.pop(accuracy) / (100 if in_per_cent else 1) if accuracy in values else None
        record = RoundRecord.of(report, share, values.get(loss), name_node)
        history.append(replace(record, round=number, metrics=values))
    if len({id(strategy) for strategy, _ in rounds}) > 1:
        notes.append(
            "The rounds come from several strategies, and the settings are the last one's."
        )
    last = rounds[-1][0]
    settings = {
        "aggregator": " then ".join(dict.fromkeys(report.aggregator for _, report in rounds)),
        **link_settings(last),
    }
    parameters = max(report.parameters for _, report in rounds)
    attendance, air = Attendance(), classify_air(last.channel)
    for strategy, report in rounds:
        if strategy.channel is last.channel:
            attendance.add(report.ledger)
    if last.airtime_choice:
        notes.append(last.describe_choice())
    heard = coverage(last.channel, attendance, history) | {"diverged": diverged}
    return Summary(settings, history, parameters, [], {}, "app", air, notes, **heard)


def save_results(folder: Path, summary: Summary, last: RoundReport) -> None:
    files.write_rounds(folder, summary.history)
    pages.write_report(folder, summary, last.samples)
    summary.save(folder)


def link_settings(strategy: OverTheAir) -> dict[str, Any]:
    """Under the names of the options of `oacfl run`, so that runs of both kinds compare."""
    channel = strategy.channel
    settings: dict[str, Any] = {
        "strategy": type(strategy.strategy).__name__,
        "scheme": strategy.scheme.name,
        "levels": strategy.constellation.levels,
        "digits": strategy.constellation.digits,
        "compression": strategy.compression,
        "airtime": strategy.airtime,
        "error-feedback": strategy.error_feedback,
        "seed": strategy.seed,
        "channel": type(channel).__name__,
    }
    if air := simulated_air(channel):
        name = air.fading or ("measured" if air.impairment else "awgn")
        if air.model is not None:
            name = getattr(air.model, "name", type(air.model).__name__)
        settings["channel"] = name
        if air.cell:
            settings |= {typed(key): v for key, v in air.cell.values_of(CellOptions).items()}
        else:
            settings["snr"] = air.snr_db if math.isfinite(air.snr_db) else "infinite"
        if not air.is_uniform:
            settings["power-control"] = describe_policy(air.controller.policy)
            settings["scheduling"] = air.scheduling
        if isinstance(channel, OrthogonalUplink):
            uploads = (
                {"channel": "orthogonal-quantised"} if air.is_uniform else {"uploads": "quantised"}
            )
            settings |= uploads
        else:
            settings["antennas"], settings["adc-limit"] = air.antennas, air.adc_limit
            if air.impairment and air.impairment != MEASURED:
                settings["impairment"] = "the app's own model"
            elif name not in ("measured", "awgn"):
                settings["impairment"] = "measured" if air.impairment else "ideal"
    return {name: value for name, value in settings.items() if value is not None}


def _evaluations(result: Any) -> Evaluations:
    """Central results override federated ones of the same name."""
    if result is None:
        return {}
    if isinstance(result, Mapping):
        if not all(isinstance(values, Mapping) for values in result.values()):
            raise TypeError("result must hold a dictionary of metrics for each round's number")
        return result
    found: dict[int, dict[str, Any]] = {}
    if hasattr(result, "evaluate_metrics_serverapp"):
        for source in (result.evaluate_metrics_clientapp, result.evaluate_metrics_serverapp):
            for number, values in source.items():
                found.setdefault(number, {}).update(values)
    elif hasattr(result, "losses_centralized"):
        for name, series in (
            ("loss", result.losses_distributed),
            *result.metrics_distributed.items(),
            ("loss", result.losses_centralized),
            *result.metrics_centralized.items(),
        ):
            for number, value in series:
                found.setdefault(number, {})[name] = value
    else:
        raise TypeError(f"result must be a Result, a History or a dictionary; got {result!r}")
    return found


def _is_ours(folder: Path) -> bool:
    try:
        summary = Summary.load(folder)
    except (ValueError, OSError):
        return False
    return summary.kind == "app" and "app" not in summary.config
