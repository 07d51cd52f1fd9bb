"""A round's way to its clients, which a copy of the wrapper shares with the original."""

from __future__ import annotations

import secrets
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")
_open: WeakValueDictionary[str, Connection[Any]] = WeakValueDictionary()


class Connection(Generic[T]):
    """Holds a grid or some proxies. Those cannot be pickled, so only a name for them is."""

    def __init__(self, target: T | None) -> None:
        self._target, self._name = target, secrets.token_hex(8)
        _open[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._name,)

    def get(self) -> T:
        if self._target is None:
            raise ValueError(
                "this OverTheAir was stored in the middle of a round, and has no connection to "
                "that round's clients any more; configure the round again"
            )
        return self._target


def _find(name: str) -> Connection[Any]:
    return _open.get(name) or Connection(None)
