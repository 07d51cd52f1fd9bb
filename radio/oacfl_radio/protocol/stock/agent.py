"""A node with a stock Pluto: it takes orders from the network, and never receives."""

import math
import statistics
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from oacfl_radio.device import RadioError, RadioSettings, StockPluto
from oacfl_radio.device.tdd import TX_BLOCKS
from oacfl_radio.phy import beacon, ofdm, tones
from oacfl_radio.phy.ofdm import Complex, Real
from oacfl_radio.protocol.agent import Agent, HeldJob
from oacfl_radio.protocol.commands import Aggregation, Correction
from oacfl_radio.protocol.stock.orders import (
    GUARD,
    MAX_LEAD,
    RETUNE_ABOVE,
    Beacons,
    Order,
    Reply,
    Train,
)

# How often an idle node checks that its radio answers.
_WATCH_S = 1.0
# Beacons end by themselves after this time, in case the order to stop is lost.
_BEACONS_S = 15.0
_REHEARSALS = 3
# A train that starts later than this is not on this node's grid.
_LONGEST_WAIT_S = 60.0
# At an offset of so many parts of the carrier, the sample clock's drift begins to spoil the codes.
_MAX_OFFSET = 5e-6


class StockAgent(Agent[StockPluto]):
    """Owns the radio of node number `node`, and carries out the orders that `obey` is given.

    `start` raises if the radio cannot be used. Later failures are survived: the agent keeps trying
    to reconnect. `obey`, `load`, `discard` and `status` may be called from any thread.
    """

    def __init__(self, node: int, settings: RadioSettings) -> None:
        super().__init__(node, StockPluto(settings))
        self._orders: deque[Order] = deque()
        # Whoever holds this may use the radio, unless the agent's thread is `_busy` with it.
        self._changed = threading.Condition()
        self._busy, self._ready, self._frame_s = False, True, 0.0
        # The zeros before the samples in frame `_lead_frame`, and the last frame that was queued.
        self._lead, self._lead_frame = 0.0, 0
        self._queued = -math.inf

    def obey(self, order: Order | None) -> Reply:
        """Take an order, or with None only reply. Raises RadioError while the radio is away."""
        if not (self.running and self._radio.connected):
            raise RadioError(self._error or "its radio is not connected")
        with self._changed:
            if order is not None:
                if not self._busy:
                    self._radio.attend(True)
                self._orders.append(order)
                self._busy, self._ready = True, False
                self._changed.notify()
            return Reply(self._ready, self._frame_s)

    def _wake(self) -> None:
        with self._changed:
            self._changed.notify()

    def _work(self) -> None:
        with self._changed:
            if not self._orders:
                self._busy, self._ready = False, True
                self._radio.idle()
                if not self._changed.wait_for(self._interrupted, _WATCH_S):
                    self._check_radio()
            if not self._orders:
                return
            order = self._orders.popleft()
        self._carry_out(order)
        self._obeyed += 1
        self._error = ""

    def _interrupted(self) -> bool:
        return bool(self._orders) or self._stopping.is_set()

    def _carry_out(self, order: Order) -> None:
        radio = self._radio
        if radio.frame_samples and radio.frame_at(radio.now()) <= self._queued:
            radio.drop()
        self._queued = -math.inf
        if order.correction:
            self._correct(order.correction)
        if order.rehearse:
            self._rehearse()
        if order.beacons:
            self._send_beacons(order.beacons)
        if order.train:
            self._send_train(order.train)
        # After a train this is done by the time that its last frame has arrived.
        if (order.retime or order.train) and radio.frame_samples and not self._interrupted():
            radio.retime()

    def _correct(self, correction: Correction) -> None:
        """A delay moves the samples within their block, since the precoder's range is too small."""
        if self._radio.frame_samples:
            frame = self._radio.frame_at(self._radio.now())
            self._lead, self._lead_frame = self._lead_at(frame) - correction.shape.delay, frame
        super()._correct(replace(correction, shape=replace(correction.shape, delay=0.0)))

    def _lead_at(self, frame: int) -> float:
        """One oscillator drives the carrier and the sample clock, so both are off in proportion."""
        slowness = self._fine_hz / self._radio.settings.frequency_hz
        return self._lead - slowness * self._radio.frame_samples * (frame - self._lead_frame)

    def _rehearse(self) -> None:
        radio, times = self._radio, []
        frame = tones.Frame(1, 1, tones.Frame(1, 1, 0).room)
        for _ in range(_REHEARSALS):
            before = radio.now()
            radio.send(0 * self._samples(frame, 0, 0, np.ones(frame.tones)), MAX_LEAD)
            times.append(radio.now() - before)
        radio.drop()
        self._frame_s = statistics.median(times)

    def _send_beacons(self, order: Beacons) -> None:
        radio = self._radio
        if order.move is None or radio.frame_samples != order.frame_samples:
            self._set_offset(self._fine_hz, RETUNE_ABOVE)
            # Nodes that get their orders together spread their beacons over the whole frame.
            gap = order.slot * (order.frame_samples // beacon.SLOTS - beacon.PITCH)
            radio.restart(order.frame_samples, gap / self._rate)
        else:
            radio.restart(order.frame_samples, order.move / self._rate, since=radio.start_of(0))
        self._lead, self._lead_frame = 0.0, 0

        def block(frame: int) -> tuple[Complex, int]:
            samples = self._turned(beacon.encode(self.node, order.serial, frame))
            return samples, order.slot * beacon.PITCH

        self._send(range(1, math.ceil(_BEACONS_S / radio.frame_s)), block)

    def _send_train(self, train: Train) -> None:
        command, radio = train.command, self._radio
        if self.node not in command.nodes:
            raise ValueError("it is not among the recipients")
        slot, bursts = command.nodes.index(self.node), command.bursts()
        job = self._asked_for(command, slot) if command.count else None
        levels = job.constellation.levels if job else 0
        frame = tones.Frame(len(command.nodes), train.spreading, command.count * levels)
        if not 0 <= frame.tones <= frame.room:
            raise ValueError("its bursts do not fit in a frame")
        frames = range(train.frame, train.frame + len(bursts))
        drifted = abs(self._fine_hz) > _MAX_OFFSET * radio.settings.frequency_hz
        leads = [self._lead_at(number) for number in (frames[0], frames[-1])]
        lost = (
            not radio.frame_samples or radio.start_of(train.frame) > radio.now() + _LONGEST_WAIT_S
        )
        if lost or drifted or not 0 <= min(leads) <= max(leads) <= MAX_LEAD:
            return  # the fusion node misses it, and aligns it anew

        with self._louder(job) as raised_db:

            def block(number: int) -> tuple[Complex, int]:
                place = number - train.frame
                amplitudes = _amplitudes(job, bursts[place]) if job else np.zeros(0)
                samples = self._samples(frame, slot, train.serial + place, amplitudes)
                return samples * ofdm.amplitude(-raised_db), round(self._lead_at(number))

            self._send(frames, block)
            if raised_db and not self._interrupted():  # the gain must last until all are out
                radio.sleep_until(radio.start_of(frames[-1]) + radio.frame_s / 2)

    def _samples(self, frame: tones.Frame, slot: int, serial: int, amplitudes: Real) -> Complex:
        serial, weights = serial % tones.SERIALS, self._precoder.response()
        return self._turned(tones.modulate(frame, slot, self.node, serial, amplitudes, weights))

    def _turned(self, samples: Complex) -> Complex:
        return ofdm.shift(samples, self._fine_hz / self._rate)

    def _send(self, frames: Iterable[int], block: Callable[[int], tuple[Complex, int]]) -> None:
        """Queue a block for each frame that can still be reached.

        A block that comes late would go out a frame late, and so would all behind it. So it is
        taken back, and the node starts again as with its first block: alone, in the frame before.
        """
        radio = self._radio
        guard_s = GUARD * radio.frame_s
        for frame in frames:
            if self._interrupted():
                return
            follows = self._queued == frame - 1
            at = radio.start_of(frame - (TX_BLOCKS - 1 if follows else 1)) + guard_s
            deadline = radio.start_of(frame) - guard_s
            if radio.now() > (deadline if follows else at):
                continue
            radio.send(*block(frame), at=at)
            if radio.now() > deadline:
                radio.drop()
            else:
                self._queued = frame
                with self._changed:
                    self._ready = not self._orders


def _amplitudes(job: HeldJob, burst: Aggregation) -> Real:
    """One tone of Q for each parameter, at a mean power of 1. Past the job's end there is none."""
    levels, symbols = job.constellation.levels, job.symbols[burst.first :][: burst.count]
    amplitudes = np.zeros((burst.count, levels))
    amplitudes[np.arange(len(symbols)), symbols] = math.sqrt(levels)
    amplitudes[: max(job.loud_symbols - burst.first, 0)] *= ofdm.amplitude(job.power_db)
    return amplitudes.ravel()
