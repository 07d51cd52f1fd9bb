"""The two DMAs of a Pluto with the oacfl core."""

import math
from collections import deque

import numpy as np

from oacfl_radio.fpga import registers
from oacfl_radio.fpga.model import CoreModel
from oacfl_radio.virtual.kernels import Counts
from oacfl_radio.virtual.transceiver import Transceiver


class CoreDma:
    """The core takes the TX DMA's samples, and gives the RX DMA its captures."""

    def __init__(self, core: CoreModel, transceiver: Transceiver) -> None:
        self._core, self._transceiver = core, transceiver
        self._tx_blocks: deque[int] = deque()
        self.open_rx(0, 0, 0.0)

    @property
    def busy(self) -> bool:
        """Whether something is under way that needs only time."""
        return self._core.busy

    # The TX DMA.

    def push(self, samples: Counts) -> None:
        self._core.push_tx(samples)
        self._tx_blocks.append(len(samples))

    def unsent_blocks(self) -> int:
        sent = sum(self._tx_blocks) - self._core.tx_pending
        while self._tx_blocks and self._tx_blocks[0] <= sent:
            sent -= self._tx_blocks.popleft()
        return len(self._tx_blocks)

    def close_tx(self) -> None:
        self._core.clear_tx()
        self._tx_blocks.clear()

    # The RX DMA. It fills every kernel buffer but the one that the host has last read.

    def open_rx(self, samples: int, blocks: int, now: float) -> None:
        """Start the DMA on `blocks` buffers of `samples`, or with zeros stop it."""
        self._block, self._room = samples, samples * blocks
        self._taken: deque[Counts] = deque()
        self._count = 0
        self._lent = False
        self._drained_at = now

    @property
    def streams(self) -> bool:
        """Whether the ADC's samples go straight into the DMA."""
        return self._room > 0 and self._core.bypassed

    def stream(self, samples: Counts) -> None:
        self._take(samples[: self._room].copy())

    def drain(self, now: float) -> None:
        """Take what the core has read out of its capture buffer by now."""
        elapsed, self._drained_at = now - self._drained_at, now
        if self._room and self._core.fill:
            self._take(self._core.pop_capture(min(self._room, round(elapsed * self._readout_hz))))

    def return_block(self) -> None:
        self._room += self._block * self._lent
        self._lent = False

    @property
    def starved(self) -> bool:
        """Whether the next block is not whole yet."""
        return self._count < self._block

    def block_due(self) -> float:
        """Return the time at which the next block is whole; infinity while that is not known."""
        missing = max(self._block - self._count, 0)
        if missing and (self._core.bypassed or self._core.fill < missing):
            return math.inf
        return self._drained_at + missing / self._readout_hz

    def lend_block(self) -> Counts:
        if self.starved:  # by a rounding error
            self._take(self._core.pop_capture(self._block - self._count))
        parts, count = [], 0
        while count < self._block:
            parts.append(self._taken.popleft())
            count += len(parts[-1])
        samples = np.concatenate(parts)
        self._taken.appendleft(samples[self._block :])
        self._count, self._lent = self._count - self._block, True
        return samples[: self._block]

    @property
    def _readout_hz(self) -> float:
        return self._transceiver.sample_rate_hz / registers.READOUT_CYCLES

    def _take(self, samples: Counts) -> None:
        self._taken.append(samples)
        self._count += len(samples)
        self._room -= len(samples)
