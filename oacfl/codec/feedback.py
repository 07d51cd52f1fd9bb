"""Error feedback: what a node has not delivered joins its later updates.

An algorithm that keeps a running sum on both sides, as SCAFFOLD does, never corrects an error in
that sum. With feedback the errors of all rounds add up to the latest residual, and no more.

An array keeps its dither while its range is steady. What a node has delivered is then a
single rounding of all its updates' sum. A new dither would take back the last round's error and
make another, which doubles each round's variance.
"""

from __future__ import annotations

from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays, votes
from oacfl.codec.backlog import Backlog
from oacfl.core.quantiser import CHUNK, Symbols, mean_of_copies

_COMPACT = 1 << 18  # entries, from which a residual's memory matters
# A dither is kept while a range changes by a factor between these. A steady one varies by a few per
# cent, and early in training it falls by about a fifth from round to round.
_FALL, _RISE = 0.7, 1.1
#: Places in an array, and the amounts that cannot be sent there yet.
Waiting = list[tuple[Any, NDArray[Any]]]


class Residual(NamedTuple):
    """What a node owes of one array.

    Attributes:
        values: Flat; floats, or else the upper halves of float32 values; see `compact`.
        serial: The `Plan.serial` of the round that left it.
        since: The round whose dither the array keeps.
        limit: The range in which the node last rounded it.
        backlog: Under compression, how far the node has limited it.
    """

    values: NDArray[Any]
    serial: int
    since: int = 0
    limit: float = 0.0
    backlog: Backlog = Backlog()

    def is_stale(self, serial: int) -> bool:
        """Whether a round has gone by without the node, before the round `serial`."""
        return self.serial < serial - 1

    def is_coarser_than(self, limit: float) -> bool:
        return limit <= _FALL * self.limit

    def has_steps_like(self, limit: float) -> bool:
        """A residual depends on its dither, so the two give biased results in other steps."""
        return not self.is_coarser_than(limit) and limit < _RISE * self.limit

    def facts(self) -> list[float]:
        """All but the values, as numbers of one type."""
        return [float(fact) for fact in (self.serial, self.since, self.limit, *self.backlog)]

    @classmethod
    def of(cls, values: NDArray[Any], facts: Sequence[float]) -> Residual:
        serial, since, limit, *backlog = facts
        return cls(values, int(serial), int(since), limit, Backlog(*backlog))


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

    def owed(self, name: str, size: int, serial: int) -> Residual | None:
        """An array's residual from before the round `serial`, if it has one of that size."""
        found = self.before.get(name)
        return found if found and found.values.size == size and found.serial < serial else None


def compact(values: NDArray[Any]) -> NDArray[Any]:
    """A large residual in half the memory, as bfloat16, written over `values`.

    That loses about 1/500 of each entry.

    >>> expanded(compact(np.full(_COMPACT, -0.1, np.float32)))[0].item()
    -0.10009765625
    """
    if values.dtype != np.float32 or len(values) < _COMPACT:
        return values
    bits, halves = values.view(np.uint32), values.view(np.uint16)[: len(values)]
    for start in range(0, len(values), CHUNK):
        rounded = bits[start : start + CHUNK] + np.uint32(1 << 15)
        halves[start : start + CHUNK] = np.right_shift(rounded, np.uint32(16), out=rounded)
    return halves


def expanded(owed: NDArray[Any]) -> NDArray[Any]:
    if owed.dtype != np.uint16:
        return owed
    bits = owed.astype(np.uint32)
    return np.left_shift(bits, np.uint32(16), out=bits).view(np.float32)


def bounded(owed: NDArray[Any], most: float) -> NDArray[Any]:
    """`owed`, scaled down if need be to an RMS value of `most`."""
    size = votes.rms(owed)
    return owed if size <= most else np.asarray(owed * owed.dtype.type(most / size))


def kept_share(values: NDArray[Any], limit: float) -> float:
    """The slope of the clipped values on the values.

    >>> kept_share(np.array([2.0, -2.0]), limit=0.5)
    0.25
    """
    if not (peak := arrays.peak(values)) or limit >= peak or not limit:
        return 1.0
    scaled, end = values.astype(np.float64) / peak, limit / peak
    return float(scaled.clip(-end, end) @ scaled / (scaled @ scaled))


def ahead_of_clipping(values: NDArray[Any], limit: float, most: float) -> NDArray[Any]:
    """`values`, raised by at most the factor `most`, so that clipping leaves their slope at 1."""
    gain = 1.0
    for _ in range(8):  # each step leaves the slope below 1, and closer to it
        gain = min(1 / kept_share(values, limit / gain), most)
    return np.asarray(values * values.dtype.type(gain))


def add_due(
    update: NDArray[Any], owed: NDArray[Any], has_zero: bool, at_floor: NDArray[np.bool_] | None
) -> tuple[Waiting, float]:
    """Add a residual to an update, in place. Returns what must wait, and the residual's peak.

    Args:
        has_zero: There is a level for zero, so an entry that was left alone can stay so.
        at_floor: The entries that must not fall, since the server would not let them.
    """
    idle, largest = np.flatnonzero(update == 0) if has_zero else np.empty(0, np.intp), 0.0
    for start in range(0, len(update), CHUNK):
        update[start : start + CHUNK] += (part := expanded(owed[start : start + CHUNK]))
        largest = max(largest, arrays.peak(part))
    waiting = [(idle, update[idle])]
    update[idle] = 0
    if at_floor is not None:
        low = np.flatnonzero(at_floor & (update < 0))
        waiting.append((low, update[low]))
        update[low] = 0
    return waiting, largest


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
