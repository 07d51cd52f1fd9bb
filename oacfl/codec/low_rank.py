"""A two-sided low-rank sketch whose bases follow the aggregate from round to round.

An update is folded into a matrix M of m rows and n <= m columns. With orthonormal U and V from the
server, a node sends A = U^T M and B = (M - U A) V. The server rebuilds U A + B V^T, which lacks
only what lies outside both bases, and turns the bases towards the aggregate.

Rank r allows r (m + n) symbols. A column of U costs n of them and one of V costs m, so a tall
matrix trades a quarter of V for up to 4 r columns of U.

U starts empty and is always a combination of earlier B's. So a row that no node has ever changed,
as in an embedding, stays exactly as it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import whole_number

Matrix = NDArray[Any]
_OVERHEAD = 128  # symbols that the second range vote may cost
_MOST_RANK = 4096
_DELIVERED = 0.7  # of what V has covered; with less, it stays on the strongest directions


@dataclass(frozen=True)
class LowRank:
    rank: int

    @classmethod
    def parse(cls, text: str) -> LowRank:
        rank = int(text) if text.isascii() and text.isdigit() and len(text) < 10 else text
        return cls(whole_number("the rank of low-rank", rank, 1, _MOST_RANK))

    @property
    def name(self) -> str:
        return f"low-rank:{self.rank}"

    def start(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Matrix, ...] | None:
        if len(shape) < 2 or self.rank > highest_rank(shape):
            return None
        rows, columns = sides(shape)
        right = np.linalg.qr(rng.standard_normal((columns, self.rank)))[0]
        return np.zeros((rows, 0), np.float16), right.astype(np.float16)

    def sizes(self, basis: tuple[Matrix, ...]) -> dict[str, int]:
        left, right = basis
        sizes = {"A": left.shape[1] * len(right), "B": len(left) * right.shape[1]}
        return {part: size for part, size in sizes.items() if size}

    def sketch(
        self, update: Matrix, shape: tuple[int, ...], basis: tuple[Matrix, ...]
    ) -> dict[str, Matrix]:
        left, right = (matrix.astype(update.dtype) for matrix in basis)
        matrix = _upright(update, shape)
        a = left.T @ matrix
        return {"A": a.ravel(), "B": (matrix @ right - left @ (a @ right)).ravel()}

    def rebuild(
        self, parts: Mapping[str, Matrix], shape: tuple[int, ...], basis: tuple[Matrix, ...]
    ) -> Matrix:
        left, right, a, b = _factors(parts, basis)
        long, short = np.hstack([left, b]), np.vstack([a, right.T])
        rows, columns = _fold(shape)
        return np.asarray(long @ short if rows >= columns else short.T @ long.T).ravel()

    def advance(
        self, parts: Mapping[str, Matrix], basis: tuple[Matrix, ...], rng: np.random.Generator
    ) -> tuple[Matrix, ...]:
        left, right, a, b = _factors({k: v.astype(np.float64) for k, v in parts.items()}, basis)
        rows, columns = len(left), len(right)
        # The aggregate is long @ short, so its left singular vectors are those of long @ factor.
        peak = _peak(b)
        long, short = np.hstack([left, b / peak]), np.vstack([a, right.T * peak])
        short /= _peak(short)
        gram = short @ short.T  # may be singular, hence the ridge
        factor = np.linalg.cholesky(gram + 1e-13 * np.trace(gram) * np.eye(len(gram)))
        new_left = _principal_columns(long, factor, self._widest(rows, columns))
        width = min((self.rank * (rows + columns) - new_left.shape[1] * columns) // rows, self.rank)
        if a.any():
            # What V has just covered is mostly delivered, so it moves on to what is held back.
            held = a - (_DELIVERED * (a @ right)) @ right.T
            new_right = _principal_columns(held.T, np.eye(len(a)) / _peak(a), width)
        else:  # if nothing was heard, look elsewhere
            new_right = right[:, : width if b.any() else 0]
        if missing := width - new_right.shape[1]:
            noise = rng.standard_normal((columns, missing))
            new_right = np.linalg.qr(np.hstack([new_right, noise]))[0]
        return _mixed(new_left, rng).astype(np.float16), _mixed(new_right, rng).astype(np.float16)

    def _widest(self, rows: int, columns: int) -> int:
        """The most columns that U may have."""
        spare = self.rank // 4 * rows // columns if rows >= 2 * columns else 0
        return max(self.rank, min(self.rank + spare, 4 * self.rank, columns // 2))

    def backlog(self, basis: tuple[Matrix, ...]) -> float:
        """The rounds that a direction has waited on average, if the bases visit them in turn.

        A residual of more updates than that lets long local steps overshoot.
        """
        return max(2.0, len(basis[1]) / self.rank / 2)


def sides(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows m and the columns n <= m of the matrix that an array is folded into."""
    columns, rows = sorted(_fold(shape))
    return rows, columns


def highest_rank(shape: tuple[int, ...]) -> int:
    """Up to this rank, a sketch saves at least a quarter of an array's symbols.

    >>> highest_rank((64, 784)), highest_rank((10, 64)), highest_rank((8, 8))
    (44, 4, 0)
    """
    rows, columns = sides(shape)
    saving = max(0.75 * rows * columns - _OVERHEAD, 0)
    return min(int(saving // max(rows + columns, 1)), _MOST_RANK)


def _fold(shape: tuple[int, ...]) -> tuple[int, int]:
    """Split the axes where that gives the squarest matrix, which suits any layout of a kernel.

    >>> _fold((64, 32, 3, 3)), _fold((3, 3, 32, 64))
    ((64, 288), (288, 64))
    """
    splits = [(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]
    return min(splits, key=sum)


def _upright(update: Matrix, shape: tuple[int, ...]) -> Matrix:
    rows, columns = _fold(shape)
    matrix = update.reshape(rows, columns)
    return matrix if rows >= columns else matrix.T


def _factors(parts: Mapping[str, Matrix], basis: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
    b = parts["B"].reshape(len(basis[0]), -1)
    left, right = (matrix.astype(b.dtype) for matrix in basis)
    return left, right, parts.get("A", b[:0]).reshape(left.shape[1], len(right)), b


def _mixed(basis: Matrix, rng: np.random.Generator) -> Matrix:
    """A random basis of the same space, in which no coordinate is much larger than the others.

    They share one quantiser range, which the strongest direction alone would otherwise set.
    """
    if not (width := basis.shape[1]):
        return basis
    return np.asarray(basis @ np.linalg.qr(rng.standard_normal((width, width)))[0])


def _peak(matrix: Matrix) -> float:
    return float(abs(matrix).max(initial=0)) or 1.0


def _principal_columns(matrix: Matrix, factor: Matrix, most: int) -> Matrix:
    """The strongest left singular vectors of matrix @ factor, as combinations of its columns.

    LAPACK's would take longer, and have rounding errors in the rows that are zero.
    """
    energies, directions = np.linalg.eigh(factor.T @ (matrix.T @ matrix) @ factor)
    strong = np.flatnonzero(energies > 1e-10 * max(energies[-1], 1e-30))[::-1][:most]
    return np.asarray(matrix @ (factor @ directions[:, strong] / np.sqrt(energies[strong])))
