"""Histograms from energies, with no knowledge of phases or channels."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, Values
from oacfl.core.histograms import check_alphabet
from oacfl.schemes.base import LINEAR, Detected, Scheme, one_digit, sum_or_mean

_MOST = 1 << 20  # a count at which any number of groups still adds up within int32


class NonCoherent(Scheme):
    """Level q puts all its energy on resource q of Q. With two levels this is FSK-MV.

    The mean energy on a resource is proportional to the number of nodes on it, so the rounded
    energies estimate the histogram. They are not scaled to add up to the number of senders: under
    Rayleigh fading that would inflate a lone node among ten by 84 %. Use `evaluate` for a mean.
    """

    name = "non-coherent"
    yields = "histogram"
    coherent = False

    def __init__(self, constellation: Constellation | None = None) -> None:
        super().__init__(one_digit(self.name, constellation))

    def modulate(self) -> ArrayLike:
        return math.sqrt(self.levels) * np.eye(self.levels)

    def energies(self, received: NDArray[Any]) -> NDArray[Any]:
        """Each level's energy, averaged over the antennas, in units of one node's: (M, Q)."""
        squares = received.real**2 + received.imag**2
        by_antenna = squares.reshape(len(received), -1, self.levels)
        return np.asarray(by_antenna.mean(axis=1) / self.levels)

    def detect(self, received: NDArray[Any], senders: int) -> Detected:
        counts = np.zeros((len(received), self.levels), np.int32)
        if not senders or not len(received):
            return counts
        energies = self.energies(received)
        rows, strongest = np.arange(len(counts)), energies.argmax(axis=1)
        if senders > 1:
            # The noise floor is the energy that the senders do not explain. That estimate is
            # erratic in a short burst, so it is capped by what the quietest levels allow.
            unexplained = energies.mean() - senders / self.levels
            floor = np.clip(unexplained, 0, self.levels * energies.min(axis=1).mean())
            counts[:] = np.clip(np.rint(energies - floor), 0, _MOST)
        # Rounding must not leave a row empty, nor turn the vote between two levels into a tie.
        undecided = counts[:, 0] == counts[:, 1] if self.levels == 2 else ~counts.any(axis=1)
        counts[rows, strongest] += undecided
        return counts

    def evaluate(
        self, function: Function, detected: Detected, alphabet: Values, senders: ArrayLike
    ) -> Values:
        if function.kind not in LINEAR:
            return function.evaluate(detected, alphabet)
        check_alphabet(detected, alphabet)
        # Measured from a pivot, the nodes on it add no variance. Updates crowd around zero.
        pivot = 0.0 if alphabet[0] < 0 < alphabet[-1] else (alphabet[0] + alphabet[-1]) / 2
        counts = np.asarray(senders)
        return sum_or_mean(function, detected @ (alphabet - pivot) + counts * pivot, counts)
