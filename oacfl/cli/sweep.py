"""`oacfl sweep`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl.cli.flags import given, with_run_options
from oacfl.cli.shared import Json, listed, print_json, print_notes, print_table
from oacfl.experiment.config import with_absolute_paths
from oacfl.experiment.sweep import app_settings
from oacfl.experiment.sweep.plan import NOT_SWEPT, build_sweep, parse_axis, read_sweep
from oacfl.files import resolve
from oacfl.options import typed


@with_run_options(without=NOT_SWEPT)
def command(
    file: Annotated[
        Path | None, typer.Argument(help="A TOML file of options, a grid and named cases.")
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OPTION=A,B",
            help="The values of an option, or of a setting of the app, as in snr=0,10. Repeat it.",
        ),
    ] = None,
    seeds: Annotated[
        str | None, typer.Option(help="How many seeds, or a list such as 4,7.  [default: 3]")
    ] = None,
    at_airtime: Annotated[
        list[str] | None,
        typer.Option(metavar="USES", help="Also give the result at this total airtime, as 1e6."),
    ] = None,
    at_round: Annotated[
        list[str] | None, typer.Option(metavar="ROUND", help="Also give it after this round.")
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(help="Runs at a time.  [default: one per core, or per worker thread]"),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run on the workers of this Dask scheduler: tcp://HOST:PORT, or a scheduler file.",
        ),
    ] = None,
    inputs: Annotated[
        list[Path] | None,
        typer.Option(
            "--input", help="A further file or folder that your model or app reads. Repeat it."
        ),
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

    Each metric is plotted against each swept number. The options of `oacfl run`, listed after
    the sweep's own, are shared by all the runs.
    """
    from oacfl.experiment.folder import REPORT
    from oacfl.experiment.sweep import pages
    from oacfl.experiment.sweep.figures import FOLDER
    from oacfl.experiment.sweep.runner import PLAN, check_folder, run_sweep

    if jobs is not None and jobs < 1:
        raise ValueError(f"jobs must be at least 1; got {jobs}")
    check_folder(out, resume)
    if out and resume and file is None and (out / PLAN).is_file():
        file = out / PLAN
    entries = _entries(file, with_absolute_paths(given(flags), Path.cwd()), grid or [])
    if inputs:
        paths = [*entries.get("inputs", ()), *(str(resolve(path)) for path in inputs)]
        entries["inputs"] = list(dict.fromkeys(paths))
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
    sweep, progress = build_sweep(entries), _Progress(scheduler)
    try:
        results = run_sweep(sweep, out, jobs, progress, scheduler)
    except (KeyboardInterrupt, OSError) as cause:
        if progress.folder is None:
            raise
        if isinstance(cause, OSError):
            raise OSError(f"{cause}. Once that is mended, {progress.advice}") from cause
        print(f"Interrupted. Every finished run is saved; {progress.advice}", file=sys.stderr)
        raise typer.Exit(130) from None
    assert progress.folder is not None
    if json:
        print_json(pages.records(sweep, results))
    else:
        print_table(*pages.overview(sweep, results))
        print("", *pages.list_remarks(sweep, results), sep="\n")
        for label, name in (("table", pages.CSV), ("figures", FOLDER), ("report", REPORT)):
            print(f"{label:7} {progress.folder / name}")
    if failed := sum(len(result.failures) for result in results):
        print(f"{failed} of the runs failed; to try again, {progress.advice}", file=sys.stderr)
        raise typer.Exit(1)


def _entries(file: Path | None, flags: dict[str, Any], axes: list[str]) -> dict[str, Any]:
    """A file's entries under the flags. One value for an option replaces the file's grid of it."""
    of_apps = [text for text in axes if text.partition("=")[0].strip(" -") == "app"]
    apps = [app for text in of_apps for app in parse_axis(text)[1]]
    apps += [flags["app"]] if "app" in flags else []
    entries = read_sweep(file, apps) if file else {}
    apps = apps or entries.get("grid", {}).get("app") or [entries.get("options", {}).get("app")]
    settings = app_settings.settings_of(apps)
    keyed = {typed(name): value for name, value in flags.items()}
    flags = app_settings.spelt_out(app_settings.named(keyed, "flags", settings))
    grid: dict[str, list[Any]] = {}
    for option, values in (parse_axis(text, settings) for text in axes):
        if option in flags:
            label = app_settings.label_of(option)
            raise ValueError(f"{label} is given both as a flag and in --grid")
        grid.setdefault(option, []).extend(values)
    stored = {name: values for name, values in entries.get("grid", {}).items() if name not in flags}
    return entries | {"options": entries.get("options", {}) | flags, "grid": stored | grid}


def _numbers(flag: str, texts: list[str], kind: type) -> list[Any]:
    try:
        return [kind(word) for word in listed(texts)]
    except ValueError:
        whole = "whole " * (kind is int)
        raise ValueError(f"{flag} takes {whole}numbers; got {','.join(texts)!r}") from None


class _Progress:
    """A line for each run on standard error, which leaves standard output to the results."""

    def __init__(self, scheduler: str | None) -> None:
        self._where = "" if scheduler is None else f" --scheduler {shlex.quote(scheduler)}"
        self.folder: Path | None = None
        self._done = self._runs = 0

    @property
    def advice(self) -> str:
        folder = shlex.quote(str(self.folder))
        return f"continue with: oacfl sweep --resume --out {folder}{self._where}"

    def note(self, text: str) -> None:
        print_notes([text])

    def begin(self, folder: Path, runs: int, done: int, jobs: int) -> None:
        self.folder, self._runs, self._done = folder, runs, done
        already = f"; {done} are done already" if done else ""
        print(f"{runs} runs in {folder}, {jobs} at a time{already}", file=sys.stderr, flush=True)

    def advance(self, status: str) -> None:
        self._done += 1
        print(f"run {self._done}/{self._runs}  {status}", file=sys.stderr, flush=True)
