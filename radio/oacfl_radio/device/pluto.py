"""A Pluto that sends and captures under the control of the oacfl core."""

import threading
from collections.abc import Generator, Iterable

import numpy as np

from oacfl_radio.device.connection import TX_DEPTH, Connection, Triggers
from oacfl_radio.device.radio import Radio
from oacfl_radio.device.settings import RadioSettings
from oacfl_radio.fpga import Program, State
from oacfl_radio.phy.ofdm import Complex


class Pluto(Radio[Connection]):
    """Its core listens for `triggers`, by default T0 and T1. Any thread may call `interrupt`."""

    def __init__(self, settings: RadioSettings, *, triggers: Triggers | None = None) -> None:
        super().__init__(settings)
        self._triggers = triggers
        self._interrupted = False
        # While the owning thread is blocked in a read it leaves the core to `interrupt`.
        self._reading: Connection | None = None
        self._handover = threading.Lock()

    @property
    def core_version(self) -> tuple[int, int]:
        """The major and minor version of the FPGA core. Asking shows that the radio answers."""
        with self._connection() as link:
            link.core.status()
            return link.core.version

    @property
    def firmware_version(self) -> tuple[int, int]:
        return self.core_version

    def open(self) -> None:
        """Connect now instead of on first use, and forget an earlier `interrupt`."""
        self._interrupted = False
        super().open()

    def interrupt(self) -> None:
        """Make `finish` return None, now and until the next `open`."""
        with self._handover:
            self._interrupted = True
            if self._reading is not None:
                self._reading.wake()

    def echo(self, word: int) -> int:
        """Send 24 bits through the mailbox and back."""
        with self._connection() as link:
            return link.core.echo(word)

    def set_threshold(self, trigger: int, threshold: float) -> None:
        """Change a trigger's detection threshold until the radio next connects."""
        with self._connection() as link:
            link.core.set_threshold(trigger, threshold)

    def arm(
        self, program: Program, samples: Complex | None = None, *, at: float | None = None
    ) -> None:
        """Start `program`, with `samples` (full scale 1.0, clipped) waiting to be released.

        With `at`, everything is made ready now, and the program starts no earlier than that time.
        """
        # The end of a program is awaited by reading its capture, two samples at a time.
        if not program.captured or program.captured % 2:
            raise ValueError(f"captures must be even and not empty; got {program.captured} samples")
        if samples is not None:
            _check(samples)
        with self._connection() as link:
            link.prepare(program)
            if samples is not None:
                link.push(samples)
            if at is not None:
                link.core.load(program)
                link.clock.sleep_until(at)
            link.launch(program)

    def finish(self) -> Complex | None:
        """Wait for the armed program to end and return its capture, with full scale at 1.0.

        Returns None, and drops whatever was waiting to be sent, if no trigger came in time.
        """
        with self._connection() as link:
            capture = self._read(link)
            if capture is not None:
                link.await_stop()
            return capture

    def captures(self, runs: int, blocks: Iterable[Complex]) -> Generator[Complex, None, None]:
        """Send `blocks` after the samples of an armed program that repeats, and yield its captures.

        The DMAs hold them all, so the radio never waits for the caller. It ends early if a capture
        does not come. The program is abandoned by the next `arm`, or by `abandon`.
        """
        with self._connection() as link:
            for block in blocks:
                link.push(_check(block))
        for run in range(runs):
            with self._connection() as link:
                capture = self._read(link)
                if capture is None:
                    return
                if run == runs - 1:
                    link.completed()
            yield capture

    def answer(
        self, program: Program, blocks: Iterable[Complex], triggers: int, end: float, grace_s: float
    ) -> None:
        """Send a block on each run of a program that captures nothing, and return at time `end`.

        Later blocks are computed and uploaded while earlier ones are on the air. If the core has
        found fewer than `triggers` by the end, it gets `grace_s` more, and the rest is dropped.
        """
        with self._connection() as link:
            link.prepare(program)
            for index, block in enumerate(blocks):
                link.push(_check(block))
                if index == 0:
                    link.launch(program)
                if self._interrupted or link.clock.now() > end + grace_s:
                    break
            else:
                for moment in (end, end + grace_s):
                    link.clock.sleep_until(moment)
                    if link.core.detections() >= triggers:
                        status = link.core.status()
                        if status.state <= State.WAIT and not status.underflow:
                            link.completed()
                            return
            link.abandon()

    def rehearse(self, program: Program, samples: Complex) -> None:
        """Do all that `answer` does before a trigger can come, but leave the core stopped."""
        with self._connection() as link:
            link.prepare(program)
            link.push(_check(samples))
            link.core.load(program)

    def abandon(self) -> None:
        """Stop the program, and drop what it has not sent and what has not been read."""
        if self.connected:
            with self._connection() as link:
                link.abandon()

    def _read(self, link: Connection) -> Complex | None:
        with self._handover:
            self._reading = None if self._interrupted else link
        try:
            capture = None if self._reading is None else link.read()
        finally:
            with self._handover:
                self._reading = None
        if capture is None or self._interrupted:
            link.abandon()
            return None
        return capture

    def _connect(self) -> Connection:
        return Connection(self.settings, self._triggers)


def _check(samples: Complex) -> Complex:
    if len(samples) > TX_DEPTH or not np.isfinite(samples).all():
        raise ValueError(f"samples must be at most {TX_DEPTH} finite numbers")
    return samples
