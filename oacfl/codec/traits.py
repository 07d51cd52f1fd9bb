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
# Or else some entries are so many times smaller, and a gap of this factor sets them apart. Those of
# a smooth distribution leave a gap of f above their k smallest with a chance of f^-k.
_SMALL_GROUP, _GROUP_GAP, _UNSIGNED_CHANCE, _SIGNED_CHANCE = 10, 4, 1e-2, 1e-6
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
    #: It is sketched, and has nothing to do with the array that is subtracted from it.
    REPLACED = 128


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
    sizes, coarse = sizes[sizes > 0], peak / max((levels - 1) / 6, 1)
    if np.count_nonzero(sizes < coarse / gap) > _UNEVEN_SHARE * len(sizes):
        return True
    is_from_scratch = 2 * peak > sizes.max(initial=0)  # as statistics are, and trained weights not
    return is_from_scratch and _has_small_group(np.sort(sizes), coarse / _SMALL_GROUP, signed)


def _has_small_group(sizes: NDArray[np.float64], small: float, signed: bool) -> bool:
    """Whether a twentieth or more of the ascending `sizes` are `small`, and apart from the rest."""
    below, ratios = np.arange(1, len(sizes)), sizes[:-1] / sizes[1:]
    # A bias has a few large entries, those of a client's own classes, and many small ones.
    most, chance = (1 - _UNEVEN_SHARE, _SIGNED_CHANCE) if signed else (1, _UNSIGNED_CHANCE)
    splits = (sizes[:-1] < small) & (ratios < 1 / _GROUP_GAP)
    splits &= (20 * below >= len(sizes)) & (below <= most * len(sizes))
    return bool((ratios[splits] ** below[splits] < chance).any())


def is_summed(update: NDArray[Any], changes: Iterable[NDArray[Any]]) -> bool:
    """Whether one of these changes of the node's own arrays, each a `sample`, is in proportion."""
    if np.count_nonzero(own := arrays.sample(update)) < _FEWEST:
        return False
    with np.errstate(all="ignore"):
        return any((c @ own) ** 2 > _PROPORTIONAL**2 * (c @ c) * (own @ own) for c in changes)
