"""A model of the user's own: building it, and leading from its errors to the user's line."""

from __future__ import annotations

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook

from oacfl import loading
from oacfl.experiment.config import MODELS, RunConfig
from oacfl.experiment.seeding import seeded
from oacfl.sources import importable

_MADE_AT = "_oacfl_made_at"  # an attribute of the user's layers: the file and line that made them


class ModelError(ValueError):
    """The user's model has failed. The message says where."""


def with_its_imports(config: RunConfig) -> AbstractContextManager[None]:
    """What must stay open while a model is built and used."""
    file = loading.file_of(config.model)
    return importable(Path(file)) if file else nullcontext()


def build_own_model(config: RunConfig, input_shape: tuple[int, ...], outputs: int) -> nn.Module:
    files = set(map(str, config.model_files()))

    def note_line(layer: nn.Module, *_: object) -> None:
        frames = traceback.walk_stack(sys._getframe())
        places = ((frame.f_code.co_filename, line) for frame, line in frames)
        own = (f"{file}, line {line}" for file, line in places if file in files)
        vars(layer).setdefault(_MADE_AT, next(own, None))

    with seeded(config.seed):
        build, more = _find(config)
    arguments = (input_shape, outputs, *more)
    try:
        inspect.signature(build).bind(*arguments)
    except (TypeError, ValueError) as cause:
        raise ModelError(
            f"model: {_defined_at(build, config)}: it cannot be called with {arguments}, the input "
            f"shape and the number of classes: {cause}. Write def build(input_shape, classes)"
        ) from None
    with (
        blaming(config, f"for the input shape {input_shape} and {outputs} outputs"),
        register_module_parameter_registration_hook(note_line),
        seeded(config.seed),
    ):
        model = build(*arguments)
        if not isinstance(model, nn.Module):
            raise TypeError(f"it returns {type(model).__name__}, and not a torch.nn.Module")
    return model


@contextmanager
def blaming(config: RunConfig, doing: str) -> Iterator[None]:
    """Turn an error of the user's model into one message. A built-in model's pass unchanged."""
    try:
        yield
    except (Exception, SystemExit) as cause:
        if config.model in MODELS or isinstance(cause, ModelError | MemoryError):
            raise
        files = tuple(map(str, config.model_files()))
        text, layer = loading.describe_failure(cause, files), _failed_layer(cause)
        made_at = None if layer is None else vars(layer).get(_MADE_AT)
        if not text.startswith(files):  # as in a Sequential, none of the user's code was running
            text, made_at = f"{made_at or _defined_at(_find(config)[0], config)}: {text}", None
        if type(layer).__module__.startswith("torch.") and "\n" not in repr(layer):
            doing = f"in {layer}{f' from {made_at}' * bool(made_at)}, {doing}"
        raise ModelError(f"model: {text.rstrip('.')} ({doing})") from cause


def _find(config: RunConfig) -> tuple[loading.Factory, tuple[Any, ...]]:
    if loading.file_of(config.model):
        return loading.find("model", config.model, {})
    try:
        return loading.find_in_module("model", config.model)
    except (Exception, SystemExit) as cause:
        files = tuple(map(str, config.model_files()))
        text = loading.describe_failure(cause.__cause__ or cause, files)
        if isinstance(cause, ValueError) and not text.startswith(files):
            raise  # there is no such module or function
        raise ModelError(f"model: {text}") from cause


def _failed_layer(cause: BaseException) -> nn.Module | None:
    frames = (frame for frame, _ in traceback.walk_tb(cause.__traceback__))
    owners = [frame.f_locals.get("self") for frame in frames if frame.f_code.co_name == "forward"]
    return next((owner for owner in reversed(owners) if isinstance(owner, nn.Module)), None)


def _defined_at(build: Callable[..., Any], config: RunConfig) -> str:
    try:
        return f"{inspect.getsourcefile(build)}, line {inspect.getsourcelines(build)[1]}"
    except (TypeError, OSError):
        return config.model
