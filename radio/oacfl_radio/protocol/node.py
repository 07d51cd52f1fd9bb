"""A node: it listens for commands and obeys them."""

import logging
import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl.core.pairing import pair
from oacfl_radio.device import Pluto, RadioError, RadioSettings
from oacfl_radio.device.settings import TX_GAIN_RANGE_DB
from oacfl_radio.fpga import Program, trigger_waveform
from oacfl_radio.phy import ofdm, ppdu, sounding
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.phy.precoder import Shape
from oacfl_radio.protocol import commands, timing
from oacfl_radio.protocol.authentication import Verifier
from oacfl_radio.protocol.commands import Aggregation, Calibration, Feedback, Sounding
from oacfl_radio.protocol.transmission import burst_samples, oac_amplitude

logger = logging.getLogger(__name__)

#: A node keeps the jobs it was given last, and forgets older ones.
MAX_JOBS = 4

_RECONNECT_S = 0.2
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
class NodeStatus:
    """What a node knows about itself."""

    node: int
    connected: bool
    #: Why the radio was last lost or a command refused; empty once that is over.
    error: str
    tx_gain_db: float
    rx_gain_db: int
    #: The whole frequency correction in force.
    correction_hz: float
    #: The commands obeyed since the start.
    commands: int
    jobs: tuple[str, ...]
    #: The FPGA core's major and minor version, while the radio is connected.
    core_version: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class _Job:
    name: str
    symbols: NDArray[np.unsignedinteger[Any]]
    constellation: Constellation
    ticket: int = 0
    power_db: float = 0.0
    loud_symbols: int = 0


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


class NodeAgent:
    """Owns the radio of node number `node`, and serves the fusion node from a thread.

    `start` raises if the radio cannot be used. Later failures are survived: the agent keeps trying
    to reconnect. `load`, `discard` and `status` may be called from any thread. With a `key` it
    obeys only a fusion node that has the same, and each command only once.
    """

    def __init__(self, node: int, settings: RadioSettings, *, key: bytes | None = None) -> None:
        self._verifier = Verifier(key)
        (self.node,) = commands.checked_nodes([node])
        self._radio = Pluto(settings, triggers=(trigger_waveform(0), trigger_waveform(0, 0.5)))
        self._rate = settings.sample_rate_hz
        self._precoder = Shape()
        self._tuned_hz = 0.0
        self._fine_hz = 0.0
        self._jobs: dict[int, _Job] = {}
        self._jobs_lock = threading.Lock()
        self._obeyed = 0
        self._error = ""
        self._core_version: tuple[int, int] | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        if self._thread is not None:
            raise RuntimeError(f"node {self.node} is already running")
        self._radio.open()
        self._core_version, self._error = self._radio.core_version, ""
        self._radio.arm(timing.LISTENING)
        self._radio.attend(True)
        self._stopping.clear()
        name = f"oacfl-node-{self.node}"
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop listening, mute the radio and let go of it."""
        self._stopping.set()
        self._radio.interrupt()
        if self._thread is not None:
            self._thread.join()
        self._thread = None

    def load(
        self,
        job_id: str,
        symbols: ArrayLike,
        constellation: Constellation,
        *,
        ticket: int = 0,
        power_db: float = 0.0,
        loud_symbols: int | None = None,
    ) -> None:
        """Hold a job's (M,) symbol indices until the fusion node asks for them by `job_id`.

        A command must name the `ticket`, so a new one shuts out every recorded command. To play an
        attacker, `power_db` sends the first `loud_symbols`, or all, that much above the soundings.
        """
        whole_number("ticket", ticket, 0, commands.MAX_TICKET)
        real_number("power_db", power_db, -100, 100)
        indices, levels = np.asarray(symbols), constellation.levels
        if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
            raise ValueError(
                f"symbols must be a flat, non-empty array of integers; got {indices.dtype} "
                f"with shape {indices.shape}"
            )
        if indices.min() < 0 or indices.max() >= levels:
            raise ValueError(
                f"symbols must be from 0 to {levels - 1}; got {indices.min()} to {indices.max()}"
            )
        tag = commands.job_tag(job_id, len(indices), constellation)
        loud = (
            len(indices) if loud_symbols is None else whole_number("loud_symbols", loud_symbols, 0)
        )
        indices = indices.astype(np.min_scalar_type(levels - 1))
        job = _Job(job_id, indices, constellation, ticket, power_db, loud)
        with self._jobs_lock:
            kept = [item for item in self._jobs.items() if item[1].name != job_id]
            self._jobs = dict([*kept, (tag, job)][-MAX_JOBS:])

    def discard(self, job_id: str) -> None:
        """Forget a job, if it is held."""
        with self._jobs_lock:
            self._jobs = {tag: job for tag, job in self._jobs.items() if job.name != job_id}

    @property
    def running(self) -> bool:
        """Whether the agent has been started, and neither `stop` nor a defect has ended it."""
        return self._thread is not None and self._thread.is_alive()

    @property
    def status(self) -> NodeStatus:
        return NodeStatus(
            node=self.node,
            connected=self._radio.connected,
            error=self._error,
            tx_gain_db=self._radio.tx_gain_db,
            rx_gain_db=self._radio.rx_gain_db,
            correction_hz=self._tuned_hz + self._fine_hz,
            commands=self._obeyed,
            jobs=tuple(job.name for job in self._jobs.values()),
            core_version=self._core_version if self._radio.connected else None,
        )

    def _serve(self) -> None:
        armed = True
        try:
            while not self._stopping.is_set():
                try:
                    if not armed:
                        self._listen()
                    armed = False
                    capture = self._radio.finish()
                    if capture is not None:
                        self._obey(capture)
                except RadioError as error:
                    self._report(str(error))
                    self._stopping.wait(_RECONNECT_S)
                except ValueError as error:
                    self._report(f"refused a command: {error}")
        except BaseException as error:
            self._error = f"stopped by {error!r}"
            raise
        finally:
            self._radio.close()
            self._radio.attend(False)

    def _listen(self) -> None:
        reconnects = not self._radio.connected
        if reconnects:
            self._core_version = self._radio.core_version
        self._radio.arm(timing.LISTENING)
        if reconnects:
            logger.info("node %d: the radio is back", self.node)
            self._error = ""

    def _report(self, message: str) -> None:
        if message != self._error:
            logger.warning("node %d: %s", self.node, message)
        self._error = message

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
            self._set_offset(rotation * self._rate)

    def _correct(self, correction: commands.Correction) -> None:
        self._precoder = self._precoder.without(correction.shape)
        self._radio.tx_gain_db -= correction.level_db
        self._fine_hz -= correction.cfo_hz

    def _set_offset(self, offset_hz: float) -> None:
        """Send `offset_hz` above the present carrier from now on."""
        tuned = 0.0
        if abs(offset_hz) > _RETUNE_ABOVE * self._radio.settings.frequency_hz:
            tuned = self._radio.retune(offset_hz)
        self._tuned_hz += tuned
        self._fine_hz = offset_hz - tuned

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
        # An attacker raises its gain and turns all but its loud symbols down again in the samples.
        gain_db = self._radio.tx_gain_db
        self._radio.tx_gain_db += min(max(job.power_db, 0), TX_GAIN_RANGE_DB[1] - gain_db)
        try:
            blocks = self._blocks(bursts, slot, job, cue, self._radio.tx_gain_db - gain_db)
            # In each burst the core finds the trigger and its own reply.
            self._radio.answer(program, blocks, 2 * len(bursts), end, _GRACE * cue.wait_s)
        finally:
            self._radio.tx_gain_db = gain_db

    def _asked_for(self, command: Aggregation, slot: int) -> _Job:
        if command.levels:
            symbols = commands.pattern(command.job, self.node, command.count, command.levels)
            constellation = Constellation(command.levels, command.digits)
            return _Job("pattern", symbols.astype(np.uint16), constellation)
        job = self._jobs.get(command.job)
        if job is None:
            raise ValueError("it asks for a job that this node does not hold")
        if job.ticket != (command.tickets[slot] if command.tickets else 0):
            raise ValueError("it lacks the ticket that came with the job's symbols")
        if command.first + max(command.pieces) * command.count >= len(job.symbols):
            raise ValueError("it asks for parameters past the end of the job")
        return job

    def _blocks(
        self, bursts: Iterable[Aggregation], slot: int, job: _Job, cue: _Cue, raised_db: float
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
