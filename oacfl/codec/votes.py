"""How the nodes agree on a quantiser range over the air, without any of them reporting a norm.

Each node works out the clipping threshold that suits its update, and finds the rung of a ladder
that lies at or above it. It sends that rung n in S symbols of V levels: symbol j is
floor((n + j) / S). Laid end to end, the V S counts of the histograms then show each node as a run
of S ones that stops at its rung. The server reads the highest rung and the median one from them,
and no single wrong count moves either far.

The symbols are sent in a scrambled order, each with its levels permuted. So whatever a burst's gain
errors leak into other levels is spread evenly, and cannot pass for a node.

Only empty cells tell the noise from nodes, and runs that cover every cell would hide each other. So
the wide ladder leaves its top seventh unused, and makes room for that with longer steps above 1e13.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays
from oacfl.core.quantiser import CHUNK, Symbols

#: The ends of the wide ladder, and so of every range.
SMALLEST, LARGEST = 2.0**-64, 2.0**63
# The wide ladder's steps are longer from here on. The shortest vote has five of them, each just
# under a factor of 16, so the near ladder that follows still reaches down to the threshold.
_COARSE = 1e13
MOST_LEVELS = 8
_MANY = 32  # from so many nodes on, gain errors leave stray counts even without noise
# Where empty cells scatter by over half a count, a cell within four deviations proves nothing.
_BLURRED, _STRAY = 0.5, 4
_NEAR = (1 / 16, 8.0)  # the ends of the near ladder, in multiples of the present range
_SPANS = MOST_LEVELS - 1  # a ladder is this many times as long as a node's run at 8 levels
# The budget of an exchange's votes: this share of its streams' entries, or so many symbols.
_BUDGET_SHARE, _LEAST_BUDGET = 1 / 25, 192
_ONCE = 1 / 5  # a wide ladder is not needed in every round, so only this share of it counts


def clipping_threshold(
    values: NDArray[Any], levels: int, order: int = 6, peak: float | None = None
) -> float:
    """The range that suits `values` (M,): a multiple of (sum |u|^order / sum u^2)^(1/(order - 2)).

    With 7 levels that is 2.7 standard deviations of Gaussian entries, and never more than the
    peak. At order 6, clipping there shortens an update of any shape by less than 2.5 %. Order 4
    gives a lone outlier less say. More levels afford a wider range. A known `peak` saves a pass.

    >>> clipping_threshold(np.array([0.0, -3.0, 0.0, 3.0]), levels=7)
    3.0
    """
    peak, squares, powers = _moments(values, order, peak)
    if peak == 0:
        return 0.0
    factor = {4: 1.54, 6: 1.35}[order] * ((levels - 1) / 6) ** (1 / 6)
    return float(peak * min(1.0, factor * (powers / squares) ** (1 / (order - 2))))


def rms(values: NDArray[Any]) -> float:
    peak, squares, _ = _moments(values, 4, None)
    return peak * math.sqrt(squares / max(len(values), 1))


def _moments(values: NDArray[Any], order: int, peak: float | None) -> tuple[float, float, float]:
    """The peak, and the sums of the second and the `order`th power of the values over the peak."""
    peak = arrays.peak(values) if peak is None else peak
    if not peak:
        return 0.0, 0.0, 0.0
    # As large as the powers allow, since those of small entries are denormal, which is slow.
    scale = values.dtype.type(min(2.0**17 / peak, float(np.finfo(values.dtype).max)))
    first, higher = np.empty((2, min(len(values), CHUNK)), np.float32)
    squares = powers = 0.0
    for start in range(0, len(values), CHUNK):
        part = values[start : start + CHUNK]
        scaled = np.multiply(part, scale, out=first[: len(part)])
        root = np.square(scaled, out=higher[: len(part)])
        if order == 6:
            root *= scaled
        squares += float(scaled @ scaled)
        powers += float(root @ root)
    top = peak * float(scale)
    return peak, squares / top**2, powers / top**order


@dataclass(frozen=True)
class Tally:
    """What a vote says. A threshold is 0 below the ladder, and infinite above it or `LARGEST`.

    Attributes:
        largest: The highest threshold of any node; None if none stands out of the noise.
        median: The median threshold of the voters; None if part of the vote went unheard.
        noise: The mean square of the counts that no node can have sent.
        resolution: How many nodes it takes to stand out of that noise; under 1 if one is enough.
    """

    largest: float | None
    median: float | None
    noise: float
    resolution: float


@dataclass(frozen=True)
class Ladder:
    """Rungs from `low` to `high`, voted on in `length` symbols of `levels`."""

    low: float
    high: float
    length: int
    levels: int

    @classmethod
    def for_stream(
        cls, size: int, limit: float, levels: int, nodes: int, share: float = 1.0
    ) -> Ladder:
        """The near ladder around `limit`, or the wide one if that is 0.

        A small array gets a coarse ladder, or the vote would cost more than its entries. Many nodes
        leave more stray counts in the histograms, so they vote for longer. The ladder is cut to a
        `share` of that length, but not so far that noise would hide a node.
        """
        if limit:
            run = min(max(size, 4), 16 if levels == MOST_LEVELS else 8) * (
                2 if nodes > _MANY else 1
            )
            least, (low, high) = max(run // 2, 4), (end * limit for end in _NEAR)
        else:
            least, low, high = 48, SMALLEST, LARGEST
            run = min(12 * size, 256)
        run = max(int(run * share), least)
        return cls(low, high, -(-run * _SPANS // (levels - 1)), levels)

    @property
    def rungs(self) -> int:
        return (self.levels - 1) * self.length

    @property
    def is_wide(self) -> bool:
        return (self.low, self.high) == (SMALLEST, LARGEST)

    @property
    def _top(self) -> int:
        """The rung of `high`. The next one stands for all that is beyond."""
        return self.rungs - (self.rungs // _SPANS if self.is_wide else 1)

    def _place(self, threshold: float) -> float:
        """Where a threshold would lie if all rungs were used, in equal ratios."""
        return math.log(threshold / self.low) / math.log(self.high / self.low) * (self.rungs - 1)

    def _bend(self) -> tuple[list[int], list[int]]:
        """Some places and their rungs. Between them, one is linear in the other."""
        knee = [math.ceil(self._place(_COARSE))] if self.is_wide else []
        return [0, *knee, self.rungs - 1], [0, *knee, self._top]

    def vote(self, threshold: float) -> Symbols:
        """The symbols (length,) for a threshold."""
        rung = 0
        if threshold > LARGEST:
            # On the near ladder around LARGEST, this stands clear of it and leaves the top empty.
            threshold = 3 * LARGEST
        if threshold > self.high:
            rung = self._top + 1
        elif threshold > self.low:
            rung = math.ceil(np.interp(self._place(threshold), *self._bend()) - 1e-9)
        order, permutations = _scrambling(self.length, self.levels)
        return np.asarray(permutations[np.arange(self.length), (rung + order) // self.length])

    def tally(self, counts: NDArray[Any], voters: int, nodes: int) -> Tally:
        """Read the decoded votes.

        Args:
            counts: Shape (length, levels).
            voters: How many of the nodes have a threshold above zero.
            nodes: How many nodes sent. Under fading, a histogram may count fewer.
        """
        order, permutations = _scrambling(self.length, self.levels)
        plain = np.empty_like(counts)
        plain[order] = np.take_along_axis(counts, permutations, axis=1)
        largest, noise, resolution = self._largest(plain[::-1].T.ravel().astype(np.float64), nodes)
        return Tally(largest, self._median(plain, voters, nodes), noise, resolution)

    def _threshold(self, rung: int) -> float:
        if rung <= 0 or rung > self._top:
            return 0.0 if rung <= 0 else math.inf
        places, rungs = self._bend()
        place = float(np.interp(rung, rungs, places))
        threshold = float(self.low * (self.high / self.low) ** (place / (self.rungs - 1)))
        # A near ladder may reach past LARGEST, which it rounds up by at most a fifth.
        return threshold if threshold < 1.2 * LARGEST else math.inf

    def _largest(self, cells: NDArray[Any], nodes: int) -> tuple[float | None, float, float]:
        """A node on rung n adds one to cells n to n + length - 1. See `Tally` for the results."""
        width = self.rungs // _SPANS

        def means(values: NDArray[Any]) -> NDArray[Any]:
            sums = np.concatenate([[0], np.cumsum(values)])
            return np.asarray(sums[width:] - sums[:-width]) / width

        # Noise, the gain errors of many nodes and a clipping ADC all put counts into empty cells.
        # The emptiest stretch and the highest ones show how many.
        levels = means(cells)
        floor, quietest = float(levels.min()), int(levels.argmin())
        jumps = np.sort(abs(np.diff(cells[-3 * width :])))
        jumps = np.minimum(jumps, jumps[len(jumps) * 3 // 4])  # the few large ones are nodes
        spread = max(cells[quietest : quietest + width].std(), math.sqrt(np.mean(jumps**2) / 1.3))
        if self.levels < 4 and not self.is_wide:  # a node beyond the ladder leaves none empty
            floor = min(floor, 0.25 + 3 * spread + 0.012 * nodes * (nodes > _MANY))
        needed = max(0.55, 5.5 * spread / math.sqrt(width))
        excess = np.minimum(cells, math.ceil(floor) + round(2 * needed)) - floor
        occupied = np.flatnonzero(means(excess) > needed)
        if not len(occupied):
            return None, floor**2 + spread**2, needed
        first = occupied[-1]
        end = first + 1 + int(np.cumsum(excess[first : first + width] - needed / 1.1).argmax())
        if len(beyond := cells[end:]) >= width and (scatter := beyond.std()) > _BLURRED:
            # Stray counts right after a tall run pass for more of it, and the quietest stretch
            # understates them. Drop the cells that the empty ones beyond explain.
            stray = beyond.mean() + _STRAY * scatter
            clear = np.flatnonzero(cells[max(end - width, 0) : end] > stray)
            end = max(end - width, 0) + int(clear[-1]) + 1 if len(clear) else end
        noise = np.mean(cells[end:] ** 2) if len(cells) - end >= width else floor**2 + spread**2
        return self._threshold(end - self.length), float(noise), needed

    def _median(self, counts: NDArray[Any], voters: int, nodes: int) -> float | None:
        heard = counts.sum(axis=1, keepdims=True)
        if not (heard > 0).all():
            return None
        at_or_above = (np.cumsum(counts[:, :0:-1], axis=1) / heard)[::-1, ::-1].T.ravel()
        needed = ((voters + 1) // 2 - 0.5) / nodes
        # The step that fits the whole ladder best; one wrongly decoded rung cannot pull it far.
        fit = np.concatenate([[0], np.cumsum(at_or_above - needed)])
        return self._threshold(int(fit.argmax()))


def ladders_for(streams: Sequence[tuple[int, float]], levels: int, nodes: int) -> list[Ladder]:
    """The ladders of an exchange, from each stream's size and range, cut alike to the budget."""
    full = [Ladder.for_stream(*stream, levels, nodes) for stream in streams]
    budget = max(_BUDGET_SHARE * sum(size for size, _ in streams), _LEAST_BUDGET)
    wanted = sum(ladder.length * (_ONCE if ladder.is_wide else 1) for ladder in full)
    if wanted <= budget:
        return full
    return [Ladder.for_stream(*stream, levels, nodes, budget / wanted) for stream in streams]


@cache
def _scrambling(length: int, levels: int) -> tuple[NDArray[np.intp], Symbols]:
    """Which symbol of the vote is sent in each place (length,), and its levels (length, levels)."""
    # The raw stream, unlike a Generator's methods, is the same in every release of NumPy.
    draws = np.random.SFC64(0).random_raw((length, levels + 1))
    return draws[:, 0].argsort(), draws[:, 1:].argsort(axis=1).astype(np.uint8)
