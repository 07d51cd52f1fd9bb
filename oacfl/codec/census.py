"""What the nodes' headers say about each array: who returned it, changed it, or tied it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.arrays import Arrays
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.plan import Header
from oacfl.codec.traits import Trait
from oacfl.core.functions import Function


@dataclass(frozen=True)
class Answer:
    """A node's part in one exchange.

    Attributes:
        payload: What the uplink's client half returned.
        examples: Its weight; None if the app has no example counts.
        uploads: The values of those of the plan's `uploads` that it returned.
    """

    payload: bytes
    header: Header
    examples: float | None
    uploads: Arrays = field(default_factory=dict)


def example_counts(answers: Mapping[int, Answer]) -> dict[int, float]:
    return {node: answer.examples or 1.0 for node, answer in answers.items()}


class Census:
    """Flags of shape (K, arrays), in the order of the answers and of the layout.

    Attributes:
        holds: The node returned the array.
        changed: Its update is not zero.
        exact: The names of the arrays that are uploaded, and do not go on the air.
    """

    def __init__(
        self, layout: Layout, answers: Mapping[int, Answer], unanimous: bool, exact: Collection[str]
    ) -> None:
        self.layout, self.exact, self._answers, self._unanimous = layout, exact, answers, unanimous
        self.index = {spec.name: column for column, spec in enumerate(layout)}
        self.holds = np.zeros((len(answers), len(layout)), bool)
        self._traits = np.zeros(self.holds.shape, np.uint8)
        for row, answer in enumerate(answers.values()):
            header = answer.header
            if header.layout is layout:
                self.holds[row], self._traits[row] = True, header.traits
                continue
            own = np.array([self.index.get(spec.name, -1) for spec in header.layout], int)
            columns = own[own >= 0]
            self.holds[row, columns], self._traits[row, columns] = True, header.traits[own >= 0]
            # Its flag is about another reference than the agreed one.
            for spec, column in zip(header.layout, own, strict=True):
                if column >= 0 and spec.reference != layout[column].reference:
                    self._traits[row, column] |= Trait.CHANGED.value
        self.changed = self._traits & Trait.CHANGED > 0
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

    def having(self, trait: Trait, share: float = 0.5) -> set[str]:
        """The arrays to which more than this share of their holders give a trait."""
        counts = np.count_nonzero(self._traits & trait, axis=0)
        return {spec.name for spec in compress(self.layout, counts > share * self._holders)}

    def keeps(self, trait: Trait, name: str, function: Function) -> bool:
        """Whether enough nodes' values have a sign for the function's to have it in any case."""
        column = self.index[name]
        count, nodes = np.count_nonzero(self._traits[:, column] & trait), self._holders[column]
        if count in (0, nodes):
            return bool(count)
        return bool(function([nodes - count, count], [-1e9, 1]) > 0)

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
            and spec.name not in self.exact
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
            if one not in self.exact and other not in self.exact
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
