"""`oacfl run`."""

import gc
import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from oacfl.cli.flags import given, with_run_options
from oacfl.experiment.config import RunConfig, read_options, stated_options, with_absolute_paths

if TYPE_CHECKING:
    from oacfl.experiment.folder import Summary

_MOST_METRICS = 6


@with_run_options()
def command(
    config: Annotated[
        Path | None, typer.Argument(help="A TOML file of these options; flags override it.")
    ] = None,
    **flags: Any,
) -> None:
    """Train a model over the air.

    With no options: scikit-learn's digits, 10 clients, the measured impairments at 10 dB.
    """
    from oacfl.experiment.folder import resolve_config

    flags = given(flags)
    from_file = read_options(config) if config else {}
    settings = resolve_config(from_file | with_absolute_paths(flags, Path.cwd()))
    if settings.app:
        _run_app(settings)
    else:
        _train(settings, {*stated_options(from_file), *flags})


def _run_app(settings: RunConfig) -> None:
    from oacfl.cli.progress import RunProgress
    from oacfl.experiment.app import run_app
    from oacfl.experiment.folder import REPORT

    run = run_app(settings, RunProgress())
    if run.summary:
        _print_results(run.summary, run.folder, run.verdict.lines() if run.verdict else ())
        return
    print(f"\nreport    {run.folder / REPORT}")
    if not run.succeeded:
        print("oacfl: no round trained: no client gave a result", file=sys.stderr)
        raise typer.Exit(1)


def _train(settings: RunConfig, stated: set[str]) -> None:
    from oacfl.cli.progress import RunProgress
    from oacfl.experiment.job import run_job

    gc.freeze()  # or the collector walks all of torch's objects again and again
    progress = RunProgress()
    try:
        with closing(progress):
            summary = run_job(settings, progress, stated=stated)
    except (KeyboardInterrupt, OSError) as cause:
        if progress.folder is None:
            raise
        advice = f"continue with: oacfl run --resume --out {shlex.quote(str(progress.folder))}"
        saved = f"Everything up to round {progress.rounds_done} is saved"
        if isinstance(cause, OSError):
            raise OSError(f"{cause}. {saved}; once that is mended, {advice}") from cause
        print(f"Interrupted. {saved}; {advice}", file=sys.stderr)
        raise typer.Exit(130) from None
    gc.freeze()  # and numba's, once more, while Python exits
    assert progress.folder is not None
    _print_results(summary, progress.folder)


def _print_results(summary: "Summary", folder: Path, verdict: Sequence[str] = ()) -> None:
    """End with status 1 if no round trained."""
    from oacfl.experiment.folder import REPORT
    from oacfl.experiment.history import format_cer
    from oacfl.experiment.report.describe import describe_channel, link_lines, round_remarks
    from oacfl.experiment.report.metrics import show_metric, title_of

    print()
    if summary.accuracy is not None:
        share = summary.commonest_share
        beside = "" if share is None else f" (the commonest class alone gives {share:.2%})"
        print(f"accuracy  {summary.accuracy:.2%}{beside}")
    else:
        for name, value in list(summary.metrics.items())[:_MOST_METRICS]:
            print(f"{title_of(name):9} {show_metric(name, value)}")
    for remark in round_remarks(summary):
        label, _, text = remark.partition(": ")
        print(f"{label:9} {text}")
    print(f"CER       {format_cer(summary.cer)}")
    each = summary.uses_per_parameter
    print(f"airtime   {summary.channel_uses:,} channel uses, {each:.2f} per parameter and round")
    for label, text in link_lines(summary).items():
        print(f"{label:9} {text}")
    print(f"channel   {describe_channel(summary.config, summary.air, summary.in_cell)}")
    for number, line in enumerate(verdict):
        print(f"{'' if number else 'wired':9} {line}")
    print(f"report    {folder / REPORT}")
    if not any(record.clients for record in summary.history):
        raise typer.Exit(1)
