"""`oacfl sweep`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl.cli.flags import given, with_run_options
from oacfl.cli.shared import Json, listed, print_json, print_notes, print_table
from oacfl.experiment.config import with_absolute_paths
from oacfl.experiment.sweep.plan import NOT_SWEPT, build_sweep, parse_axis, read_sweep
from oacfl.options import typed


@with_run_options(without=NOT_SWEPT)
def command(
    file: Annotated[
        Path | None, typer.Argument(help="A TOML file of options, a grid and named cases.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="OPTION=A,B", help="An option's values, as in snr=0,10. Repeat it."),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(help="How many seeds, or a list such as 4,7.  [default: 3]")
    ] = None,
    at_airtime: Annotated[
        list[str] | None,
        typer.Option(metavar="USES", help="Also give the accuracy at this total airtime, as 1e6."),
    ] = None,
    at_round: Annotated[
        list[str] | None, typer.Option(metavar="ROUND", help="Also give it after this round.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="Runs at a time.  [default: one for each core]")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The sweep's folder; the next free sweeps/NNN.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Do only the runs that this folder lacks.")
    ] = False,
    json: Json = False,
    **flags: Any,
) -> None:
    """Run a grid of options and seeds on all cores, and give means with confidence intervals.

    The options of `oacfl run`, listed last, are shared by all the runs.
    """
    from oacfl.experiment.folder import REPORT
    from oacfl.experiment.sweep import pages
    from oacfl.experiment.sweep.runner import PLAN, check_folder, run_sweep

    if jobs is not None and jobs < 1:
        raise ValueError(f"jobs must be at least 1; got {jobs}")
    check_folder(out, resume)
    if out and resume and file is None and (out / PLAN).is_file():
        file = out / PLAN
    entries = _override(read_sweep(file) if file else {}, given(flags), grid or [])
    if seeds is not None:
        numbers = _numbers("seeds", [seeds.rstrip(",")], int)
        entries["seeds"] = numbers if "," in seeds else numbers[0]
    if at_airtime:
        entries["at_airtime"] = _numbers("at-airtime", at_airtime, float)
    if at_round:
        entries["at_round"] = _numbers("at-round", at_round, int)
    if not entries["options"] and not entries["grid"] and not file and seeds is None:
        if resume:
            raise ValueError(f"there is no sweep to resume in {out}: it has no {PLAN}")
        raise ValueError("say what to sweep: give a file, or flags such as --grid snr=0,10")
    sweep, progress = build_sweep(entries), _Progress()
    try:
        results = run_sweep(sweep, out, jobs, progress)
    except (KeyboardInterrupt, OSError) as cause:
        if progress.folder is None:
            raise
        if isinstance(cause, OSError):
            raise OSError(f"{cause}. Once that is mended, {progress.advice}") from cause
        print(f"Interrupted. Every finished round is saved; {progress.advice}", file=sys.stderr)
        raise typer.Exit(130) from None
    assert progress.folder is not None
    if json:
        print_json(pages.records(sweep, results))
    else:
        print_table(*pages.overview(sweep, results))
        print("", *pages.list_remarks(sweep, results), sep="\n")
        print(f"table   {progress.folder / pages.CSV}\nreport  {progress.folder / REPORT}")
    if failed := sum(len(result.failures) for result in results):
        print(f"{failed} of the runs failed; to try again, {progress.advice}", file=sys.stderr)
        raise typer.Exit(1)


def _override(entries: dict[str, Any], flags: dict[str, Any], axes: list[str]) -> dict[str, Any]:
    """A file's entries under the flags. One value for an option replaces the file's grid of it."""
    grid: dict[str, list[Any]] = {}
    for option, values in map(parse_axis, axes):
        if option in flags:
            raise ValueError(f"{typed(option)} is given both as a flag and in --grid")
        grid.setdefault(option, []).extend(values)
    stored = {name: values for name, values in entries.get("grid", {}).items() if name not in flags}
    options = entries.get("options", {}) | with_absolute_paths(flags, Path.cwd())
    return entries | {"options": options, "grid": stored | grid}


def _numbers(flag: str, texts: list[str], kind: type) -> list[Any]:
    try:
        return [kind(word) for word in listed(texts)]
    except ValueError:
        whole = "whole " * (kind is int)
        raise ValueError(f"{flag} takes {whole}numbers; got {','.join(texts)!r}") from None


class _Progress:
    """A line for each run on standard error, which leaves standard output to the results."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._done = self._runs = 0

    @property
    def advice(self) -> str:
        return f"continue with: oacfl sweep --resume --out {shlex.quote(str(self.folder))}"

    def note(self, text: str) -> None:
        print_notes([text])

    def begin(self, folder: Path, runs: int, done: int, jobs: int) -> None:
        self.folder, self._runs, self._done = folder, runs, done
        already = f"; {done} are done already" if done else ""
        print(f"{runs} runs in {folder}, {jobs} at a time{already}", file=sys.stderr, flush=True)

    def advance(self, status: str) -> None:
        self._done += 1
        print(f"run {self._done}/{self._runs}  {status}", file=sys.stderr, flush=True)
