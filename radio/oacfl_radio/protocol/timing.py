"""Where everything lies in time, and the core's programs that put it there.

Both ends compute these from the command alone.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from oacfl_radio.fpga import Exchange, Listen, Program, Rotate, Stage, Transmit, trigger_waveform
from oacfl_radio.fpga.registers import CAPTURE_DEPTH, DETECT_LATENCY, TRIGGER_LENGTH, TX_LATENCY
from oacfl_radio.phy import ofdm, sounding, spread
from oacfl_radio.phy.ofdm import SYMBOL, Complex
from oacfl_radio.protocol.commands import Aggregation
from oacfl_radio.protocol.records import Kind, Segment

TRIGGER_AMPLITUDE = ofdm.amplitude(-ofdm.SOUNDING_BACKOFF_DB)
#: From the first sample of a trigger to the first sample of the first timer.
TIMER_START = TRIGGER_LENGTH - 1 + DETECT_LATENCY
#: From the first sample of a command's trigger to the first of its PPDU.
PPDU_START = 2 * TRIGGER_LENGTH
#: The longest round trip that the sounding can measure.
MAX_ROUND_TRIP = SYMBOL - TX_LATENCY
#: The nodes that one sounding has room for.
SOUNDING_SLOTS = (CAPTURE_DEPTH - SYMBOL) // sounding.LONG
TRIANGLE = 64
GUARD = 12

_ON_TRIGGER = Stage(listen=Listen.RX)
_ON_OWN_TRIGGER = Stage(transmit=Transmit.RELEASE, listen=Listen.TX)
# A host learns that a program has run from its capture, so even a sender takes a little.
_RECEIPT = Stage(16, capture=True)
# The soundings wait until the trigger has left the fusion node's own receiver.
_SOUNDING_START = SYMBOL

LISTENING = Program(_ON_TRIGGER, (Stage(11008, capture=True),))


def triggered(samples: Complex) -> Complex:
    """Return T0, a gap and `samples`."""
    trigger = TRIGGER_AMPLITUDE * trigger_waveform(0)
    return np.concatenate([trigger, np.zeros(PPDU_START - TRIGGER_LENGTH), samples])


def command_program(samples: int) -> Program:
    """The fusion node sends a stream that starts with T0."""
    rest = Stage(samples - TIMER_START + 2 * TX_LATENCY, transmit=Transmit.RELEASE)
    return Program(_ON_OWN_TRIGGER, (rest, _RECEIPT))


def sounding_node_program(slot: int, *, receipt: bool = True) -> Program:
    """With a `receipt` it suits `Pluto.arm`, and without one `Pluto.answer`."""
    wait = Stage(_SOUNDING_START + slot * sounding.LONG)
    send = Stage(sounding.LONG, transmit=Transmit.RELEASE)
    return Program(_ON_TRIGGER, (wait, send, _RECEIPT) if receipt else (wait, send))


def sounding_fusion_program(slots: int) -> Program:
    """The first sounding starts in the capture at the round-trip time."""
    wait = Stage(_SOUNDING_START + TX_LATENCY, transmit=Transmit.RELEASE)
    return Program(_ON_OWN_TRIGGER, (wait, Stage(slots * sounding.LONG + SYMBOL, capture=True)))


def duration(program: Program) -> int:
    """Return the samples from the start of the trigger to the end of the last timer."""
    return TIMER_START + sum(timer.samples for timer in program.timers)


def repeating(program: Program, period: int) -> Program:
    """The fusion node's spare timer holds each next trigger back until a `period` has passed."""
    return Program(program.wait, (*program.timers, Stage(period - duration(program))), repeat=True)


def oac_capacity(slots: int, *, triangles: bool) -> int:
    """Return the OFDM symbols that the capture buffer has room for in a burst."""
    per_node = 2 * sounding.SHORT + TRIANGLE * triangles
    return (CAPTURE_DEPTH - 2 * GUARD - slots * per_node) // SYMBOL


@dataclass(frozen=True)
class BurstLayout:
    """After the pilot exchange: soundings in turn, the sum, soundings again, triangles in turn.

    Positions count from the start of that payload. `dimensions` are a symbol's channel uses.
    """

    command: Aggregation
    dimensions: float

    @property
    def slots(self) -> int:
        return len(self.command.nodes)

    @property
    def marks(self) -> tuple[int, int]:
        """Those of the leading and the trailing sounding; the pair repeats every 64 bursts."""
        high, low = divmod(self.command.number, sounding.MARKS)
        return low, high

    @property
    def leading(self) -> slice:
        return slice(0, self.slots * sounding.SHORT)

    @property
    def oac(self) -> slice:
        values = math.ceil(self.command.count * self.dimensions)
        symbols = spread.ofdm_symbols(values, self.command.blocks)
        return slice(self.leading.stop, self.leading.stop + symbols * SYMBOL)

    @property
    def trailing(self) -> slice:
        return slice(self.oac.stop, self.oac.stop + self.slots * sounding.SHORT)

    @cached_property
    def exchange(self) -> Exchange:
        payload = self.trailing.stop + self.slots * TRIANGLE * self.command.triangles
        return _exchange(self.slots, payload, self.command.delay)

    @property
    def replies(self) -> list[int]:
        """Where each reply starts in the fusion node's stream, which starts with T0."""
        return [self.exchange.reply_start(slot) for slot in range(self.slots)]

    def node_program(self, slot: int) -> Program:
        program = self.exchange.node_program(slot)
        *exchange, payload = program.timers
        if not self.command.pilots:
            payload = replace(payload, rotate=Rotate.OFF)
        return replace(program, timers=(*exchange, payload), repeat=True)

    def fusion_program(self) -> Program:
        return _fusion_program(self.exchange)

    def payload_start(self, round_trip: int) -> int:
        """Return the payload's place in the fusion node's capture."""
        exchange = sum(
            timer.samples for timer in self.fusion_program().timers[:-1] if timer.capture
        )
        return int(exchange + GUARD + round_trip - 2 * self.command.delay)

    def sent_segments(self) -> tuple[Segment, ...]:
        replies = zip(self.replies, self.command.nodes, strict=True)
        return (
            Segment("trigger", 0, TRIGGER_LENGTH),
            *(Segment("reply", start, start + TRIGGER_LENGTH, node) for start, node in replies),
        )

    def received_segments(self, round_trip: int) -> tuple[Segment, ...]:
        origin = self.payload_start(round_trip)
        segments = [Segment("oac", origin + self.oac.start, origin + self.oac.stop)]
        turns: list[tuple[Kind, int, int]] = [
            ("sounding", self.leading.start, sounding.SHORT),
            ("sounding", self.trailing.start, sounding.SHORT),
            ("triangle", self.trailing.stop, TRIANGLE * self.command.triangles),
        ]
        shows_exchange = self.fusion_program().timers[0].capture
        for slot, node in enumerate(self.command.nodes):
            for kind, first, size in turns:
                if size:
                    start = origin + first + slot * size
                    segments.append(Segment(kind, start, start + size, node))
            if shows_exchange:
                pilot = round_trip + TX_LATENCY + slot * self.exchange.slot_samples
                # The fusion node hears its own reply.
                reply = self.replies[slot] + self.command.delay - TIMER_START
                segments.append(Segment("pilot", pilot, pilot + TRIGGER_LENGTH, node))
                segments.append(Segment("reply", reply, reply + TRIGGER_LENGTH, node))
        return tuple(sorted(segments, key=lambda segment: segment.start))


@lru_cache(maxsize=8)
def _exchange(slots: int, payload: int, delay: int) -> Exchange:
    return Exchange(slots, payload, delay, GUARD)


@lru_cache(maxsize=8)
def _fusion_program(exchange: Exchange) -> Program:
    """The exchange is captured too, for display, whenever the buffer has room for it."""
    program = exchange.fusion_program()
    total = sum(timer.samples for timer in program.timers)
    if total > CAPTURE_DEPTH:
        return program
    timers = [replace(timer, capture=True) for timer in program.timers]
    timers[-1] = replace(timers[-1], samples=timers[-1].samples + total % 2)
    return replace(program, timers=tuple(timers))
