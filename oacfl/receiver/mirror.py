"""Whether soft counts lie below zero more often than honest nodes explain.

A soft count is a level's filter output, plus the share of the senders that centring took from it.
From honest nodes it is a whole number, 0 or more, plus an error that is as likely up as down. So no
band just below zero, or just below any deeper pivot, holds more of them than its mirror image just
above. Loud nodes move the empty levels down, which breaks that, and the test needs no estimate of
the noise. The simplex has no spare dimension to take one from.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

# The bands, as (the pivot's depth, the width), in counts.
_AT_ZERO = [(0.0, 0.125), (0.0, 0.25), (0.0, 0.5), (0.0, 1.0)]
_DEEPER = [(2.0**k, width * 2.0**k) for k in range(-2, 20) for width in (1, 2)]
#: The standard deviations by which a band must exceed its image: for a hint, a doubt and an alarm.
HINT, DOUBT, ALARM = 2.0, 4.0, 7.0
_RISK = 3e-3  # at most, that honest bursts fail Student's test in a band; it costs only a roll call
# A very loud node's own errors smear the counts as noise would, and pass the test. So this share of
# them below -1 is a doubt too, which noise alone can reach at -4 dB and below.
_SUNK = 0.02


def mirror_counts(soft: NDArray[Any], parts: NDArray[np.intp] | None = None) -> NDArray[np.int64]:
    """How many of `soft` (M, Q) lie in each band and in its image, shape (2, P, bands).

    `parts` (M,) says in which of P parts each row counts, and then only the bands at zero are
    taken. By default all rows are in one part.

    >>> mirror_counts(np.array([[-0.2, 0.1, -0.4, 3.0]]))[:, 0, :4].tolist()
    [[0, 1, 2, 2], [1, 1, 1, 1]]
    """
    edges, places = _edges(with_deeper=parts is None)
    cells, size, count = np.searchsorted(edges, soft), len(edges) + 1, 1
    if parts is not None:
        cells, count = cells + parts[:, None] * size, int(parts.max()) + 1
    up_to = np.bincount(cells.ravel(), minlength=count * size).reshape(count, size).cumsum(axis=1)
    low, pivot, high = (up_to[:, own] for own in places)
    return np.stack([pivot - low, high - pivot])


@cache
def _edges(with_deeper: bool) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """All the edges, and for each band the places (3, bands) of its foot, pivot and image's top."""
    depths, widths = np.array(_AT_ZERO + _DEEPER * with_deeper).T
    edges, places = np.unique([-depths - widths, -depths, widths - depths], return_inverse=True)
    return edges, places.reshape(3, -1)


def excess(counts: NDArray[Any]) -> float:
    """The sign test's deviations in the band that exceeds its image most, for counts (2, ...)."""
    below, above = counts
    return float(((below - above) / np.sqrt(np.maximum(below + above, 1))).max())


@dataclass
class Pool:
    """Soft counts of several blocks, raised by all that their bursts' gain errors may explain.

    Attributes:
        counts: Each block's `mirror_counts`.
        sunk: Where no spare dimension shows the noise, each block's share of them below -1.
    """

    counts: list[NDArray[np.int64]] = field(default_factory=list)
    sunk: list[float] = field(default_factory=list)

    @property
    def is_doubtful(self) -> bool:
        if self.sunk and np.mean(self.sunk) > _SUNK:
            return True
        return bool(self.counts) and excess(np.sum(self.counts, axis=0)) > DOUBT


@dataclass
class Evidence:
    """What the bursts of one group add up to. An excess too slight for one burst shows in many.

    Attributes:
        bursts: For each burst, the `mirror_counts` at zero of soft counts as they are, shape
            (2, B, bands). Its gain errors then tilt the test, but as often up as down.
    """

    votes: Pool = field(default_factory=Pool)
    entries: Pool = field(default_factory=Pool)
    bursts: list[NDArray[np.int64]] = field(default_factory=list)

    def add_bursts(self, softs: Iterable[NDArray[Any]], bursts: NDArray[np.intp]) -> None:
        """`softs` are ways of counting the same rows, and each gets bands of its own."""
        parts = np.unique(bursts, return_inverse=True)[1]
        counts = [mirror_counts(soft, parts) for soft in softs]
        self.bursts.append(np.concatenate(counts, axis=-1))

    @property
    def doubts_entries(self) -> bool:
        if self.entries.is_doubtful:
            return True
        below, above = np.concatenate(self.bursts, axis=1) if self.bursts else np.empty((2, 0))
        if (count := len(below)) < 3:
            return False
        variance = np.maximum((below - above).var(axis=0, ddof=1), (below + above).mean(axis=0))
        needed = -stdtrit(count - 1, _RISK) * np.sqrt(variance) / math.sqrt(count)
        return bool(((below - above).mean(axis=0) > needed).any())
