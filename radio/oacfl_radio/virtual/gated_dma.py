"""The two DMAs of a stock Pluto. Each transfer waits until its gate is high."""

import math
from collections import deque

import numpy as np

from oacfl_radio.device.tdd import RX_GATE, TX_GATE
from oacfl_radio.virtual.kernels import Counts
from oacfl_radio.virtual.tdd import FrameCounter
from oacfl_radio.virtual.transceiver import Transceiver


class GatedDma:
    """Positions count the radio's own samples. The medium moves `position` as it computes them."""

    def __init__(self, transceiver: Transceiver) -> None:
        self.counter = FrameCounter()
        self.position = 0
        self._transceiver = transceiver
        self._unsent: deque[Counts] = deque()
        # How much of the first block has been sent; None while it waits for its gate.
        self._sent: int | None = None
        self.open_rx(0, 0, 0.0)

    def locate(self, now: float) -> None:
        self.position = self._transceiver.sample_at(now)

    def idle_samples(self) -> float:
        """Return for how long nothing is sent or captured, unless the host steps in."""
        if self._sent is not None or self._parts:
            return 0
        waiting = [TX_GATE] * bool(self._unsent) + [RX_GATE] * bool(self._free)
        starts = (self.counter.next_high(gate, self.position) for gate in waiting)
        return min(starts, default=math.inf) - self.position

    @property
    def busy(self) -> bool:
        return self.idle_samples() < math.inf

    # The TX DMA. With nothing to send, the DAC gets zeros.

    def push(self, samples: Counts) -> None:
        self._unsent.append(samples)

    def unsent_blocks(self) -> int:
        return len(self._unsent)

    def close_tx(self) -> None:
        self._unsent.clear()
        self._sent = None

    def transmit(self, count: int) -> Counts:
        """Return the DAC's next `count` samples, without the zeros at their end."""
        samples, done = np.zeros((count, 2), np.int16), 0
        while self._unsent and done < count:
            if self._sent is None:
                start = self.counter.next_high(TX_GATE, self.position + done) - self.position
                if start >= count:
                    break
                done, self._sent = int(start), 0
            part = self._unsent[0][self._sent :][: count - done]
            samples[done : done + len(part)] = part
            done, self._sent = done + len(part), self._sent + len(part)
            if self._sent == len(self._unsent[0]):
                self._unsent.popleft()
                self._sent = None
        return samples[:done]

    # The RX DMA. A frame that finds no free block is lost.

    def open_rx(self, samples: int, blocks: int, now: float) -> None:
        """Start the DMA on `blocks` buffers of `samples`, or with zeros stop it."""
        self._block, self._free, self._lent, self._now = samples, blocks, False, now
        self._full: deque[Counts] = deque()
        self._parts: list[Counts] = []

    def captures_within(self, count: int) -> bool:
        if self._parts or not self._free:
            return bool(self._parts)
        return self.counter.next_high(RX_GATE, self.position) < self.position + count

    def stream(self, samples: Counts) -> None:
        """Take what a transfer wants of the ADC's next samples."""
        done = 0
        while self._free and done < len(samples):
            if not self._parts:
                start = self.counter.next_high(RX_GATE, self.position + done) - self.position
                if start >= len(samples):
                    break
                done = int(start)
            missing = self._block - sum(map(len, self._parts))
            self._parts.append(samples[done : done + missing].copy())
            done += missing
            if done <= len(samples):
                self._full.append(np.concatenate(self._parts))
                self._parts, self._free = [], self._free - 1

    def drain(self, now: float) -> None:
        self._now = now

    def return_block(self) -> None:
        self._free += self._lent
        self._lent = False

    def block_due(self) -> float:
        return self._now if self._full else math.inf

    def lend_block(self) -> Counts:
        self._lent = True
        return self._full.popleft()
