"""What every scheme has in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, Values, as_function
from oacfl.core.simplex import SimplexConstellation

#: Histograms (M, Q) of int32, or floats (M,); see `Scheme.yields`.
Detected = NDArray[Any]

LINEAR = ("mean", "clipped-mean", "sum")


class Scheme(ABC):
    """A way of turning levels into signals, and the sum of those signals into a result.

    A subclass sets `name` and `yields`, and writes `modulate` and `detect`. The simulated channel
    adds the gains, the noise and the airtime count, which are the same for every scheme.

    Args:
        constellation: Gives the number of levels; by default `Constellation()`.

    Attributes:
        name: For messages and reports.
        yields: What `detect` returns for M symbols. "histogram": int32 (M, Q), the senders on each
            level. "sum": floats (M,), the sum of the senders' level indices. "sign": floats (M,),
            1 if more senders are above the middle level than below, -1 if fewer, and 0 for a tie.
        coherent: Whether the nodes invert their channels, so that their signals add in phase.
        paired: Whether the signal's last value is real, and two symbols share its channel use.
        exact: Whether the results are whole numbers, so that wrong ones can be counted.
        crest: If set, the quantiser's range is this multiple of the strongest node's RMS value.
        constellation: What the clients are told; they use only its number of levels.
    """

    name: str
    yields: Literal["histogram", "sum", "sign"]
    coherent: bool = True
    paired: bool = False
    exact: bool = True
    crest: float | None = None

    def __init__(self, constellation: Constellation | None = None) -> None:
        if isinstance(constellation, SimplexConstellation):  # it comes from another scheme
            constellation = Constellation(constellation.levels)
        self.constellation = constellation or Constellation()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(levels={self.levels})"

    @abstractmethod
    def modulate(self) -> ArrayLike:
        """The signal of each level, shape (Q, N), or (Q,) for one value a level.

        Its mean power over the levels may be at most 1 for each channel use.
        """

    @abstractmethod
    def detect(self, received: NDArray[Any], senders: int) -> Detected:
        """Estimate what `yields` names from `received` (M, N), in which `senders` nodes sent.

        A paired scheme finds its own quadrature in the real part. A scheme that is not coherent
        gets the samples of its A antennas side by side, shape (M, A N).
        """

    @property
    def levels(self) -> int:
        """Q, the number of levels that the clients quantise to."""
        return self.constellation.levels

    @property
    def uses(self) -> float:
        """The channel uses that one symbol takes."""
        width: int = self.signals.shape[1]
        return width - 0.5 if self.paired else width

    @cached_property
    def signals(self) -> NDArray[np.complex128]:
        """The result of `modulate`, checked, shape (Q, N)."""
        table = np.array(self.modulate(), np.complex128, order="C")
        table = table[:, None] if table.ndim == 1 else table
        if table.ndim != 2 or len(table) != self.levels or not table.size:
            raise ValueError(
                f"the scheme {self.name} must give a signal for each of its {self.levels} levels, "
                f"shape ({self.levels}, N); got {table.shape}"
            )
        if self.paired and (table[:, -1].imag.any() or not self.coherent):
            raise ValueError(
                f"the scheme {self.name} is paired, so it must be coherent and end each level's "
                "signal with one real number"
            )
        # With a crest factor the outer levels are rare, and the range sets the power.
        energy = np.sum(abs(table) ** 2) / self.levels / (self.crest or 1) ** 2
        power = energy / (table.shape[1] - self.paired / 2)
        if not power <= 1 + 1e-6:
            raise ValueError(
                f"the scheme {self.name} sends with a mean power of {power:.3g} for each channel "
                "use, and every scheme is limited to 1; scale its signals down"
            )
        return table

    @cached_property
    def for_votes(self) -> Scheme:
        """The scheme that carries the range votes, which lie on the outermost levels."""
        return _Antipodal(self) if self.yields == "sum" and self.coherent else self

    def check(self, function: str | Function) -> None:
        """Raise ValueError, with the reason, if this scheme cannot compute `function`."""
        function = as_function(function)
        possible = {"sum": LINEAR, "sign": ("majority",)}.get(self.yields)
        if possible and function.kind not in possible:
            heard = "sum" if self.yields == "sum" else "sign of the sum"
            raise ValueError(
                f"the scheme {self.name} can compute only the {', '.join(possible)}, because its "
                f"receiver learns nothing but the {heard}; got {function.name}. The schemes "
                "generic, simplex and non-coherent compute every function"
            )

    def evaluate(
        self, function: Function, detected: Detected, alphabet: Values, senders: ArrayLike
    ) -> Values:
        """The values (M,) of `function`, where level q stands for `alphabet[q]`.

        `senders` is the number of nodes that sent: one for all symbols, or shape (M,).
        """
        if self.yields == "histogram":
            return function.evaluate(detected, alphabet)
        self.check(function)
        if np.ndim(detected) != 1 or np.shape(alphabet) != (self.levels,):
            raise ValueError(
                f"the scheme {self.name} needs one {self.yields} for each symbol, shape (M,), and "
                f"an alphabet of its {self.levels} levels; got shapes {np.shape(detected)} and "
                f"{np.shape(alphabet)}"
            )
        if self.yields == "sign":
            if not alphabet[0] < 0 < alphabet[-1]:
                raise ValueError(f"the scheme {self.name} needs values on both sides of zero")
            return np.asarray(detected * (function.parameter or 1.0), np.float64)
        step = (alphabet[-1] - alphabet[0]) / (len(alphabet) - 1)
        if abs(np.diff(alphabet) - step).max() > 1e-6 * abs(step):
            raise ValueError(f"the scheme {self.name} needs evenly spaced values")
        counts = np.asarray(senders)
        # Counting from the middle level keeps a sum of zeros at exactly zero.
        middle = int(abs(alphabet).argmin())
        total = (detected - counts * middle) * step + counts * alphabet[middle]
        return sum_or_mean(function, total, counts)


def sum_or_mean(function: Function, total: Values, senders: NDArray[Any]) -> Values:
    """A linear function's values, given the sums. The mean of no senders is NaN."""
    if function.kind == "sum":
        return total
    return np.asarray(total / np.where(senders > 0, senders, np.nan))


def one_digit(name: str, constellation: Constellation | None) -> Constellation | None:
    """Refuse a constellation with digits, which mean nothing outside the generic scheme."""
    if constellation is not None and constellation.digits != 1:
        raise ValueError(
            f"digits belong to the scheme generic, and {name} has none; "
            f"got digits={constellation.digits}"
        )
    return constellation


class _Antipodal(Scheme):
    """The lowest and the highest level as opposite signals of unit power, in a scheme's airtime."""

    yields = "sum"

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme.constellation)
        self.name, self.paired = scheme.name, scheme.paired
        self._highest = np.ones(scheme.signals.shape[1])
        self._highest[-1] = math.sqrt(0.5) if scheme.paired else 1.0

    def modulate(self) -> ArrayLike:
        return np.outer(np.linspace(-1, 1, self.levels), self._highest)

    def detect(self, received: NDArray[Any], senders: int) -> Detected:
        balance = np.einsum("mn,n", received.real, self._highest) / (self._highest**2).sum()
        highest = (balance + senders) / 2
        return np.asarray(np.clip(np.rint(highest), 0, senders) * (self.levels - 1))
