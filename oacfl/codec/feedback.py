"""Error feedback: what a node has not delivered joins its later updates.

An algorithm that keeps a running sum on both sides, as SCAFFOLD does, never corrects an error in
that sum. With feedback the errors of all rounds add up to the latest residual, and no more.
"""

from __future__ import annotations

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import votes
from oacfl.core.quantiser import CHUNK, Symbols, mean_of_copies


class Residual(NamedTuple):
    """What a node owes of one array, flat, and the `Plan.serial` of the round that left it."""

    values: NDArray[Any]
    serial: int


@dataclass
class Residuals:
    """A node's residuals, by array.

    Attributes:
        before: As the round began. Every exchange of the round starts from this.
        after: What the round leaves over, for the arrays that it has sent so far.
        errors: By stream of a sketch, what its latest quantisation lost.
    """

    before: Mapping[str, Residual] = field(default_factory=dict)
    after: MutableMapping[str, Residual] = field(default_factory=dict)
    errors: MutableMapping[str, NDArray[Any]] = field(default_factory=dict)

    def owed(self, name: str, size: int, serial: int) -> tuple[NDArray[Any] | None, int]:
        """An array's residual, if it has one, and the number of rounds that it has sat out."""
        values, left = self.before.get(name, (None, serial))
        if values is None or values.size != size or left >= serial:
            return None, 0
        return values, serial - left - 1


def bounded(owed: NDArray[Any], most: float) -> NDArray[Any]:
    """`owed`, scaled down if need be to an RMS value of `most`."""
    size = votes.rms(owed)
    return owed if size <= most else np.asarray(owed * owed.dtype.type(most / size))


def subtract_delivered(
    values: NDArray[Any], symbols: Symbols, limit: float, levels: int
) -> NDArray[Any]:
    """Take what the symbols stand for off `values`, in place. Several copies count as their mean.

    >>> subtract_delivered(np.array([0.4, -3.0]), np.uint8([2, 0]), limit=1.0, levels=3).tolist()
    [-0.6, -2.0]
    """
    kind, positions = values.dtype.type, mean_of_copies(symbols, len(symbols) // len(values))
    step, middle = kind(2 * limit / (levels - 1)), kind((levels - 1) / 2)
    for start in range(0, len(values), CHUNK):
        delivered = positions[start : start + CHUNK].astype(kind)
        delivered -= middle
        delivered *= step
        values[start : start + CHUNK] -= delivered
    return values
