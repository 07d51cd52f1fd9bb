"""The flags that the commands make from the options of a run."""

import inspect
from collections.abc import Callable, Collection
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import click
import typer
from typer.core import TyperArgument, TyperCommand
from typer.utils import get_params_from_function

from oacfl.channel.models.cell_options import CellOptions
from oacfl.codec.options import CodecOptions
from oacfl.experiment.app.project import ATTACK_OPTIONS
from oacfl.experiment.config import RunConfig
from oacfl.link import AirOptions, SignalOptions
from oacfl.receiver.options import ReceiverOptions
from oacfl.tables.options import TableOptions

Command = TypeVar("Command", bound=Callable[..., None])

_SHARING = ("partition", "alpha", "shards_per_client", "classes_per_client")
_COLUMNS = ("label_column", "label_bins", "client_column", "category_columns")
_OLD_TABLES = ("table_rules", "legacy_table")
#: The help's sections, in the order of the stages. An option stands in the first that has it.
_SECTIONS: dict[str, Collection[str]] = {
    "Common options": (
        *("data", "model", "app", "clients", "rounds", "aggregator", "scheme", "airtime"),
        *("channel", "snr", "with_wired", "seed", "out", "resume"),
    ),
    "Data": ("task", "image_size", *_SHARING),
    "Training": (
        *("sample", "local_steps", "batch_size", "learning_rate", "strategy"),
        *("server_learning_rate", "run_config", "device", "threads", "tensorboard"),
    ),
    "Attack": ATTACK_OPTIONS,
    "Encoding": (*SignalOptions.model_fields, *CodecOptions.model_fields),
    "Channel": (*AirOptions.model_fields, "testbed", "firmware"),
    "Cell (--channel cell or sionna)": CellOptions.model_fields,
    "Receiver": ReceiverOptions.model_fields,
    "Reading a table": (*_COLUMNS, *TableOptions.model_fields, *_OLD_TABLES),
}
_SECTION_OF = {name: title for title, names in reversed(_SECTIONS.items()) for name in names}


class GroupedCommand(TyperCommand):
    """Its help lists its own options, and then those of a run by stage."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        parameters, order = self.get_params(ctx), [n for ns in _SECTIONS.values() for n in ns]
        sections: dict[str, list[Any]] = {"Arguments": [], "Options": []}
        for title in _SECTIONS:
            own = [p for p in parameters if getattr(p, "rich_help_panel", None) == title]
            sections[title] = sorted(own, key=lambda p: order.index(str(p.name)))
        for parameter in parameters:
            if getattr(parameter, "rich_help_panel", None) not in _SECTIONS:
                is_argument = isinstance(parameter, TyperArgument)
                sections["Arguments" if is_argument else "Options"].append(parameter)
        for argument in sections["Arguments"]:  # click 8.5 blanks the help that Typer 0.20 gives
            declared = get_params_from_function(inspect.unwrap(self.callback or print))
            argument.help = argument.help or declared[argument.name].default.help
        for title, members in sections.items():
            if records := [record for p in members if (record := p.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)


def with_run_options(
    without: Collection[str] = (), only: Collection[str] = RunConfig.model_fields
) -> Callable[[Command], Command]:
    """Give a command a flag for each option, in place of its last parameter, `**flags`.

    A parameter of the command's own takes the place of the option of its name.
    """

    def extend(command: Command) -> Command:
        own = dict(list(inspect.signature(command).parameters.items())[:-1])
        names = [name for name in RunConfig.model_fields if name in only and name not in own]
        flags = [_flag(name) for name in names if name not in without]
        command.__signature__ = inspect.Signature([*own.values(), *flags])  # type: ignore[attr-defined]
        return command

    return extend


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user typed."""
    return {name: value for name, value in flags.items() if value is not None}


def _flag(name: str) -> inspect.Parameter:
    """The flag for an option. It defaults to None, so that it overrides a file only when given."""
    field = RunConfig.model_fields[name]
    kind: Any = field.annotation
    text = field.description or ""
    if get_origin(kind) in (Union, UnionType):
        kind = next(member for member in get_args(kind) if member is not NoneType)
    if get_origin(kind) is Literal:
        kind, text = str, f"{text.rstrip('.')}: {', '.join(get_args(kind))}."
    if get_origin(kind) is list:  # the option reads its entries from text
        kind = list[str]
    if isinstance(field.default, str | float | int) and kind is not bool:
        text += f"  [default: {field.default}]"
    option = typer.Option(help=text, show_default=False, rich_help_panel=_SECTION_OF[name])
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
