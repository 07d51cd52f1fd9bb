"""What a node tells the server about each array that it returned, in one byte."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays

# An array is uneven if this share of its entries is so many times smaller than its largest change,
# at 7 levels. Signed values pass through zero, so among them small ones are normal. The first
# step of a weight matrix that starts from zeros spans a factor of 3,000 on skewed data.
_UNEVEN_SHARE, _UNSIGNED_GAP, _VECTOR_GAP, _MATRIX_GAP = 0.2, 30, 1000, 10_000
_FEWEST = 4  # entries; fewer are in proportion by chance
_PROPORTIONAL = 0.9999  # the cosine between a running sum's change and the update


class Trait(IntEnum):
    """The bits of that byte."""

    #: Its update is not zero.
    CHANGED = 1
    NON_NEGATIVE = 2
    POSITIVE = 4
    #: Many of its entries are far smaller than a step of the range that the largest need.
    UNEVEN = 8
    #: The node has added the update to a running sum that it keeps.
    SUMMED = 16
    #: The node cannot tell whether it returned a model or an update, and the result depends on it.
    DOUBTFUL = 32
    #: Its threshold lies above the ladder. Noise can hide that in the vote itself.
    BEYOND = 64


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
    gap = _UNSIGNED_GAP if not signed else _VECTOR_GAP if values.ndim < 2 else _MATRIX_GAP
    swamped = np.count_nonzero((sizes > 0) & (sizes < peak / gap / max((levels - 1) / 6, 1)))
    return bool(swamped > _UNEVEN_SHARE * np.count_nonzero(sizes))


def is_summed(update: NDArray[Any], changes: Iterable[NDArray[Any]]) -> bool:
    """Whether one of these changes of the node's own arrays, each a `sample`, is in proportion."""
    if np.count_nonzero(own := arrays.sample(update)) < _FEWEST:
        return False
    with np.errstate(all="ignore"):
        return any((c @ own) ** 2 > _PROPORTIONAL**2 * (c @ c) * (own @ own) for c in changes)
