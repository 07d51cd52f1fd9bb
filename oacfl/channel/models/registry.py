"""Channel models by name: the classes of this package, entry points, and users' files."""

import inspect
import pkgutil
from functools import cache
from importlib import import_module
from typing import Any

from oacfl import loading
from oacfl.channel import models

GROUP = "oacfl.channel_models"


@cache
def built_in_models() -> dict[str, type]:
    """A model needs no line here: it is enough that its file lies in this package."""
    found = {}
    for module in pkgutil.iter_modules(models.__path__, f"{models.__name__}."):
        for _, member in inspect.getmembers(import_module(module.name), inspect.isclass):
            if hasattr(member, "gains") and isinstance(name := vars(member).get("name"), str):
                found[name] = member
    return found


def find_model(text: str, *other_channels: str) -> tuple[loading.Factory, tuple[Any, ...]]:
    """The class that `text` names, and its argument. A refusal lists `other_channels` too."""
    factory, arguments = loading.find(
        "channel", text, dict.fromkeys(other_channels) | built_in_models(), GROUP
    )
    if factory is None:
        raise ValueError(f"the channel {text.partition(':')[0]} takes no argument; got {text!r}")
    return factory, arguments
