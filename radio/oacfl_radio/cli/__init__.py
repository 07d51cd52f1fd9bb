"""The `oacfl testbed` commands. Each is one module with a function `command`.

Every start of `oacfl` loads them, with or without the radio extra, so they import the radio's code
inside that function.
"""

from importlib import import_module

import typer

_COMMANDS: tuple[str, ...] = (
    "selftest",
    "node",
    "fusion",
    "emulate",
    "measure",
    "speed",
    "console",
    "deploy",
)

app = typer.Typer(
    help="Run and measure a testbed of Pluto radios, real or emulated.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for _name in _COMMANDS:
    app.command(_name)(import_module(f"{__name__}.{_name}").command)
