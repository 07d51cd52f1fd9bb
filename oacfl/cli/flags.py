"""The flags that the commands make from the options of a run."""

import inspect
from collections.abc import Callable, Collection
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import typer

from oacfl.experiment.config import RunConfig

Command = TypeVar("Command", bound=Callable[..., None])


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
    annotation = Annotated[kind | None, typer.Option(help=text, show_default=False)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
