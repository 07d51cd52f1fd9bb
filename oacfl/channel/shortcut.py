"""The simulated air for the default constellation, which draws only the noise that is looked at.

With one digit, the decoder reads only the matched filter's real output: each level's count less
K / Q, plus the push of the gain errors, plus noise. It returns the true histogram whenever no two
levels' deviations differ by 1 or more. The pushes differ by at most m = sum |Re g - 1|, and the
noise by at most sqrt(2) times its norm over the row. So only the rows whose noise is longer than
(1 - m) / sqrt(2) need decoding. Which rows those are, and their noise, is drawn exactly from the
chi-squared law. If anyone asks for the samples later, the other rows get noise below that length.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block, count_senders
from oacfl.core.quantiser import Symbols

if TYPE_CHECKING:
    from oacfl.channel.unpacking import PackedSymbols

LEVELS = 8
MAX_NODES = 255  # a true count takes one byte
_RARE = 0.02  # the share of long rows from which a burst is quicker to decode whole

Outputs = NDArray[np.float32]


class Shortcut:
    """One block's air. The methods agree with each other, in whatever order they are called.

    Args:
        symbols: M of each of K nodes.
        gains: Shape (B, K), zero for a silent node.
        basis: The constellation's scaled basis, a single number.
        deviation: Of the noise in I and in Q.

    Attributes:
        length: The number of symbols, M.
    """

    def __init__(
        self,
        symbols: PackedSymbols,
        gains: NDArray[np.complex128],
        burst_length: int,
        basis: complex,
        deviation: float,
        rng: np.random.Generator,
    ) -> None:
        self._symbols, self._gains, self._burst_length = symbols, gains, burst_length
        self._basis, self._deviation, self._rng = basis, deviation / abs(basis), rng
        self._along, self._active = gains.real.copy(), gains != 0
        self._senders, self.length = count_senders(self._active), symbols.length
        # The noise is fixed in one of two ways. One is the generators' state, for all rows.
        self._state: NDArray[np.uint32] | None = None
        # The other is the rows that were decoded, their outputs, and each burst's bound on the
        # squared length of the other rows' noise.
        self._drawn: tuple[NDArray[np.intp], Outputs, NDArray[Any]] | None = None
        self._outputs: Outputs | None = None
        self._truth: Symbols | None = None
        self._decoded: Symbols | None = None

    @property
    def truth(self) -> Symbols:
        """The true histograms (M, 8)."""
        from oacfl.channel.eight import count_eight

        if self._truth is None:
            self._truth = count_eight(self._symbols.unpacked, self._active, self._burst_length)
        return self._truth

    def histograms(self) -> Symbols:
        """The maximum-likelihood decoder's result (M, 8), in bytes."""
        from oacfl.core.projection import round_outputs

        if self._state is None and self._drawn is None:
            self._draw_long_rows()
        if self._drawn:
            (rows, outputs, _), histograms = self._drawn, self.truth.copy()
            histograms[rows] = round_outputs(outputs, self._senders[rows // self._burst_length])
            return histograms
        if self._decoded is None:
            self.stretch_sums(np.empty((0, 2), np.int64), np.empty(0), np.empty(0))
        assert self._decoded is not None
        histograms, self._decoded = self._decoded, None  # the caller may change them
        return histograms

    def stretch_sums(
        self, stretches: NDArray[np.int64], floors: NDArray[Any], drifts: NDArray[Any]
    ) -> NDArray[np.float64]:
        """What the function of this name gives for the `outputs`; see `carry_eight`."""
        from oacfl.channel.pipeline import carry_eight
        from oacfl.core.excess import stretch_sums

        if self._drawn:
            return stretch_sums(self.outputs(), stretches, floors, drifts)
        packed = self._symbols.places, self._symbols.start, self.length
        air = *packed, self._active, self._senders, self._along, self._burst_length
        self._truth, self._decoded, sums = carry_eight(
            *air, self._deviation, self._noise_state(), stretches, floors, drifts
        )
        return sums

    def outputs(self) -> Outputs:
        """The matched filter's real outputs (M, 8), in nodes."""
        from oacfl.channel.noise import fill_from

        if self._outputs is None:
            if self._drawn:
                outputs = self._noise(self.length)
                bounds = np.repeat(self._drawn[2], self._burst_length)[: self.length]
                long = np.flatnonzero(_squared_lengths(outputs) > bounds)
                while len(long):
                    outputs[long] = again = self._noise(len(long))
                    long = long[_squared_lengths(again) > bounds[long]]
            else:
                outputs = np.empty((self.length, LEVELS), np.float32)
                fill_from(self._noise_state().copy(), 0, self._deviation, outputs.reshape(-1))
            _add(self._symbols.unpacked, self._active, self._along, self._burst_length, outputs)
            if self._drawn:
                outputs[self._drawn[0]] = self._drawn[1]
            self._outputs = outputs
        return self._outputs

    def samples(self) -> NDArray[np.complex64]:
        """What the antenna received (M, 8)."""
        samples = self.outputs().astype(np.complex64)
        across = self._noise(len(samples))
        gains = self._gains.imag.copy()
        _add(self._symbols.unpacked, self._active, gains, self._burst_length, across)
        samples.imag = across
        samples *= np.complex64(self._basis)
        return samples

    def _noise_state(self) -> NDArray[np.uint32]:
        from oacfl.channel.noise import draw_state

        if self._state is None:
            self._state = draw_state(self._rng)
        return self._state

    def _noise(self, rows: int) -> Outputs:
        from oacfl.channel.noise import fill_normal

        noise = np.empty((rows, LEVELS), np.float32)
        fill_normal(noise.reshape(-1), self._deviation, self._rng)
        return noise

    def _draw_long_rows(self) -> None:
        """Leaves `_drawn` as None if so many rows are in doubt that nothing would be saved."""
        rng, length, size = self._rng, self.length, self._burst_length
        pushes = abs(self._along - self._active) @ np.ones(self._along.shape[1])
        bounds = np.maximum(0.999 - pushes, 0) ** 2 / 2
        # Half the squared length of 8 standard normals is the time of a Poisson process's fourth
        # event. It exceeds x if there were at most three events until x.
        limits = np.minimum(bounds / max(2 * self._deviation**2, 1e-12), 600)
        chances = np.exp(-limits) * (1 + limits * (1 + limits * (1 / 2 + limits / 6)))
        whole = chances > _RARE
        if whole.mean() > 0.2:
            return
        bounds[whole], limits[whole], chances[whole] = np.inf, 0, 1
        counts = rng.binomial(size, chances)
        picked = [
            burst * size
            + (np.arange(size) if whole[burst] else rng.permutation(size)[: counts[burst]])
            for burst in np.flatnonzero(counts)
        ]
        rows = np.concatenate([np.empty(0, np.intp), *picked])
        rows = rows[rows < length]
        bursts = rows // size
        outputs = self._noise(len(rows))
        if len(rare := np.flatnonzero(~whole[bursts])):
            limit = limits[bursts[rare], None]
            odds = np.cumsum(limit ** np.arange(4) / [1, 1, 2, 6], axis=1)
            events = (odds < odds[:, -1:] * rng.random(limit.shape)).sum(axis=1)
            lengths = 2 * (limit[:, 0] + rng.standard_gamma(4 - events)) * self._deviation**2
            outputs[rare] *= np.sqrt(lengths / _squared_lengths(outputs[rare]))[:, None]
        sent = self._symbols.unpacked.take(rows, axis=1)
        _add(sent, self._active[bursts], self._along[bursts], 1, outputs)
        self._drawn = rows, outputs, bounds


class DeferredBlock(Block):
    """A block whose `received` is worked out when it is first read."""

    def defer(self, shortcut: Shortcut) -> None:
        del vars(self)["received"]
        vars(self)["_shortcut"] = shortcut

    @property
    def length(self) -> int:
        shortcut = untouched(self)
        return shortcut.length if shortcut else len(self.received)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "received" or "_shortcut" not in vars(self):
                raise AttributeError(name)
            return vars(self).setdefault(name, vars(self)["_shortcut"].samples())


def untouched(block: Block) -> Shortcut | None:
    """A block's shortcut, unless its samples have been read, and so may have been changed."""
    return None if "received" in vars(block) else vars(block).get("_shortcut")


def _add(
    symbols: Symbols,
    active: NDArray[np.bool_],
    gains: NDArray[Any],
    burst_length: int,
    out: Outputs,
) -> None:
    from oacfl.channel.eight import add_eight

    add_eight(symbols, active, gains, burst_length, out, *np.empty((2, *out.shape), np.uint8))


def _squared_lengths(rows: Outputs) -> Outputs:
    return np.asarray(np.einsum("mq,mq->m", rows, rows))
