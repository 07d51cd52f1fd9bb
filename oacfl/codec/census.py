"""What the nodes' headers say about each array: who returned it, changed it, or tied it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.plan import Header
from oacfl.core.functions import Function


@dataclass(frozen=True)
class Answer:
    """A node's part in one exchange.

    Attributes:
        payload: What the uplink's client half returned.
        examples: Its weight; None if the app has no example counts.
    """

    payload: bytes
    header: Header
    examples: float | None


def example_counts(answers: Mapping[int, Answer]) -> dict[int, float]:
    return {node: answer.examples or 1.0 for node, answer in answers.items()}


class Census:
    """Flags of shape (K, arrays), in the order of the answers and of the layout.

    Attributes:
        holds: The node returned the array.
        changed: Its update is not zero.
        positive: It looks like a variance.
    """

    def __init__(self, layout: Layout, answers: Mapping[int, Answer], unanimous: bool) -> None:
        self.layout, self._answers, self._unanimous = layout, answers, unanimous
        self.index = {spec.name: column for column, spec in enumerate(layout)}
        self.holds, self.changed, self.positive = np.zeros((3, len(answers), len(layout)), bool)
        for row, answer in enumerate(answers.values()):
            header = answer.header
            if header.layout is layout:
                self.holds[row] = True
                self.changed[row], self.positive[row] = header.changed, header.positive
                continue
            own = np.array([self.index.get(spec.name, -1) for spec in header.layout], int)
            columns = own[own >= 0]
            self.holds[row, columns] = True
            self.changed[row, columns] = header.changed[own >= 0]
            self.positive[row, columns] = header.positive[own >= 0]
            # Its flag is about another reference than the agreed one.
            for spec, column in zip(header.layout, own, strict=True):
                if column >= 0 and spec.reference != layout[column].reference:
                    self.changed[row, column] = True
        self._voters, self._holders = self.changed.sum(axis=0), self.holds.sum(axis=0)

    def spec(self, name: str) -> ArraySpec:
        return self.layout[self.index[name]]

    def holders(self, name: str) -> list[int]:
        """The ids of the nodes that returned an array."""
        return list(compress(self._answers, self.holds[:, self.index[name]]))

    def voters(self, name: str) -> int:
        return int(self._voters[self.index[name]]) if name in self.index else 0

    def is_backed(self, name: str, by_holders: bool = False) -> bool:
        """Whether most nodes changed the array, or most of those that returned it."""
        voters = self.voters(name)
        nodes = int(self._holders[self.index[name]]) if by_holders else len(self._answers)
        return voters >= nodes or voters > max(nodes / 2, 2)

    def partial_holders(self) -> dict[str, NDArray[np.bool_]]:
        columns = np.flatnonzero(self._holders < len(self._answers))
        return {self.layout[column].name: self.holds[:, column] for column in columns}

    def is_positive(self, name: str) -> bool:
        column = self.index[name]
        return bool(2 * self.positive[:, column].sum() > self._holders[column])

    def is_outvoted(self, name: str, function: Function) -> bool:
        """Whether those who left an array alone make its result zero, whatever the rest send."""
        voters, nodes = self.voters(name), int(self._holders[self.index[name]])
        if voters == nodes or function.kind == "custom":
            return not voters
        return not function(
            [[voters, nodes - voters, 0], [0, nodes - voters, voters]], [-1, 0, 1]
        ).any()

    def moving(self, function: Function, monitored: bool) -> list[ArraySpec]:
        """The arrays that need the air. If they are `monitored`, one change is enough for that."""
        return [
            spec
            for spec in self.layout
            if self.voters(spec.name)
            and spec.name not in self.twins
            and (monitored or not self.is_outvoted(spec.name, function))
        ]

    @cached_property
    def twins(self) -> dict[str, str]:
        """For each array that the nodes keep equal to an earlier one, that one's name."""
        headers = [answer.header for answer in self._answers.values()]
        pairs = {
            tuple(sorted((self.index[one], self.index[other])))
            for header in headers
            for one, other in header.twins.items()
            if one != other and one in self.index and other in self.index
        }
        twins: dict[str, str] = {}
        for first, second in sorted(pairs):
            a, b = self.layout[first], self.layout[second]
            tied = np.array(
                [h.twins.get(a.name, a.name) == h.twins.get(b.name, b.name) for h in headers]
            )
            tied |= ~self.changed[:, first] & ~self.changed[:, second]
            tied &= self.holds[:, first] == self.holds[:, second]
            agreed = tied.all() if self._unanimous else 2 * tied.sum() > len(tied)
            if agreed and (a.shape, a.dtype) == (b.shape, b.dtype):
                twins.setdefault(b.name, twins.get(a.name, a.name))
        return twins
