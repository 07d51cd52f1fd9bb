"""Lets a program that runs someone's app learn of its rounds, and change how they go."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar, cast

from oacfl.codec.arrays import Arrays
from oacfl.codec.report import RoundReport

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

#: Called with the `OverTheAir` strategy and the report of its round.
Observer = Callable[[Any, RoundReport], None]
#: Likewise, and with the model that the clients were sent and the strategy's result, read-only.
ArrayObserver = Callable[[Any, RoundReport, Arrays, Arrays], None]
#: From the arguments that an app gives `OverTheAir`, by name, to those that it gets.
Override = Callable[[dict[str, Any]], dict[str, Any]]
#: Trains in a client's place. It gets the `Request`, and then the arguments of a Flower mod.
Trainer = Callable[[Any, Any, Any, Callable[[Any, Any], Any]], Any]
_overrides: list[Override] = []
_trainers: list[Trainer] = []
_observers: list[Observer] = []
_array_observers: list[ArrayObserver] = []
_wires: list[None] = []


def observe_rounds(observer: Observer) -> AbstractContextManager[None]:
    """Meanwhile, call `observer` after each round of any `OverTheAir` in this process."""
    return _listed(observer, _observers)


def observe_arrays(observer: ArrayObserver) -> AbstractContextManager[None]:
    """Likewise, after each round that has a result. In a loop of its own, that is the aggregate."""
    return _listed(observer, _array_observers)


def by_wire() -> AbstractContextManager[None]:
    """Meanwhile, no `OverTheAir` in this process rounds anything or uses its channel.

    Under the mean, its strategy gets each client's own arrays, and otherwise their exact function.
    """
    return _listed(None, _wires)


def override_arguments(override: Override) -> AbstractContextManager[None]:
    """Meanwhile, every `OverTheAir` of this process is built from what `override` gives."""
    return _listed(override, _overrides)


def train_through(trainer: Trainer) -> AbstractContextManager[None]:
    """Meanwhile, `over_the_air_mod` encodes the reply that `trainer` gives."""
    return _listed(trainer, _trainers)


def overridable(constructor: F) -> F:
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def construct(*values: Any, **named: Any) -> None:
        if _overrides:
            given = dict(signature.bind(*values, **named).arguments)
            values, named = (given.pop("self"),), _overrides[-1](given)
        constructor(*values, **named)

    return cast(F, construct)


def current_trainer() -> Trainer | None:
    return _trainers[-1] if _trainers else None


def is_wired() -> bool:
    return bool(_wires)


def announce(strategy: object, report: RoundReport) -> None:
    for observer in list(_observers):
        observer(strategy, report)


def announce_arrays(strategy: object, report: RoundReport, sent: Arrays, result: Arrays) -> None:
    for observer in list(_array_observers):
        observer(strategy, report, sent, result)


@contextmanager
def _listed(entry: T, entries: list[T]) -> Iterator[None]:
    entries.append(entry)
    try:
        yield
    finally:
        entries.remove(entry)
