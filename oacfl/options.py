"""The base of every group of options. A field serves Python, TOML and the command line."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from oacfl.core.checks import unknown

F = TypeVar("F", bound=Callable[..., Any])


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def values_of(self, group: type["Options"]) -> dict[str, Any]:
        """The values of the fields that these options share with `group`."""
        shared = group.model_fields.keys() & type(self).model_fields.keys()
        return {name: getattr(self, name) for name in shared}


class Arguments(Options):
    """Options that a program passes as it would to a function: also by position, or from NumPy."""

    def __init__(self, *values: Any, **named: Any) -> None:
        kind, fields = type(self).__name__, type(self).model_fields
        given = dict(zip(fields, values, strict=False))
        if len(given) < len(values) or given.keys() & named.keys():
            raise TypeError(f"{kind} got too many arguments, or one of them twice")
        for name in named.keys() - fields.keys():
            raise TypeError(unknown("argument", name, fields))
        try:
            super().__init__(**{name: _plain(value) for name, value in (given | named).items()})
        except ValidationError as failure:
            raise ValueError(describe_errors(failure, str)) from None


def with_keywords(group: type[Options]) -> Callable[[F], F]:
    """Show a group's fields in a function's signature, in place of its `**options`."""

    def extend(function: F) -> F:
        signature = inspect.signature(function)
        keywords = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=field.default,
                annotation=field.annotation,
            )
            for name, field in group.model_fields.items()
            if name not in signature.parameters
        ]
        own = list(signature.parameters.values())[:-1]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        return function

    return extend


def typed(name: str) -> str:
    """A field's name as users type it."""
    return name.replace("_", "-")


def describe_errors(failure: ValidationError, spell: Callable[[str], str] = typed) -> str:
    """Name each bad option, as `spell` writes it, and say what it must be."""

    def describe(error: Any) -> str:
        if not error["loc"] or error["type"] == "value_error":
            return str(error["ctx"]["error"])
        rule = error["msg"].replace("Input should", "must")
        rule = rule.replace("a valid boolean", "True or False" if spell is str else "true or false")
        return f"{spell(str(error['loc'][0]))} {rule}; got {error['input']!r}"

    return "; ".join(map(describe, failure.errors()))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
