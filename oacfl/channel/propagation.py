"""From the nodes' symbols to the receiver's samples: the sum, the noise and the converters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.control.controller import Arrivals
from oacfl.channel.models.base import phasors
from oacfl.channel.noise import add_normal
from oacfl.channel.superposition import Samples, Waveforms
from oacfl.core.pairing import pair, unpair
from oacfl.core.quantiser import Symbols
from oacfl.schemes import Detected, Scheme


class Medium:
    """What lies between the nodes' modulators and the receiver's samples, for one scheme."""

    def __init__(self, scheme: Scheme, burst_length: int, adc_limit: float | None) -> None:
        self.scheme, self.burst_length, self._adc_limit = scheme, burst_length, adc_limit
        self._for_votes = self._usual = _prepare(scheme)
        if scheme.for_votes is not scheme:
            self._for_votes = _prepare(scheme.for_votes)

    def send(
        self,
        symbols: Symbols,
        arrivals: Arrivals,
        errors: NDArray[Any],
        votes: int,
        amplitudes: NDArray[np.float64],
        rng: np.random.Generator,
    ) -> tuple[Samples, Detected | None]:
        """What the server receives of `symbols` (K, M), and what a perfect detector would find.

        The latter is None for a scheme that does not round.

        Args:
            errors: Shape (B, K): the radios' own gains.
            votes: How many of the symbols, at the start, are votes.
            amplitudes: Shape (2, K): factors on each node's votes and on its other symbols.
        """
        scheme, length, active = self.scheme, symbols.shape[1], arrivals.active
        kind = np.uint8 if len(symbols) < 256 else np.int32  # moving counts is much of the work
        counts = np.empty((length, scheme.levels), kind) if scheme.exact else None
        if not scheme.coherent:
            errors, active = (_stretch(one, self.burst_length, length) for one in (errors, active))

        def hear(gains: NDArray[Any], noise: NDArray[np.float64]) -> Samples:
            on_votes, on_rest = amplitudes
            signal = self._superpose(self._usual, symbols, gains * on_rest, active, counts, rng)
            if votes > 0 and (self._for_votes is not self._usual or (on_votes != on_rest).any()):
                ballots = np.ascontiguousarray(symbols[:, :votes])
                louder = gains[: -(-votes // self._steady)] * on_votes
                signal[:votes] = self._superpose(
                    self._for_votes, ballots, louder, active, None, rng
                )
            return self._digitise(signal, noise, rng)

        at_antennas = np.moveaxis(arrivals.at_antennas, 2, 0)
        if not scheme.coherent:
            received = np.hstack([hear(gains * errors, arrivals.noise) for gains in at_antennas])
        elif self._adc_limit is None:  # all is linear, so the antennas can be combined first
            received = hear(arrivals.gains * errors, arrivals.noise / len(at_antennas))
        else:
            received = np.zeros((length, scheme.signals.shape[1]), np.complex64)
            for gains, weights in zip(at_antennas, arrivals.weights.T, strict=True):
                factors = _stretch(weights, self.burst_length, length)[:, None]
                received += hear(gains * errors, arrivals.noise) * factors
        return received, None if counts is None else self._as_detected(counts)

    def _as_detected(self, counts: NDArray[Any]) -> Detected:
        if self.scheme.yields == "histogram":
            return counts
        levels = np.arange(self.scheme.levels, dtype=np.float64)
        if self.scheme.yields == "sum":
            return np.asarray(np.einsum("mq,q", counts, levels))
        return np.asarray(np.sign(np.einsum("mq,q", counts, np.sign(levels - levels.mean()))))

    def energies(
        self, symbols: Symbols, votes: int, amplitudes: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """The energy of each node's symbols in each burst (B, K), before power control."""
        usual, of_votes = (
            np.sum(abs(one.signals) ** 2, axis=1).astype(np.float32)
            for one in (self.scheme, self.scheme.for_votes)
        )
        on_votes, on_rest = np.square(amplitudes, dtype=np.float32)[:, :, None]
        each, ballots = usual[symbols] * on_rest, slice(max(votes, 0))
        each[:, ballots] = of_votes[symbols[:, ballots]] * on_votes
        starts = np.arange(0, symbols.shape[1], self.burst_length)
        return np.asarray(np.add.reduceat(each, starts, axis=1).T, np.float64)

    @property
    def _steady(self) -> int:
        """The symbols for which a node's gain holds."""
        return self.burst_length if self.scheme.coherent else 1

    def _superpose(
        self,
        waveforms: list[Waveforms],
        symbols: Symbols,
        gains: NDArray[Any],
        active: NDArray[np.bool_],
        counts: NDArray[Any] | None,
        rng: np.random.Generator,
    ) -> Samples:
        parts = []
        for one in waveforms:
            own = (
                gains
                if self.scheme.coherent
                else gains * phasors(rng.random(gains.shape, np.float32))
            )
            parts.append(one.superpose(symbols, own, active, self._steady, counts))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _digitise(
        self, signal: Samples, noise: NDArray[np.float64], rng: np.random.Generator
    ) -> Samples:
        """Add noise of each burst's power (B,), and clip. `signal` is overwritten."""
        if not self.scheme.paired:
            return self._convert(signal, noise, rng)
        return unpair(self._convert(pair(signal), noise, rng), *signal.shape)

    def _convert(
        self, signal: Samples, noise: NDArray[np.float64], rng: np.random.Generator
    ) -> Samples:
        parts = signal.view(np.float32)
        if noise.any():
            # Beyond this, the samples would overflow, and they hold nothing but noise anyway.
            deviations = np.sqrt(np.minimum(noise, 1e24) / 2)
            span = (
                round(2 * self.burst_length * self.scheme.uses)
                if np.ptp(deviations)
                else parts.size
            )
            add_normal(parts.reshape(-1), deviations, span, rng)
        if self._adc_limit is not None:
            parts.clip(-self._adc_limit, self._adc_limit, out=parts)
        return signal


def _prepare(scheme: Scheme) -> list[Waveforms]:
    """All channel uses at once, unless a node's signal meets another phase in each of them."""
    whole = Waveforms(scheme.signals)
    if scheme.coherent or whole.is_orthogonal:
        return [whole]
    return [Waveforms(use[:, None]) for use in scheme.signals.T]


def _stretch(per_burst: NDArray[Any], burst_length: int, length: int) -> NDArray[Any]:
    return np.repeat(per_burst, burst_length, axis=0)[:length]
