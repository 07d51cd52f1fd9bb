"""The simplex: the Q - 1 degrees of freedom of a histogram in Q - 1 real dimensions."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.constellation import Constellation


class SimplexConstellation(Constellation):
    """Q symbols of equal energy on the corners of a regular simplex.

    Level q sends exp(2 pi i q k / Q) in the channel uses k = 1 .. (Q - 1) // 2, so the sum is half
    of the histogram's Fourier transform, and the number of nodes gives the rest. An even Q adds the
    real number -(-1)^q / sqrt(2). Two symbols share that channel use, one on I and one on Q.

    >>> c = SimplexConstellation(levels=7)
    >>> c.uses, c.decode([c.matrix @ [3, 0, 6, 0, 0, 0, 1]], nodes=10).tolist()
    (3, [[3, 0, 6, 0, 0, 0, 1]])
    """

    def __init__(self, levels: int = 8) -> None:
        super().__init__(levels)

    def __repr__(self) -> str:
        return f"SimplexConstellation(levels={self.levels})"

    @property
    def dimensions(self) -> int:
        return self.levels // 2

    @property
    def paired(self) -> bool:
        return self.levels % 2 == 0

    @cached_property
    def scaled_basis(self) -> NDArray[np.complex128]:
        """What a level adds along its own corner's direction, of shape (1,)."""
        return np.array([math.sqrt(self.levels / 2)], np.complex128)

    @cached_property
    def matrix(self) -> NDArray[np.complex128]:
        turns = np.outer(np.arange(1, self.dimensions + 1), np.arange(self.levels)) % self.levels
        matrix = np.exp(2j * np.pi * turns / self.levels)
        if self.paired:
            matrix[-1] = -matrix[-1].real * math.sqrt(0.5)
        matrix.flags.writeable = False
        return np.asarray(matrix, np.complex128)

    @cached_property
    def phase_leverage(self) -> float:
        """The most that a quadrature error of one node's gain moves the gap between two counts.

        An in-phase error moves it by its own size.
        """
        turned = np.einsum("nq,n", self.matrix.conj(), self.matrix[:, 0]).imag
        return float(np.ptp(turned) + self.paired) * 2 / self.levels

    def _filter(self, received: NDArray[Any]) -> NDArray[Any]:
        spectrum = np.zeros((len(received), self.dimensions + 1), received.dtype)
        with np.errstate(all="ignore"):
            np.conjugate(received, out=spectrum[:, 1:])
            if self.paired:
                spectrum[:, -1] = received[:, -1].real * -math.sqrt(2)
            return np.asarray(np.fft.irfft(spectrum, self.levels), received.real.dtype)

    def _project(self, samples: NDArray[Any], nodes: int) -> NDArray[np.int32]:
        from oacfl.core.projection import SINGLE, project

        samples = samples.astype(np.complex128) if nodes > SINGLE else samples
        return project(self.outputs(samples).astype(samples.dtype), np.ones(1, complex), nodes)
