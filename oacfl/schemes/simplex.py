"""Histograms in the least airtime that a coherent sum allows."""

from typing import Any

from numpy.typing import ArrayLike, NDArray

from oacfl.core.constellation import Constellation
from oacfl.core.simplex import SimplexConstellation
from oacfl.schemes.base import Detected, Scheme, one_digit


class Simplex(Scheme):
    """Q levels in (Q - 1) / 2 channel uses; see `SimplexConstellation`.

    Two levels are BPSK, of which the receiver keeps the count, and three are 3-PSK.
    """

    name = "simplex"
    yields = "histogram"

    def __init__(self, constellation: Constellation | None = None) -> None:
        super().__init__(one_digit(self.name, constellation))
        self.constellation = SimplexConstellation(self.levels)
        self.paired = self.constellation.paired

    def modulate(self) -> ArrayLike:
        return self.constellation.matrix.T

    def detect(self, received: NDArray[Any], senders: int) -> Detected:
        return self.constellation.decode(received, senders)
