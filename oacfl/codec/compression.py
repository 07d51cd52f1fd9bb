"""The compression stage: one linear sketch for all nodes, so that it adds up in the air."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays
from oacfl.codec.layout import ArraySpec
from oacfl.codec.low_rank import LowRank
from oacfl.codec.rules import rule_for
from oacfl.core.checks import unknown
from oacfl.core.functions import Function

#: What the server sends down for one array, as float16 matrices.
Basis = tuple[NDArray[Any], ...]
#: A sketch: flat arrays by name, each of which gets a quantiser range of its own.
Parts = Mapping[str, NDArray[Any]]


class Compression(Protocol):
    """Updates are flat, and `shape` is that of the array."""

    @property
    def name(self) -> str:
        """What `as_compression` turns back into this."""

    def start(self, shape: tuple[int, ...], rng: np.random.Generator) -> Basis | None:
        """The first basis, or None if the array is better sent whole."""

    def sizes(self, basis: Basis) -> dict[str, int]:
        """The length of each part."""

    def sketch(self, update: NDArray[Any], shape: tuple[int, ...], basis: Basis) -> Parts: ...

    def rebuild(self, parts: Parts, shape: tuple[int, ...], basis: Basis) -> NDArray[Any]:
        """The part of the update that the sketch holds."""

    def advance(self, parts: Parts, basis: Basis, rng: np.random.Generator) -> Basis:
        """The next round's basis, given this round's aggregate."""

    def backlog(self, basis: Basis) -> float:
        """The most that a node may hold back, as a multiple of the norm of its update."""


_METHODS: dict[str, Callable[[str], Compression]] = {"low-rank": LowRank.parse}


def as_compression(name: str | None) -> Compression | None:
    """Read "low-rank:8"; None and "none" mean no compression."""
    if name is None or name == "none":
        return None
    if not isinstance(name, str):
        raise TypeError(f"compression must be a name such as 'low-rank:8'; got {name!r}")
    method, colon, parameter = (part.strip() for part in name.partition(":"))
    if method not in _METHODS:
        raise ValueError(unknown("compression", method, [*_METHODS, "none"]))
    return _METHODS[method](parameter if colon else "8")


def is_matrix(spec: ArraySpec) -> bool:
    """Whether an array is of the kind that may be sketched."""
    return len(spec.shape) > 1 and not arrays.is_buffer(spec.name, spec.dtype)


def check_sketchable(function: Function, is_statistic: bool = False) -> None:
    """Raise ValueError if `function` would lose its meaning on a sketch."""
    rule = rule_for(function)
    if is_statistic and not (rule.odd and not rule.keep_signs):
        raise ValueError(
            f"the statistic {function.name} cannot be had under compression: the histograms are "
            "those of sketch coordinates, each a mix of many parameters, so only mean, sum, median "
            "and trimmed-mean map back to parameters. Drop the statistic or the compression"
        )
    if not rule.odd:
        raise ValueError(
            f"the aggregator {function.name} would lose its meaning under compression: it would be "
            "taken over sketch coordinates, each a mix of many parameters with an arbitrary sign. "
            "Use mean, clipped-mean, sum, median, trimmed-mean or majority, or no compression"
        )
