"""Things that a waiting user should hear of once, such as that kernels are being compiled."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_followers: list[Callable[[str], None]] = []
_given: set[str] = set()


def notify(text: str) -> None:
    """Tell the command that follows the notices, or else the log `oacfl`."""
    if text not in _given:
        _given.add(text)
        (_followers[-1] if _followers else logging.getLogger("oacfl").info)(text)


@contextmanager
def following_notices(follower: Callable[[str], None]) -> Iterator[None]:
    _followers.append(follower)
    try:
        yield
    finally:
        _followers.remove(follower)
