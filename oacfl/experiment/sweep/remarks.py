"""What a reader of a sweep must not overlook, said once however many cases it concerns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


class Remark(NamedTuple):
    """`details` has a line for each case, if `text` stands for several."""

    text: str
    details: Sequence[str] = ()


def kind_of(text: str) -> str:
    """Remarks of one kind differ in their numbers, or in what follows a warning's own colon."""
    start, such_as, warning = text.partition("gave a warning, such as: ")
    return _NUMBER.sub("", start + such_as + warning.partition(":")[0])


def fold(remarks: Iterable[tuple[str, str]], joint: str = ": ") -> list[Remark]:
    """From pairs of a case's name and a remark on it.

    >>> fold([("a", "3 rounds were lost"), ("b", "12 rounds were lost")])[0].text
    'a: 3 rounds were lost (and likewise in 1 more case)'
    """
    kinds: dict[str, list[tuple[str, str]]] = {}
    for case, text in remarks:
        kinds.setdefault(kind_of(text), []).append((case, text))
    folded = []
    for pairs in kinds.values():
        lines, others = list(map(joint.join, pairs)), len({case for case, _ in pairs}) - 1
        more = f" (and likewise in {others} more case{'s' * (others > 1)})" * bool(others)
        folded.append(Remark(lines[0] + more, lines if len(lines) > 1 else ()))
    return folded
