"""The generic constellation: one set of symbols for every symmetric function."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.bases import Basis, default_basis
from oacfl.core.categories import follows_from
from oacfl.core.checks import whole_number
from oacfl.core.functions import Function
from oacfl.core.histograms import Histograms

if TYPE_CHECKING:
    from oacfl.core.tree import SearchTree

_FEW = 64  # levels, up to which the matched filters are fastest as one matrix product
FILE_KIND = "constellation"
MAX_LEVELS = 256
MAX_NODES = 1_000_000


@dataclass(frozen=True, init=False)
class Constellation:
    """Q symbols in N complex dimensions whose sum over the nodes identifies their histogram.

    With a basis b of D digits and Q = N D, the symbols are the columns of::

        C = sqrt(N) (kron(I_N, b) - mu) / sigma,

    where mu = sum(b) / Q centres them and sigma makes their mean energy N. One and two digits have
    the optimal bases (1) and (1, i), whose minimum distance does not depend on the number of nodes.
    More digits save airtime but suit only a few nodes.

    Args:
        levels: Q, the number of values that a node can send.
        digits: D, the number of levels that share one complex dimension.
        nodes: For D >= 3, picks the built-in basis that was designed for this many nodes.
        basis: Your own basis; `from_basis` is the shorter way to give one.
        function: For a basis that was designed for one function of the values 0..Q-1, its name.
            Histograms on which that function agrees may then share a sum.

    >>> c = Constellation(levels=4, digits=2)
    >>> c.matrix.shape, round(c.min_distance(nodes=10), 2)
    ((2, 4), 2.31)
    >>> c.decode([c.matrix @ [3, 0, 6, 1]], nodes=10).tolist()
    [[3, 0, 6, 1]]
    """

    levels: int
    digits: int
    basis: Basis
    function: str | None

    def __init__(
        self,
        levels: int = 8,
        digits: int = 1,
        *,
        nodes: int | None = None,
        basis: ArrayLike | None = None,
        function: str | None = None,
    ) -> None:
        levels = whole_number("levels", levels, 2, MAX_LEVELS)
        digits = whole_number("digits", digits, 1)
        if levels % digits:
            raise ValueError(
                f"levels must be a multiple of digits; got levels={levels}, digits={digits}"
            )
        if nodes is not None:
            whole_number("nodes", nodes, 1, MAX_NODES)
        chosen = default_basis(levels // digits, digits, nodes) if basis is None else _parse(basis)
        if len(chosen) != digits:
            raise ValueError(f"basis must have digits={digits} entries; got {len(chosen)}")
        if function is not None:
            Function.named(function)
            if not any(chosen) or (len(set(chosen)) == 1 and levels == digits):
                raise ValueError("this basis gives every level the same symbol")
        elif len(set(chosen)) < digits or (0 in chosen and levels > digits):
            raise ValueError(
                "this basis cannot tell two histograms apart: it gives two levels the same "
                "symbol. Its entries must differ, and with several dimensions none may be zero"
            )
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "digits", digits)
        object.__setattr__(self, "basis", chosen)
        object.__setattr__(self, "function", function)
        if nodes is not None:
            self.check(nodes)

    @classmethod
    def from_basis(cls, basis: ArrayLike, dimensions: int = 1, *, nodes: int = 2) -> Constellation:
        """Build the constellation of `basis` in N = `dimensions`, checked for `nodes` nodes.

        A basis can serve a few nodes and fail for more, so `decode` and `min_distance` check it
        again for the number that they are given.
        """
        digits = len(_parse(basis))
        levels = whole_number("dimensions", dimensions, 1) * digits
        return cls(levels, digits, nodes=nodes, basis=basis)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Constellation:
        """The constellation that `oacfl design --out` saved."""
        return read_constellation(path)[0]

    @property
    def dimensions(self) -> int:
        """N, the complex values of one symbol."""
        return self.levels // self.digits

    @property
    def paired(self) -> bool:
        """Whether the last of them is real, so that two symbols share its channel use."""
        return False

    @property
    def uses(self) -> float:
        """The channel uses that one symbol takes."""
        return self.dimensions - 0.5 if self.paired else self.dimensions

    @cached_property
    def scaled_basis(self) -> NDArray[np.complex128]:
        """What a level adds to its own dimension, which is sqrt(N) b / sigma, of shape (D,)."""
        basis = np.array(self.basis) / max(map(abs, self.basis))
        mean = basis.sum() / self.levels
        variance = (self.dimensions - 1) * abs(mean) ** 2 + np.mean(abs(basis - mean) ** 2)
        scaled = np.asarray(basis * math.sqrt(self.dimensions / variance), np.complex128)
        scaled.flags.writeable = False
        return scaled

    @cached_property
    def matrix(self) -> NDArray[np.complex128]:
        """C, of shape (N, Q), whose column q is the symbol of level q."""
        spread = np.kron(np.eye(self.dimensions), self.scaled_basis)
        matrix = np.asarray(spread - self.scaled_basis.sum() / self.levels, np.complex128)
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def is_simplex(self) -> bool:
        """Whether the basis is a multiple of (1) or (1, +-i), so that decoding needs no search."""
        if self.digits != 2:
            return self.digits == 1
        first, second = self.scaled_basis
        return bool(abs(first**2 + second**2) < 1e-12)

    def check(self, nodes: int) -> None:
        """Raise ValueError unless the sums of `nodes` symbols can be told apart and decoded."""
        self.min_distance(nodes)

    def min_distance(self, nodes: int) -> float:
        """The least distance between the sums that two different histograms give.

        With a `function`, only histograms on which that function differs count.
        """
        nodes = whole_number("nodes", nodes, 1, MAX_NODES)
        if self.is_simplex:
            return math.sqrt(2) * float(abs(self.scaled_basis[0]))
        return self._tree(nodes).min_distance

    def check_serves(self, functions: Iterable[Function], nodes: int, alphabet: ArrayLike) -> None:
        """Raise ValueError if a constellation for one function cannot compute one of these."""
        for function in functions:
            if self.function and not follows_from(function, alphabet, self.function, nodes):
                raise ValueError(
                    f"this constellation was designed for {self.function} alone, from which "
                    f"{function.name} does not follow; use a generic constellation"
                )

    def decode(self, received: ArrayLike, nodes: int) -> Histograms:
        """Exact maximum-likelihood decoding in white Gaussian noise.

        Args:
            received: Shape (M, N), complex, scaled so that each node has unit gain.
            nodes: K, the number of nodes that sent.

        Returns:
            Shape (M, Q). Each row is the histogram t of K nodes that minimises `|r - C t|`.
        """
        nodes = whole_number("nodes", nodes, 0, MAX_NODES)
        samples = np.asarray(received)
        if samples.ndim != 2 or samples.shape[1] != self.dimensions:
            raise ValueError(
                f"received must have shape (M, {self.dimensions}); got {samples.shape}"
            )
        dtype = np.complex64 if samples.dtype == np.complex64 else np.complex128
        samples = np.ascontiguousarray(samples, dtype)
        if self.is_simplex and nodes:
            return self._project(samples, nodes)
        if not np.isfinite(samples).all():
            raise ValueError("received holds NaN or infinity")
        if nodes == 0:
            return np.zeros((len(samples), self.levels), np.int32)
        return self._tree(nodes).nearest(samples)

    def outputs(self, received: NDArray[Any]) -> NDArray[Any]:
        """Where `is_simplex`: each level's matched filter (M, Q), which gives its count - K / Q."""
        if self.levels > _FEW:
            return self._filter(received)
        parts = np.ascontiguousarray(received).view(received.real.dtype)
        with np.errstate(all="ignore"):
            return np.asarray(parts @ self._filters.astype(parts.dtype))

    @cached_property
    def _filters(self) -> NDArray[np.float64]:
        """`_filter` as a matrix on I and Q, of shape (2 N, Q)."""
        return self._filter(np.eye(2 * self.dimensions).view(complex))

    def _filter(self, received: NDArray[Any]) -> NDArray[Any]:
        filters = (1 / self.scaled_basis).astype(received.dtype)
        outputs = (received[:, :, None] * filters).real.reshape(len(received), self.levels)
        return np.asarray(outputs - outputs.mean(axis=1, keepdims=True))

    def _project(self, samples: NDArray[Any], nodes: int) -> Histograms:
        from oacfl.core.projection import project

        return project(samples, self.scaled_basis, nodes)

    def _tree(self, nodes: int) -> SearchTree:
        from oacfl.core.tree import search_tree  # loads SciPy

        return search_tree(tuple(map(tuple, self.matrix.T.tolist())), self.function, nodes)


def read_constellation(path: str | os.PathLike[str]) -> tuple[Constellation, dict[str, Any]]:
    """A saved constellation, checked for the nodes that it was made for, and the whole file."""
    from oacfl import stored

    fields = ("nodes", "dimensions", "basis")
    document = stored.load(Path(path), FILE_KIND, "oacfl design --out", fields)
    pairs, function = document["basis"], document.get("function")
    try:
        basis = [complex(re, im) for re, im in pairs]
    except (TypeError, ValueError, OverflowError):
        basis = []
    try:
        if not basis:
            raise ValueError("basis must be a list of [re, im] pairs of numbers")
        if not isinstance(function, str | None):
            raise ValueError(f"function must be a name or null; got {function!r}")
        nodes = whole_number("nodes", document["nodes"], 1, MAX_NODES)
        levels = whole_number("dimensions", document["dimensions"], 1) * len(basis)
        constellation = Constellation(
            levels, len(basis), nodes=nodes, basis=basis, function=function
        )
    except ValueError as cause:
        raise ValueError(f"{path}: {cause}") from None
    return constellation, document


def _parse(basis: ArrayLike) -> Basis:
    try:
        entries = np.asarray(basis, np.complex128)
    except (TypeError, ValueError):
        raise ValueError(f"basis must be a list of complex numbers; got {basis!r}") from None
    if entries.ndim != 1 or entries.size == 0 or not np.isfinite(entries).all():
        raise ValueError(f"basis must be a flat, non-empty list of finite numbers; got {basis!r}")
    return tuple(entries.tolist())
