"""Lets a program that runs someone's app learn of its rounds, or run them by wire."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

from oacfl.codec.arrays import Arrays
from oacfl.codec.report import RoundReport

T = TypeVar("T")

#: Called with the `OverTheAir` strategy and the report of its round.
Observer = Callable[[Any, RoundReport], None]
#: Likewise, and with the model that the clients were sent and the strategy's result, read-only.
ArrayObserver = Callable[[Any, RoundReport, Arrays, Arrays], None]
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
