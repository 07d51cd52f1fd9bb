"""The simulated air: the server half of the uplinks `awgn`, `measured` and `rayleigh`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.diagnostics import Auditor, Diagnostics
from oacfl.channel.impairment import MEASURED, ImpairmentModel
from oacfl.channel.packing import packed_size
from oacfl.channel.power import Amplitudes, read_amplitudes
from oacfl.channel.shortcut import LEVELS, MAX_NODES, DeferredBlock, Shortcut
from oacfl.channel.uplink import PACKED, Block, Transmission, count_senders, scheme_of
from oacfl.core.checks import real_number, whole_number
from oacfl.core.quantiser import Symbols
from oacfl.schemes import Detected, Scheme
from oacfl.schemes.registry import is_generic

T = TypeVar("T")

MAX_ANTENNAS = 256

_BLOCK_ENTRIES = 1 << 18  # histogram entries in a block
_SHORTCUT_ROWS = 1 << 18
_PLOTTED = 2048  # symbols in the last block, whose samples a round reads for its plot
_SHORTCUT_BURST = 32  # shorter bursts gain nothing from the shortcut
_BLOCK_SYMBOLS = 1 << 23  # unpacked symbols, or 32 times as many gains, in a block


class SimulatedChannel:
    """A multiple-access channel: r = sum over the nodes of gain times symbol, plus noise.

    A transmission is cut into bursts. A node's gain is constant within a burst and drawn anew for
    the next. Results depend on the seed, not on the number of threads or the order of the nodes.

    Args:
        snr_db: The signal-to-noise ratio of one node; `math.inf` for no noise.
        impairment: None for perfect synchronisation, "measured" for the paper's model of
            ADALM-Pluto radios, the path of a model that `oacfl fit` saved, or an `ImpairmentModel`.
        seed: Fixes the noise and the gains.
        fading: "rayleigh" draws a CN(0, 1) channel for each node and burst, which the node
            inverts. A node that would need more than its power limit stays silent in that burst,
            and the decoder is told how many nodes sent. A scheme that is not coherent inverts
            nothing, and meets an independent channel on every resource and antenna.
        power_limit_db: That limit, relative to the power needed on a channel of unit gain. The
            share of silent nodes is 1 - exp(-10^(-limit / 10)): 9.5 % at 10 dB.
        antennas: Receive antennas, each with its own noise. A coherent scheme averages them, which
            is refused under fading; a scheme that is not coherent gets them all.
        adc_limit: Clips I and Q at this multiple of one node's RMS amplitude.
        sounding_snr_db: The signal-to-noise ratio of the server's estimate of each gain, which the
            joint decoder and screening use. By default the estimates are exact.
        burst_length: Symbols in a burst.
        threads: Worker threads; by default the available cores, up to eight.

    Attributes:
        channel_uses: The complex channel uses so far, repeated bursts included.
        diagnostics: True error counts, which real hardware could not know.
    """

    sender = PACKED

    def __init__(
        self,
        snr_db: float = 10.0,
        impairment: str | os.PathLike[str] | ImpairmentModel | None = None,
        seed: int = 0,
        *,
        fading: str | None = None,
        power_limit_db: float = 10.0,
        antennas: int = 1,
        adc_limit: float | None = None,
        sounding_snr_db: float = math.inf,
        burst_length: int = 256,
        threads: int | None = None,
    ) -> None:
        if impairment == "measured":
            impairment = MEASURED
        elif isinstance(impairment, os.PathLike) or (
            isinstance(impairment, str) and (Path(impairment).suffix or Path(impairment).is_file())
        ):
            impairment = ImpairmentModel.load(impairment)
        if impairment is not None and not isinstance(impairment, ImpairmentModel):
            raise ValueError(
                "impairment must be None, 'measured', the path of a fitted model or an "
                f"ImpairmentModel; got {impairment!r}. For fading, pass fading='rayleigh'"
            )
        if fading not in (None, "rayleigh"):
            raise ValueError(f"fading must be None or 'rayleigh'; got {fading!r}")
        self.snr_db = real_number("snr_db", snr_db, -200, math.inf)
        self.impairment = impairment
        self.seed = whole_number("seed", seed, 0)
        self.fading = fading
        self.power_limit_db = real_number("power_limit_db", power_limit_db, -100, math.inf)
        self.antennas = whole_number("antennas", antennas, 1, MAX_ANTENNAS)
        self.adc_limit = (
            None if adc_limit is None else real_number("adc_limit", adc_limit, 1e-6, math.inf)
        )
        self.sounding_snr_db = real_number("sounding_snr_db", sounding_snr_db, -200, math.inf)
        self.burst_length = whole_number("burst_length", burst_length, 1, 1 << 16)
        self.threads = _cores() if threads is None else whole_number("threads", threads, 1, 1024)
        self.channel_uses = 0
        self.diagnostics = Diagnostics()
        self._unnumbered = 0

    def __repr__(self) -> str:
        impairment = "measured" if self.impairment == MEASURED else self.impairment
        return (
            f"SimulatedChannel(snr_db={self.snr_db:g}, impairment={impairment!r}, "
            f"seed={self.seed}, fading={self.fading!r}, adc_limit={self.adc_limit}"
            + f", antennas={self.antennas}" * (self.antennas > 1)
            + ")"
        )

    @property
    def cer(self) -> float:
        """The share of histograms decoded wrongly so far, which bounds every function's CER."""
        return self.diagnostics.histogram_errors / max(self.diagnostics.symbols, 1)

    def check(self, transmission: Transmission, payload: bytes) -> None:
        levels, length = transmission.constellation.levels, transmission.length
        read_amplitudes(payload, packed_size(length, levels))
        if levels & (levels - 1) and length:  # the bits can spell symbols that do not exist
            from oacfl.channel.unpacking import PackedSymbols

            if (highest := PackedSymbols.of([payload], levels, length).unpacked.max()) >= levels:
                raise ValueError(f"symbol {highest} where there are only {levels} levels")

    def check_scheme(self, scheme: Scheme | None) -> None:
        """Raise ValueError if this channel has no model for `scheme`."""
        if self.fading and self.antennas > 1 and (scheme is None or scheme.coherent):
            raise ValueError(
                f"under fading, the scheme {scheme.name if scheme else 'generic'} takes one "
                "antenna, since a node can invert its channel to only one; "
                f"got antennas={self.antennas}. The scheme non-coherent uses any number"
            )

    def receive(
        self, transmission: Transmission, payloads: Sequence[bytes], consume: Callable[[Block], T]
    ) -> list[T]:
        scheme = scheme_of(transmission)
        self.check_scheme(scheme)
        for payload in payloads:  # the kernels index with these symbols
            self.check(transmission, payload)
        # A Flower round always meets the same air, so a run can be repeated or resumed. Outside
        # Flower, each transmission gets new noise.
        if transmission.round:
            key = (transmission.round, transmission.attempt, *transmission.part)
        else:
            key = (0, self._unnumbered)
            self._unnumbered += 1
        link = _Link(self, scheme, transmission, payloads)
        unit = math.lcm(8, link.medium.burst_length)  # whole bytes and whole bursts
        first, end = transmission.window or (0, transmission.length)
        first, end = max(first, 0) // unit * unit, min(end, transmission.length)
        size = max(self._block_length(link, len(payloads)) // unit, 1) * unit
        if link.has_shortcut and end - first > size:  # its blocks are few, so share them out evenly
            blocks = 2 * math.ceil((end - first) / (2 * size))
            size = math.ceil((end - first) / (blocks * unit)) * unit

        def carry(start: int, stop: int) -> tuple[int, T]:
            rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(*key, start)))
            repeats: list[int] = []
            block = link.block(start, stop, rng, repeats)
            result = consume(block)
            return block.channel_uses + sum(repeats), result

        starts = list(range(first, end, size))
        if link.has_shortcut and starts and end - starts[-1] > 4 * _PLOTTED:
            starts.append(max(starts[-1] + unit, (end - _PLOTTED) // unit * unit))
        starts = [start for start in starts if start < end]
        stops = [*starts[1:], end]
        if len(starts) > 1:
            _keep_heap()
        if self.threads == 1 or len(starts) <= 1:
            results = list(map(carry, starts, stops))
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                results = list(pool.map(carry, starts, stops))
        self.channel_uses += sum(uses for uses, _ in results)
        return [result for _, result in results]

    def draw_gains(
        self, bursts: int, nodes: int, rng: np.random.Generator
    ) -> NDArray[np.complex128]:
        """Each node's gain in each burst, shape (bursts, nodes); zero where it stays silent."""
        shape = (bursts, nodes)
        gains = self.impairment.draw(shape, rng) if self.impairment else np.ones(shape, complex)
        if self.fading:
            # Inversion cancels the channel itself; all that remains is whether it is affordable.
            gains[rng.standard_exponential(shape) < 10 ** (-self.power_limit_db / 10)] = 0
        return gains

    def _block_length(self, link: _Link, nodes: int) -> int:
        """Few enough symbols to bound the memory, for any number of nodes."""
        per_node = _BLOCK_SYMBOLS // max(nodes, 1) * min(self.burst_length, 32) // 32
        if link.has_shortcut:
            return min(_SHORTCUT_ROWS, per_node)
        scheme = link.scheme
        samples: int = scheme.signals.shape[1] * (1 if scheme.coherent else self.antennas)
        counts = scheme.levels if scheme.yields == "histogram" else 4
        return min(_BLOCK_ENTRIES // max(samples, counts), per_node)


class _Link:
    """One transmission on its way. The nodes stand in the order of their sorted payloads."""

    def __init__(
        self,
        channel: SimulatedChannel,
        scheme: Scheme,
        transmission: Transmission,
        payloads: Sequence[bytes],
    ) -> None:
        from oacfl.channel.propagation import Medium
        from oacfl.channel.unpacking import PackedSymbols

        order = sorted(range(len(payloads)), key=payloads.__getitem__)
        size = packed_size(transmission.length, scheme.levels)
        self.channel, self.scheme, self.votes = channel, scheme, transmission.votes
        payloads, self.places = [payloads[node] for node in order], np.argsort(order)
        self.symbols = PackedSymbols.of(payloads, scheme.levels, transmission.length)
        amplitudes = [read_amplitudes(payload, size) for payload in payloads]
        self.on_votes, self.on_rest = np.reshape(amplitudes, (-1, 2)).T
        self.medium = Medium(
            _deviation(channel.snr_db),
            channel.antennas,
            channel.adc_limit,
            fades=channel.fading is not None,
            burst_length=channel.burst_length + (channel.burst_length % 2 if scheme.paired else 0),
        )
        self.has_shortcut = (
            is_generic(scheme)
            and (scheme.levels, scheme.constellation.digits) == (LEVELS, 1)
            and 0 < len(payloads) <= MAX_NODES
            and channel.burst_length >= _SHORTCUT_BURST
            and (channel.adc_limit is None or channel.antennas == 1)
            and all(own == Amplitudes() for own in amplitudes)
        )

    def block(self, start: int, stop: int, rng: np.random.Generator, repeats: list[int]) -> Block:
        """Carry symbols start..stop. The airtime of each later repeat is added to `repeats`."""
        channel, scheme, burst_length = self.channel, self.scheme, self.medium.burst_length
        symbols = self.symbols.between(start, stop)
        shape = (-(-(stop - start) // burst_length), len(self.places))
        gains = channel.draw_gains(*shape, rng) if scheme.coherent else self._errors(shape, rng)
        votes = self.votes - start
        if self.has_shortcut:
            basis, deviation = scheme.constellation.scaled_basis[0], self.medium.combined_deviation
            # A generator of its own, so that reading the samples does not change the repeats.
            shortcut = Shortcut(symbols, gains, burst_length, basis, deviation, rng.spawn(1)[0])
            received = np.empty((0, 0), np.complex64)
            if channel.adc_limit is not None:
                received = self.medium.clip(shortcut.samples())
        else:
            received, truth = self._send(symbols.unpacked, gains, votes, rng)

        def repeat(bursts: NDArray[np.intp]) -> Block:
            # The gain errors are new, but a fade outlasts the repeats: the same nodes send.
            again = (gains[bursts] != 0) * self._errors((len(bursts), len(self.places)), rng)
            rows = (bursts[:, None] * burst_length + np.arange(burst_length)).ravel()
            sent = symbols.unpacked.take(rows[rows < stop - start], axis=1)
            heard = self._send(sent, again, int(np.count_nonzero(rows < votes)), rng)[0]
            repeats.append(uses := math.ceil(len(heard) * scheme.uses))
            return Block(start, heard, burst_length, *self._sound(again, rng), uses)

        active, measured = self._sound(gains, rng)
        known = (lambda: shortcut.truth) if self.has_shortcut else (lambda: truth)
        audit = Auditor(channel.diagnostics, scheme, known, count_senders(active), burst_length)
        block = (Block if received.size else DeferredBlock)(
            start,
            received,
            burst_length,
            active,
            measured,
            math.ceil((stop - start) * scheme.uses),
            audit if scheme.exact else None,
            repeat=repeat,
        )
        if isinstance(block, DeferredBlock):
            block.defer(shortcut)
        return block

    def _errors(self, shape: tuple[int, int], rng: np.random.Generator) -> NDArray[np.complex128]:
        impairment = self.channel.impairment
        return impairment.draw(shape, rng) if impairment else np.ones(shape, complex)

    def _send(
        self, symbols: Symbols, gains: NDArray[np.complex128], votes: int, rng: np.random.Generator
    ) -> tuple[NDArray[np.complex64], Detected]:
        """What the server receives of `symbols` (K, M), and the true result."""
        scheme, medium = self.scheme, self.medium
        signal, truth = medium.superpose(scheme, symbols, gains * self.on_rest, rng)
        if votes > 0 and (scheme.for_votes is not scheme or (self.on_votes != self.on_rest).any()):
            ballots = np.ascontiguousarray(symbols[:, :votes])
            louder = gains[: -(-votes // medium.burst_length)] * self.on_votes
            signal[:votes] = medium.superpose(scheme.for_votes, ballots, louder, rng)[0]
        return medium.sample(scheme, signal, rng), truth

    def _sound(
        self, gains: NDArray[np.complex128], rng: np.random.Generator
    ) -> tuple[NDArray[np.bool_], NDArray[np.complex128] | None]:
        """Who sent, and the gains as the server measures them, in the order of the payloads."""
        if deviation := _deviation(self.channel.sounding_snr_db):
            errors = rng.normal(0, deviation, (len(gains), 2 * gains.shape[1])).view(complex)
            gains = np.where(gains != 0, gains + errors, 0)
        gains = gains.take(self.places, axis=1)
        return gains != 0, gains if self.scheme.coherent else None


def _deviation(snr_db: float) -> float:
    """Of the noise in I and in Q."""
    return math.sqrt(10 ** (-snr_db / 10) / 2)


@cache
def _keep_heap() -> None:
    """Stop glibc from returning each block's arrays to the system, only to fault them in again.

    It keeps twice the largest chunk that was ever freed, up to 32 MB. This one is never touched.
    """
    np.empty(24 << 20, np.uint8)


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 8)
