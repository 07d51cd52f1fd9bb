"""Values that are sent as they are: each is a member of an alphabet, and its place is its level."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.constellation import MAX_LEVELS
from oacfl.core.functions import Values
from oacfl.core.quantiser import Symbols


def as_alphabet(alphabet: Iterable[float]) -> Values:
    """The members in ascending order."""
    if not isinstance(alphabet, Iterable):
        raise TypeError(f"alphabet must list the values, as range(8) does; got {alphabet!r}")
    given = list(islice(alphabet, MAX_LEVELS + 1))
    try:
        members = np.sort(np.array(given, np.float64))
    except ValueError:
        raise ValueError(
            f"alphabet must be a flat list of numbers; got {given[:3]}. Number other labels"
        ) from None
    if members.ndim != 1 or not 2 <= len(members) <= MAX_LEVELS:
        raise ValueError(f"alphabet must be a flat list of 2 to {MAX_LEVELS} values")
    if not np.isfinite(members).all() or not np.diff(members).all():
        raise ValueError(f"alphabet must hold finite values, each once; got {members.tolist()}")
    return members


def places(values: NDArray[Any], members: Values) -> tuple[Symbols, NDArray[np.bool_]]:
    """Each value's nearest member, and whether it is another value.

    That allows for the rounding of the values' type, or of 0.1 * 3.

    >>> places(np.float32([0.3, 0.1, 0.25]), np.array([0.1, 0.1 * 3]))
    (array([1, 0, 1], dtype=uint8), array([False, False,  True]))
    """
    nearest = np.searchsorted((members[1:] + members[:-1]) / 2, values)
    slack = np.minimum(1e-6 * abs(members).max(), 1e-3 * np.diff(members).min())
    is_near = abs(members[nearest] - values) <= slack
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = members.astype(values.dtype)
        if np.isfinite(rounded).all() and np.diff(rounded).all():
            is_near |= rounded[nearest] == values
    return nearest.astype(np.uint8), ~is_near
