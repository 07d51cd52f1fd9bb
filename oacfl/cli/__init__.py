"""The `oacfl` command. Each subcommand is one module with a function `command`.

Those modules import what is heavy inside the function, so that `oacfl --help` is quick. Other
packages add commands through the entry-point group `oacfl.commands`.
"""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import entry_points
from typing import Annotated

import typer
import typer.core

import oacfl
from oacfl.cli.flags import GroupedCommand
from oacfl.files import describe_error
from oacfl.flower.offline import stay_offline
from oacfl.notices import following_notices

_COMMANDS: tuple[str, ...] = (
    "run",
    "sweep",
    "new",
    "compare",
    "compute",
    "cer",
    "design",
    "fit",
    "reproduce",
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit. Bad input, or input too large for memory: one message, status 2."""
    stay_offline()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the locale cannot show
    terminal = sys.stderr

    def say(text: str) -> None:
        # A progress bar takes standard error over to print above itself, and a sweep to log it.
        stream = sys.stderr if hasattr(sys.stderr, "rich_proxied_file") else terminal
        print(f"oacfl: {text}", file=stream, flush=True)

    try:
        with following_notices(say):
            _build_app()(args=arguments, prog_name="oacfl")
    except (ValueError, OSError, MemoryError) as cause:
        if os.environ.get("OACFL_TRACEBACK"):
            raise
        print(f"oacfl: error: {describe_error(cause)}", file=sys.stderr)
        sys.exit(2)


def _build_app() -> typer.Typer:
    # Where rich is installed, Typer escapes "[default: 3]" for it even in plain help.
    typer.core.HAS_RICH = False
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(help="Federated learning by digital over-the-air computation.")(_options)
    for name in _COMMANDS:
        app.command(name, cls=GroupedCommand)(import_module(f"oacfl.cli.{name}").command)
    for entry in entry_points(group="oacfl.commands"):
        if isinstance(command := entry.load(), typer.Typer):
            app.add_typer(command, name=entry.name)
        else:
            app.command(entry.name)(command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"oacfl {oacfl.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The options that come before the command."""
