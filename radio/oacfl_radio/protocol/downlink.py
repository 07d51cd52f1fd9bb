"""What the fusion node's radio sends, and when: commands, triggers and trains."""

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from oacfl_radio.device import Pluto, RadioError
from oacfl_radio.device.connection import TX_DEPTH
from oacfl_radio.fpga import Program
from oacfl_radio.fpga.registers import TRIGGER_LENGTH
from oacfl_radio.phy import ofdm, ppdu
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.protocol import commands, timing
from oacfl_radio.protocol.authentication import Signer
from oacfl_radio.protocol.pace import Pace
from oacfl_radio.protocol.records import Airtime, Recording, Segment

# A trigger that arrives halfway between two of a node's samples may start it on either. Sending
# each command and its triggers up to this much early or late keeps that from happening repeatedly.
_DITHER_SAMPLES = 0.2
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# The triggers of this many bursts are uploaded before a train starts, and the others during it.
_FIRST_UPLOAD = 3
_LONGEST_WAIT_S = 60.0


class Downlink:
    """Sends through `radio`, never before the nodes' hosts can be ready."""

    def __init__(self, radio: Pluto, pace: Pace, key: bytes | None) -> None:
        self._radio, self._pace, self._signer = radio, pace, Signer(key)
        self._rate = radio.settings.sample_rate_hz
        self._not_before = 0.0
        self._commands = 0
        #: How late, in samples, the last command and its triggers are sent.
        self.dither = 0.0
        self.sent: Recording | None = None
        self.airtime = Airtime()

    def command(self, command: commands.Command, extra_s: float = 0.0) -> None:
        """Send a command. The next transmission waits a turnaround, and `extra_s`."""
        self._commands += 1
        self.dither = (2 * (self._commands * _GOLDEN_RATIO % 1) - 1) * _DITHER_SAMPLES
        trailer = isinstance(command, commands.Calibration)
        wait_s = self._pace.turnaround_s + self._pace.retune_s * trailer + extra_s
        payload = self._signer.seal(commands.encode(command), min(wait_s, _LONGEST_WAIT_S))
        stream = timing.triggered(ppdu.encode(payload, trailer=trailer))
        end = timing.PPDU_START + ppdu.length(len(payload))
        segments = [
            Segment("trigger", 0, TRIGGER_LENGTH),
            Segment("command", timing.PPDU_START, end),
        ]
        if trailer:
            segments.append(Segment("trailer", end, len(stream)))
        self.transmit(timing.command_program(len(stream)), stream, tuple(segments), wait_s)

    def transmit(
        self, program: Program, stream: Complex, segments: tuple[Segment, ...], wait_s: float = 0.0
    ) -> Complex:
        """Run a program once and return its capture. The next waits `wait_s`, or a turnaround."""
        stream = ofdm.delay(stream, self.dither)
        self._radio.arm(program, stream, at=self._start())
        capture = self._radio.finish()
        if capture is None:
            raise self._failure()
        self._not_before = self._radio.now() + (wait_s or self._pace.turnaround_s)
        self.airtime += Airtime(timing.duration(program) / self._rate, 1)
        self.sent = self.recording(stream, segments)
        return capture

    def train(self, layout: timing.BurstLayout) -> Generator[Complex, None, None]:
        """Announce the layout's command, trigger each of its bursts, and yield their captures."""
        radio, program, runs = self._radio, layout.fusion_program(), len(layout.command.pieces)
        uploaded = layout.node_program(layout.slots - 1).released
        period = self._pace.period(uploaded, program.captured, self._rate)
        period_s, each = period / self._rate, Airtime(timing.duration(program) / self._rate, 1)
        # The nodes upload their first burst before the train starts.
        self.command(replace(layout.command, period=period), period_s)
        announcement = self._commands

        stream = ofdm.delay(layout.exchange.fusion_samples(timing.TRIGGER_AMPLITUDE), self.dither)
        self.sent = self.recording(stream, layout.sent_segments())
        whole = np.tile(stream, runs)
        cuts = range(_FIRST_UPLOAD * len(stream), len(whole), TX_DEPTH // len(stream) * len(stream))
        first, *rest = np.split(whole, cuts)
        radio.arm(timing.repeating(program, period), first, at=self._start())
        started, read = radio.now(), 0
        # The nodes keep to the whole train, even if it is broken off.
        self._not_before = started + (runs - 1) * period_s + self._pace.turnaround_s
        try:
            for capture in radio.captures(runs, rest):
                read += 1
                self.airtime += each
                yield capture
                if self._commands != announcement:
                    raise RadioError("another command was given in the middle of a train")
            if read < runs:
                raise self._failure()
        finally:
            if self._commands == announcement and radio.connected:
                with suppress(RadioError):
                    radio.abandon()
                    if read < runs:
                        self._not_before += self._pace.turnaround_s
                        unread = min(int((radio.now() - started) / period_s) + 1, runs) - read
                        self.airtime += Airtime(each.seconds * max(unread, 0), max(unread, 0))

    def recording(self, samples: Complex, segments: tuple[Segment, ...]) -> Recording:
        return Recording(samples, segments, self._rate, self._radio.settings.frequency_hz)

    def _start(self) -> float:
        """An emulator that was restarted has set its clock back."""
        return min(self._not_before, self._radio.now() + _LONGEST_WAIT_S)

    def _failure(self) -> RadioError:
        self._radio.close()
        return RadioError(f"the radio {self._radio.settings.uri} did not transmit in time")
