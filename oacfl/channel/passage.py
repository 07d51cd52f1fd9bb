"""One transmission on its way through the simulated air, block by block.

model's gains -> scheduling, power, beamforming -> the radios' errors -> sum and noise -> `Block`
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.control.controller import HEARD, Arrivals, Controller
from oacfl.channel.diagnostics import Auditor, Diagnostics
from oacfl.channel.ledger import Entry
from oacfl.channel.models.base import Nodes, complex_normal
from oacfl.channel.models.measured import ImpairmentModel
from oacfl.channel.packing import packed_size
from oacfl.channel.power import read_amplitudes
from oacfl.channel.propagation import Medium
from oacfl.channel.unpacking import unpack
from oacfl.channel.uplink import Block, Transmission, count_senders
from oacfl.core.quantiser import Symbols

# Samples or histogram entries in a block. Fewer cost time in Python, and more cost memory.
_BLOCK_ENTRIES = 7 << 17
_BLOCK_SYMBOLS = 1 << 23  # unpacked symbols, or 32 times as many gains, in a block
_HOPS = 64  # places at which a further sending can start, which is more than the usual subbands


@dataclass
class Costs:
    """What a block has taken, its repeats included. `rows` holds an `Entry` for each sender."""

    rows: NDArray[np.float64]
    uses: int = 0
    signal: float = 0.0
    noise: float = 0.0


@dataclass
class Passage:
    """The nodes that send, in an order that does not depend on that of their replies.

    Attributes:
        order: The positions of their payloads, among all.
        nodes: Their indices.
        number: The round, for a channel with memory.
        controller: None if every node reaches every antenna with the gain 1.
        noise: The noise power at an antenna, over a node's power limit.
        sounding_noise: The power of the error with which the server measures a gain.
        joules_per_use: At the power limit; None if that is not known.
    """

    transmission: Transmission
    payloads: Sequence[bytes]
    order: list[int]
    nodes: Nodes
    number: int
    medium: Medium
    controller: Controller | None
    antennas: int
    noise: float
    impairment: ImpairmentModel | None
    sounding_noise: float
    joules_per_use: float | None
    diagnostics: Diagnostics

    def __post_init__(self) -> None:
        self._scheme, self._sent = self.medium.scheme, [self.payloads[at] for at in self.order]
        # Sending again starts on another subband, or it would meet the very same fades.
        name = [self.transmission.attempt, *self.transmission.part]
        self._hop = zlib.crc32(str(name).encode()) % _HOPS if name != [0] else 0
        size = packed_size(self.transmission.length, self._scheme.levels)
        self._amplitudes = np.reshape([read_amplitudes(p, size) for p in self._sent], (-1, 2)).T

    def stretches(self) -> list[range]:
        """The symbols of each block: few enough to bound the memory, for any number of nodes."""
        scheme, length = self._scheme, self.transmission.length
        unit = math.lcm(8, self.medium.burst_length)  # whole bytes and whole bursts
        first, end = self.transmission.window or (0, length)
        first, end = max(first, 0) // unit * unit, min(end, length)
        samples = scheme.signals.shape[1] * (1 if scheme.coherent else self.antennas)
        counts = scheme.levels if scheme.exact else 4
        steady = self.medium.burst_length if scheme.coherent else 1
        gains = max(len(self.nodes), 1) * (self.antennas if self.controller else 1)
        most = min(
            _BLOCK_ENTRIES // max(samples, counts, 8),
            _BLOCK_SYMBOLS // max(len(self.nodes), 1),
            _BLOCK_SYMBOLS // 32 * steady // gains,
        )
        # An even number of blocks of one size keeps the threads equally busy.
        blocks = max(math.ceil((end - first) / max(most // unit, 1) / unit), 1)
        blocks += blocks % 2 if blocks > 1 else 0
        size = max(math.ceil((end - first) / blocks / unit), 1) * unit
        return [range(start, min(start + size, end)) for start in range(first, end, size)]

    def arrivals(self, rows: range, rng: np.random.Generator) -> Arrivals:
        """This calls the model and the policy, which may have state, so blocks come in order."""
        scheme, length = self._scheme, self.medium.burst_length
        bursts = np.arange(rows.start // length, -(-rows.stop // length))
        if self.controller is None or not len(self.nodes):
            drawn = len(bursts if scheme.coherent else rows)
            return Arrivals.ideal(len(bursts), drawn, len(self.nodes), self.antennas, self.noise)
        if scheme.coherent:
            uses = length * scheme.uses
            return self.controller.coherent(self.nodes, self.number, bursts + self._hop, uses, rng)
        return self.controller.non_coherent(self.nodes, self.number, rows, length, scheme.uses, rng)

    def block(
        self, rows: range, arrivals: Arrivals, rng: np.random.Generator
    ) -> tuple[Block, Costs]:
        """Carry the symbols `rows`. The costs grow if the receiver has bursts repeated."""
        scheme, length = self._scheme, self.medium.burst_length
        symbols = unpack(self._sent, scheme.levels, rows.start, rows.stop)
        costs = Costs(np.zeros((len(self.nodes), len(Entry._fields))))
        votes = self.transmission.votes - rows.start

        def carry(symbols: Symbols, arrivals: Arrivals, votes: int, repeat: Any = None) -> Block:
            shape = arrivals.gains.shape
            errors = (
                self.impairment.draw(shape, rng) if self.impairment else np.ones(shape, complex)
            )
            received, truth = self.medium.send(
                symbols, arrivals, errors, votes, self._amplitudes, rng
            )
            uses = math.ceil(len(received) * scheme.uses)
            self._charge(costs, uses, symbols, arrivals, votes)
            measured = self._sound(arrivals.gains * errors, rng) if scheme.coherent else None
            active, audit = self._for_all(arrivals.active), None
            if truth is not None:
                audit = Auditor(self.diagnostics, scheme, truth, count_senders(active), length)
            return Block(rows.start, received, length, active, measured, uses, audit, repeat=repeat)

        def repeat(bursts: NDArray[np.intp]) -> Block:
            # The radios' errors are new, but a fade outlasts the repeats: the same nodes send.
            again = (bursts[:, None] * length + np.arange(length)).ravel()
            again = again[again < len(rows)]
            held = arrivals.of(bursts, bursts if scheme.coherent else again)
            return carry(symbols.take(again, axis=1), held, int(np.count_nonzero(again < votes)))

        return carry(symbols, arrivals, votes, repeat), costs

    def _sound(self, gains: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
        """The gains as the server measures them."""
        if self.sounding_noise:
            errors = math.sqrt(self.sounding_noise) * complex_normal(gains.shape, rng)
            gains = np.where(gains != 0, gains + errors, 0)
        return self._for_all(gains)

    def _for_all(self, values: NDArray[Any]) -> NDArray[Any]:
        """In the order of the payloads, with zeros for the nodes that were not scheduled."""
        result = np.zeros((len(values), len(self.payloads)), values.dtype)
        result[:, self.order] = values
        return result

    def _charge(
        self, costs: Costs, uses: int, symbols: Symbols, arrivals: Arrivals, votes: int
    ) -> None:
        length, total = self.medium.burst_length, symbols.shape[1]
        combined = self.antennas if self._scheme.coherent else 1
        costs.uses += uses
        if self.controller is None:  # everyone arrives with one vote
            costs.rows += Entry(total, total, total, len(arrivals.noise), total, total)
            costs.signal += total * len(self.nodes)
            costs.noise += total * len(self.nodes) * self.noise / combined
            return
        sizes = np.minimum(total - np.arange(0, total, length), length).astype(np.float64)

        def summed(values: NDArray[Any]) -> NDArray[np.float64]:
            return np.asarray(np.einsum("b,bk->k", sizes, values))

        gains, sent = arrivals.gains, arrivals.powers > 0
        heard = arrivals.active & (abs(gains) >= HEARD)
        joules = np.zeros(len(self.nodes))
        if self.joules_per_use is not None:
            energies = self.medium.energies(symbols, votes, self._amplitudes) * arrivals.powers
            joules = self.joules_per_use * energies.sum(axis=0)
        costs.rows += np.column_stack(
            [
                np.full(len(self.nodes), total),
                summed(heard),
                summed(sent),
                sent.sum(axis=0),
                summed(gains.real),
                summed(arrivals.planned),
                summed(sent * abs(gains - 1) ** 2),
                joules,
            ]
        )
        noise = arrivals.noise[:, None] / combined
        costs.signal += float(summed(arrivals.active * abs(gains) ** 2).sum())
        costs.noise += float(summed(arrivals.active * noise).sum())
