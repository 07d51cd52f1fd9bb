"""Arrays that are not rounded: each node uploads its values, and the server applies the function.

They are those that the user names, and new ones. A new array is not a small step from something
that the server knows, so a few levels or a sketch would lose most of it.
"""

from __future__ import annotations

import glob
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays, votes
from oacfl.codec.arrays import Arrays
from oacfl.codec.census import Answer, Census
from oacfl.codec.plan import Plan
from oacfl.codec.references import reference_of
from oacfl.codec.rules import SIGN_STEP
from oacfl.core.functions import Function, Values

_COLUMNS = 1 << 16  # entries that are evaluated at once


def as_patterns(exact: str | Iterable[str | int]) -> tuple[str, ...]:
    """Read the argument `exact`. Numbered arrays may be given by their numbers."""
    given = list(exact) if isinstance(exact, Iterable) and not isinstance(exact, str) else [exact]
    if not all(isinstance(one, str) or type(one) is int for one in given):
        raise TypeError(
            f"exact must be a list of array names or patterns, such as ['*.exp_avg_sq']; "
            f"got {exact!r}"
        )
    return tuple(map(str, given))


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def patterns_for(names: Collection[str], among: Collection[str]) -> list[str]:
    """A short value of `exact` that selects just `names`, for messages.

    >>> patterns_for(["a.v", "b.v", "c[0]"], ["a", "a.v", "b", "b.v", "c[0]"])
    ['*.v', 'c[[]0]']
    """
    others, found = set(among).difference(names), list[str]()
    for name in among:
        if name not in others and not matches(name, found):
            own = glob.escape(name)
            wide = (re.sub(r"^.*(?=[./])", "*", own), re.sub(r"(?<=[./]).*", "*", own, count=1))
            safe = (one for one in wide if not any(matches(other, [one]) for other in others))
            found.append(next(safe, own))
    return found


def read_uploads(plan: Plan, answer: Answer, sent: Arrays) -> dict[str, NDArray[Any]]:
    """What a node owes of the plan's uploads. Raises ValueError if it is missing or unusable."""
    asked, found = set(plan.uploads), {}
    for spec in (spec for spec in answer.header.layout if spec.name in asked):
        values = answer.uploads.get(spec.name)
        if values is None or values.shape != spec.shape or not arrays.is_real(values.dtype):
            raise ValueError(f"malformed payload: it lacks the values of {spec.name!r}")
        if not arrays.is_finite(arrays.difference(values, reference_of(spec, sent))):
            raise ValueError(f"array {spec.name!r} holds NaN or infinity")
        found[spec.name] = values
    return found


def missing_uploads(census: Census, uploads: Mapping[int, Arrays]) -> list[str]:
    """The exact arrays of which some holder's values have not come."""

    def has_come(node: int, name: str) -> bool:
        own = uploads.get(node, {})
        return name in own and own[name].shape == census.spec(name).shape

    return [n for n in census.exact if not all(has_come(node, n) for node in census.holders(n))]


def update_of(values: NDArray[Any], reference: NDArray[Any]) -> NDArray[np.float64]:
    """Flat, and in double precision, in which a difference of float32 values is not rounded."""
    is_float = reference.dtype.kind == "f"
    return arrays.difference(values, reference.astype(np.float64) if is_float else reference)


def evaluate(
    function: Function, updates: Sequence[NDArray[np.float64]], weights: Sequence[float]
) -> Values:
    """The function of each entry of the K nodes' flat updates. The means are weighted."""
    reduce, result = _reduction(function, updates, weights), np.empty(len(updates[0]))
    with np.errstate(all="ignore"):
        for start in range(0, len(result), _COLUMNS):
            part = slice(start, start + _COLUMNS)
            result[part] = reduce(np.stack([update[part] for update in updates]))
    return np.where(np.isfinite(result), result, 0)


def _reduction(
    function: Function, updates: Sequence[NDArray[np.float64]], weights: Sequence[float]
) -> Callable[[Values], Any]:
    """From values (K, M) to (M,), with what the range would be on the air."""
    if function.kind == "mean":
        return lambda values: np.average(values, 0, weights)
    if function.kind == "clipped-mean":
        limit = np.median([arrays.peak(update) for update in updates])
        return lambda values: np.average(values.clip(-limit, limit), 0, weights)
    if function.kind == "majority" and function.parameter is None:
        limit = np.median([votes.clipping_threshold(update, 7, 4) for update in updates])
        return lambda values: SIGN_STEP * limit * function.of_values(values)
    return function.of_values
