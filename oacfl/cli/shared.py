"""The options and the output that the analysis commands have in common."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from oacfl.files import resolve

Functions = Annotated[
    list[str] | None,
    typer.Option("--function", help="Repeat it, or separate names by commas.  [default: sum]"),
]
Trials = Annotated[
    float, typer.Option(metavar="INTEGER", help="The most trials at an SNR, such as 1e6.")
]
Restarts = Annotated[
    int | None, typer.Option(help="The starts of a search.  [default: by its size]")
]
Seed = Annotated[int, typer.Option(help="Fixes everything that is random.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead.")]
Csv = Annotated[Path | None, typer.Option(help="Also write the results to this CSV file.")]
Plot = Annotated[Path | None, typer.Option(help="Draw a picture: a .png, .svg or .pdf file.")]


def listed(texts: list[str] | None) -> list[str]:
    """The entries of an option that can be repeated or hold commas."""
    return [part.strip() for text in texts or [] for part in text.split(",")]


def whole_trials(trials: float) -> int:
    if trials % 1:  # also true of NaN and infinity
        raise ValueError(f"trials must be a whole number; got {trials}")
    return int(trials)


def check_agrees(path: str, constellation: object, **flags: int | None) -> None:
    """Refuse a flag that contradicts a saved constellation."""
    for name, value in flags.items():
        if value not in (None, saved := getattr(constellation, name)):
            raise ValueError(f"{path} has {saved} {name}, but --{name} is {value}")


def check_outputs(*paths: Path | None, plot: Path | None = None, read: Iterable[Any] = ()) -> None:
    """Refuse, before the work, a file that cannot be written or would replace another in use."""
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"a plot must end in .png, .svg or .pdf; got {plot}")
    used = {resolve(Path(path)) for path in read if path}
    for path in filter(None, (*paths, plot)):
        if path.is_dir() or not path.parent.is_dir():
            problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise ValueError(f"{path} cannot be written: {problem}")
        if resolve(path) in used:
            raise ValueError(
                f"{path} is given twice, and would be overwritten; choose another name"
            )
        used.add(resolve(path))


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"oacfl: note: {note}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns. No cell is ever cut short, however narrow the terminal is."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """Report (done, total, status) on standard error: a bar, or in a log a line every 10 s."""
    from rich.console import Console
    from rich.progress import Progress

    console, last = Console(stderr=True), time.monotonic()
    bar = Progress(console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(title, total=None)

    def report(done: int, total: int, status: str = "") -> None:
        nonlocal last
        bar.update(task, completed=done, total=total, description=f"{title} {status}")
        if not console.is_terminal and time.monotonic() > last + 10:
            last = time.monotonic()
            print(f"{title} {done / total:.0%} {status}".rstrip(), file=sys.stderr, flush=True)

    if console.is_terminal:
        with bar:
            yield report
    else:
        yield report
