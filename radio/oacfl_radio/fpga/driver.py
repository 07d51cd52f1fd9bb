"""The host's driver for the core."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oacfl.core.checks import real_number
from oacfl_radio.fpga import registers as reg
from oacfl_radio.fpga.mailbox import Bus, CoreMissingError, Mailbox
from oacfl_radio.fpga.program import Program
from oacfl_radio.fpga.registers import Register, State
from oacfl_radio.fpga.triggers import DEFAULT_THRESHOLD, coefficients, trigger_waveform


@dataclass(frozen=True)
class Status:
    """The STATUS register."""

    state: State
    fill: int
    overflow: bool
    underflow: bool
    overrun: bool


def _command(**bits: int) -> tuple[Register, int]:
    return reg.COMMAND, reg.COMMAND.layout.pack(**bits)


class Core:
    """Configures one radio's core through `reg_read` and `reg_write`. Not thread-safe.

    Raises CoreMissingError, having changed nothing, if the firmware has no compatible core.
    Make a new Core after a reconnection: it skips writes of values that it wrote before.

    >>> from oacfl_radio.fpga import Listen, Stage
    >>> from oacfl_radio.fpga.model import CoreModel
    >>> core = Core(CoreModel())
    >>> core.load_triggers()
    >>> core.arm(Program(Stage(listen=Listen.RX), (Stage(2000, capture=True),)))
    >>> core.status().state.name
    'WAIT'
    """

    def __init__(self, bus: Bus, *, timeout_s: float = 1.0) -> None:
        self._mailbox = Mailbox(bus, real_number("timeout_s", timeout_s, 0, math.inf))
        self._written: dict[Register, int] = {}
        self._energies: list[int] = []
        found = reg.VERSION.layout.unpack(self._read(reg.VERSION))
        self.version = (found["major"], found["minor"])
        if (found["magic"], found["major"]) != (reg.MAGIC, reg.VERSION_MAJOR):
            raise CoreMissingError(
                f"this radio's FPGA reports core {found['magic']:#04x} version {found['major']}."
                f"{found['minor']}, and the driver needs {reg.MAGIC:#04x} version "
                f"{reg.VERSION_MAJOR}.x; flash the pluto.frm that fpga/pluto/build.sh builds"
            )

    def load_triggers(
        self,
        waveforms: Sequence[ArrayLike] | None = None,
        *,
        threshold: float = DEFAULT_THRESHOLD,
        squelch: float = 0.0,
    ) -> None:
        """Stop the core and load T0 and T1, by default the chirps of `trigger_waveform`.

        `threshold` is the squared normalised correlation that a trigger must exceed: 1 is a
        perfect match, and noise alone averages 1/64. Signals whose RMS amplitude is below
        `squelch` ADC counts are ignored.
        """
        if waveforms is None:
            waveforms = [trigger_waveform(0), trigger_waveform(1)]
        if len(waveforms) != 2:
            raise ValueError(f"waveforms must hold T0 and T1; got {len(waveforms)} items")
        real_number("threshold", threshold, 0.01, 0.99)
        real_number("squelch", squelch, 0, 2048)
        writes = [_command(stop=1), (reg.SQUELCH, round(squelch**2))]
        triggers = [coefficients(waveform).astype(np.int64) for waveform in waveforms]
        self._energies = [int(np.sum(taps**2)) for taps in triggers]
        for trigger, taps in enumerate(triggers):
            writes.append(self._threshold(trigger, threshold))
            for index, (real, imag) in enumerate((taps & 0xFF).tolist()):
                word = reg.COEFFICIENT.layout.pack(
                    trigger=trigger, index=index, real=real, imag=imag
                )
                writes.append((reg.COEFFICIENT, word))
        self._write(writes)

    def set_threshold(self, trigger: int, threshold: float) -> None:
        """Change the threshold of one loaded trigger. The core stops if that is a change."""
        register, level = self._threshold(trigger, real_number("threshold", threshold, 0.01, 0.99))
        if self._written.get(register) != level:
            self._write([_command(stop=1), (register, level)])

    def load(self, program: Program) -> None:
        """Stop the core and store `program`, so that a later `arm` is a single write."""
        self._write([_command(stop=1), *self._changes(program)])

    def arm(self, program: Program) -> None:
        """Run `program` from its wait, with an empty capture buffer and cleared flags and count."""
        self._launch(program, _command(arm=1, flush=1, clear=1))

    def start(self, program: Program) -> None:
        """Like `arm`, but start the timers now, without a trigger."""
        self._launch(program, _command(start=1, flush=1, clear=1))

    def stop(self, *, flush: bool = False) -> None:
        """Leave bypass or abandon the program: the DAC gets zeros. `flush` drops the capture."""
        enable = reg.CONTROL, reg.CONTROL.layout.pack(enable=1)
        self._write([_command(stop=1, flush=flush), enable])

    def bypass(self) -> None:
        """Make the radio a plain Pluto again. Samples that wait in the TX DMA go on the air."""
        self._write([(reg.CONTROL, 0)])

    def status(self) -> Status:
        fields = reg.STATUS.layout.unpack(self._read(reg.STATUS))
        return Status(
            state=State(fields["state"]),
            fill=fields["fill"],
            overflow=bool(fields["overflow"]),
            underflow=bool(fields["underflow"]),
            overrun=bool(fields["overrun"]),
        )

    def echo(self, word: int) -> int:
        """Write 24 bits to a register and return what it then reads. The register is put back."""
        before = self._read(reg.SQUELCH)
        self._write([(reg.SQUELCH, word)])
        found = self._read(reg.SQUELCH)
        self._write([(reg.SQUELCH, before)])
        return found

    def detections(self) -> int:
        """Return the number of triggers found since `arm` or `start`, modulo 65536."""
        return self._read(reg.DETECTIONS)

    def phase(self) -> float:
        """Return the last latched phase in radians, from -pi to pi."""
        return math.remainder(self._read(reg.PHASE) / reg.PHASE_TURN, 1) * math.tau

    def _threshold(self, trigger: int, threshold: float) -> tuple[Register, int]:
        level = threshold * self._energies[trigger] / (1 << reg.THRESHOLD_SHIFT)
        return reg.THRESHOLDS[trigger], max(1, round(level))

    def _changes(self, program: Program) -> list[tuple[Register, int]]:
        values = program.register_values().items()
        return [(name, value) for name, value in values if self._written.get(name) != value]

    def _launch(self, program: Program, command: tuple[Register, int]) -> None:
        changes = self._changes(program)
        # Stop first, or a trigger could run a mixture of two programs.
        self._write([_command(stop=1), *changes, command] if changes else [command])

    def _read(self, register: Register) -> int:
        # An access that fails may mean a reset, so it must leave nothing remembered.
        known, self._written = self._written, {}
        value = self._mailbox.read(register)
        self._written = known
        return value

    def _write(self, writes: list[tuple[Register, int]]) -> None:
        known, self._written = self._written, {}
        self._mailbox.write(writes)
        self._written = known | dict(writes)
