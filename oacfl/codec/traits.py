"""What a node tells the server about each array that it returned, in one byte."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays

# An array is uneven if this share of its entries is so many times smaller than its largest change,
# at 7 levels. Signed values pass through zero, so among them small ones are normal.
_UNEVEN_SHARE, _UNSIGNED_GAP, _SIGNED_GAP = 0.2, 30, 1000
_PROPORTIONAL = 0.9999  # the cosine between a running sum's change and the update


class Trait(IntEnum):
    """The bits of that byte."""

    #: Its update is not zero.
    CHANGED = 1
    NON_NEGATIVE = 2
    POSITIVE = 4
    #: Many of its entries are far smaller than a step of the range that the largest need.
    UNEVEN = 8
    #: The node has added the update to a sum that it keeps.
    SUMMED = 16
    #: The node cannot tell whether it returned a model or an update, and the result depends on it.
    DOUBTFUL = 32


def signs(values: NDArray[Any]) -> int:
    if not values.size or values.flat[:16].min() < 0:  # which settles most arrays of weights
        return 0
    least = values.min()
    return Trait.NON_NEGATIVE * bool(least >= 0) | Trait.POSITIVE * bool(least > 0)


def is_uneven(
    values: NDArray[Any], sent: NDArray[Any] | None, peak: float, signed: bool, levels: int
) -> bool:
    """Whether rounding an update with this `peak` would swamp many of the array's own entries.

    An entry's size is that of its value, or of the `sent` one if that is larger. Zeros are exact.
    """
    sizes = abs(arrays.sample(values))
    if sent is not None and sent.shape == values.shape:
        sizes = np.maximum(sizes, abs(arrays.sample(sent)))
    gap = (_SIGNED_GAP if signed else _UNSIGNED_GAP) * max((levels - 1) / 6, 1)
    swamped = np.count_nonzero((sizes > 0) & (sizes < peak / gap))
    return bool(swamped > _UNEVEN_SHARE * np.count_nonzero(sizes))


def is_summed(update: NDArray[Any], kept: Iterable[tuple[NDArray[Any], NDArray[Any]]]) -> bool:
    """Whether a `kept` array, given before and after training, has moved in proportion."""
    own = arrays.sample(update)
    for before, after in kept:
        if before.size == after.size == update.size:
            with np.errstate(all="ignore"):
                change = arrays.sample(after) - arrays.sample(before)
                if abs(change @ own) > _PROPORTIONAL * np.sqrt((change @ change) * (own @ own)):
                    return True
    return False
