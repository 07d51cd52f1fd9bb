"""A node with the oacfl core: it listens for commands on the air and obeys them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from oacfl.core.pairing import pair
from oacfl_radio.device import Pluto, RadioSettings
from oacfl_radio.fpga import Program, trigger_waveform
from oacfl_radio.phy import ofdm, ppdu, sounding
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.phy.precoder import Shape
from oacfl_radio.protocol import commands, timing
from oacfl_radio.protocol.agent import Agent, HeldJob
from oacfl_radio.protocol.authentication import Verifier
from oacfl_radio.protocol.commands import Aggregation, Calibration, Feedback, Sounding
from oacfl_radio.protocol.transmission import burst_samples, oac_amplitude

# The RMS level for a PPDU at the ADC. A trigger is 7 dB stronger.
_RX_LEVEL = 0.12
_RX_DEAD_BAND_DB = 3.0
# Smaller offsets, in parts of the carrier, are turned out of the samples instead: retuning is slow,
# and its steps are 2.5e-8.
_RETUNE_ABOVE = 3e-8
# How long after an announced trigger a node first looks whether it came, and how much of the
# announced wait it then adds for one that is late.
_MARGIN_S, _GRACE = 0.005, 0.25


@dataclass(frozen=True)
class _Cue:
    """When the trigger that a command announces will come."""

    #: The host's time when it had the command, and the time from the command to the trigger.
    heard: float
    wait_s: float
    #: The core starts on a whole sample. The command's trigger really arrived this much later.
    late: float
    #: Whether the core listens with its second trigger, which is T0 half a sample late.
    halfway: bool = False


class NodeAgent(Agent[Pluto]):
    """Owns the radio of node number `node`, and serves the fusion node from a thread.

    `start` raises if the radio cannot be used. Later failures are survived: the agent keeps trying
    to reconnect. `load`, `discard` and `status` may be called from any thread. With a `key` it
    obeys only a fusion node that has the same, and each command only once.
    """

    def __init__(self, node: int, settings: RadioSettings, *, key: bytes | None = None) -> None:
        self._verifier = Verifier(key)
        triggers = trigger_waveform(0), trigger_waveform(0, 0.5)
        super().__init__(node, Pluto(settings, triggers=triggers))
        self._armed = False

    def _begin(self) -> None:
        self._radio.arm(timing.LISTENING)
        self._armed = True
        self._radio.attend(True)

    def _wake(self) -> None:
        self._radio.interrupt()

    def _work(self) -> None:
        if not self._armed:
            if not self._radio.connected:
                self._check_radio()
            self._radio.arm(timing.LISTENING)
        self._armed = False
        if (capture := self._radio.finish()) is not None:
            self._obey(capture)

    def _obey(self, capture: Complex) -> None:
        heard = self._radio.now()
        packet = ppdu.decode(capture, latest_start=timing.PPDU_START)
        if packet is None:
            return
        payload, wait_s = self._verifier.open(packet.payload)
        command = commands.decode(payload)
        cue = _Cue(heard, wait_s, packet.arrival - (timing.PPDU_START - timing.TIMER_START))
        if command is None or self.node not in command.nodes:
            if isinstance(command, Aggregation):
                self._sit_out(command, cue)
            return
        slot = command.nodes.index(self.node)
        match command:
            case Calibration():
                self._calibrate(capture, packet)
            case Sounding():
                self._sound(slot, cue)
            case Feedback():
                self._correct(command.corrections[slot])
            case Aggregation():
                self._aggregate(command, slot, cue)
        self._obeyed += 1
        self._error = ""

    def _calibrate(self, capture: Complex, packet: ppdu.Packet) -> None:
        start = max(round(packet.arrival), 0)
        level = np.std(capture[start : start + 3 * ofdm.SYMBOL // 2])
        excess_db = float(20 * np.log10(level / _RX_LEVEL))
        if abs(excess_db) > _RX_DEAD_BAND_DB:
            self._radio.rx_gain_db -= round(excess_db)
        rotation = ppdu.trailer_rotation(capture, packet)
        if rotation is not None:
            self._set_offset(rotation * self._rate, _RETUNE_ABOVE)

    def _arrival(self, cue: _Cue, after_s: float) -> float:
        """Return how late on this radio's samples a trigger comes, `after_s` after the first."""
        # One oscillator drives the carrier and the sample clock, so both are off in proportion.
        slowness = self._fine_hz / self._radio.settings.frequency_hz
        return cue.late - slowness * self._rate * (cue.wait_s + after_s)

    def _steady(self, program: Program, cue: _Cue, seconds: float) -> tuple[Program, _Cue]:
        """Listen with the trigger whose peak stays clear of the edge between two samples."""
        halfway = abs(math.remainder(self._arrival(cue, seconds / 2), 1)) > 0.25
        wait = replace(program.wait, trigger=int(halfway))
        return replace(program, wait=wait), replace(cue, halfway=halfway)

    def _timed(self, cue: _Cue, after_s: float) -> Shape:
        """Return the precoder that makes up for the core's start on a whole sample."""
        late = self._arrival(cue, after_s)
        late -= round(late - cue.halfway / 2)
        return replace(self._precoder, delay=self._precoder.delay + late)

    def _sound(self, slot: int, cue: _Cue) -> None:
        program, cue = self._steady(timing.sounding_node_program(slot, receipt=False), cue, 0)
        samples = sounding.long_waveform(self._timed(cue, 0).response())
        end = self._end(cue, timing.duration(program))
        turned = ofdm.shift(samples, self._fine_hz / self._rate)
        self._radio.answer(program, [turned], 1, end, _GRACE * cue.wait_s)

    def _aggregate(self, command: Aggregation, slot: int, cue: _Cue) -> None:
        job = self._asked_for(command, slot)
        program = timing.BurstLayout(command, job.constellation.uses).node_program(slot)
        bursts = command.bursts()
        program, cue = self._steady(program, cue, (len(bursts) - 1) * command.period / self._rate)
        end = self._end(cue, (len(bursts) - 1) * command.period + timing.duration(program))
        with self._louder(job) as raised_db:
            blocks = self._blocks(bursts, slot, job, cue, raised_db)
            # In each burst the core finds the trigger and its own reply.
            self._radio.answer(program, blocks, 2 * len(bursts), end, _GRACE * cue.wait_s)

    def _blocks(
        self, bursts: Iterable[Aggregation], slot: int, job: HeldJob, cue: _Cue, raised_db: float
    ) -> Iterator[Complex]:
        """Compute each burst's samples only when they are to be uploaded."""
        matrix = job.constellation.matrix
        for place, burst in enumerate(bursts):
            points = matrix.T * oac_amplitude(matrix, burst.blocks)
            values = points[job.symbols[burst.first : burst.first + burst.count]]
            values[: max(job.loud_symbols - burst.first, 0)] *= ofdm.amplitude(job.power_db)
            values = np.pad(values, ((0, burst.count - len(values)), (0, 0)))
            values = pair(values) if job.constellation.paired else values.ravel()
            layout = timing.BurstLayout(burst, job.constellation.uses)
            precoder = self._timed(cue, place * burst.period / self._rate)
            samples = burst_samples(layout, slot, values, precoder, self._fine_hz / self._rate)
            yield samples * ofdm.amplitude(-raised_db) if raised_db else samples

    def _sit_out(self, command: Aggregation, cue: _Cue) -> None:
        """Each trigger of the others' train would look like the start of a command."""
        self._radio.sleep_until(self._end(cue, (len(command.pieces) - 1) * command.period))

    def _end(self, cue: _Cue, samples: int) -> float:
        return cue.heard + cue.wait_s + samples / self._rate + _MARGIN_S
