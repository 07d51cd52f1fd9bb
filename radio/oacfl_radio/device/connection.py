"""A connection to a Pluto with the oacfl core, which gates both DMAs."""

import errno

from oacfl_radio.device.settings import RadioSettings
from oacfl_radio.device.transceiver import MAX_BLOCKS, Transceiver
from oacfl_radio.fpga import Core, CoreError, Program, Stage, State, trigger_waveform
from oacfl_radio.phy.ofdm import Complex

#: The most samples in one block of the TX DMA.
TX_DEPTH = 32768

#: The two waveforms that a core can listen for.
Triggers = tuple[Complex, Complex]


class Connection(Transceiver):
    """Raises CoreMissingError, having changed nothing, if the radio has no core."""

    def __init__(self, settings: RadioSettings, triggers: Triggers | None = None) -> None:
        super().__init__(settings)
        self.core = Core(self._adc)
        self._triggers = triggers or (trigger_waveform(0), trigger_waveform(1))
        self._captured = 0
        # Whether a DMA may hold what the last program left: a capture, or samples to send.
        self._unread = False
        self._unsent = False

    def prepare(self, program: Program) -> None:
        """Empty the DMAs of an abandoned program, and open the RX buffer that this one needs."""
        if self._unread or self._unsent:
            self.abandon()
        captured = program.captured
        if captured and (self._rx_buffer is None or captured != self._captured):
            self._rx_buffer = None
            # The DMA starts with its buffer, and would take whatever the core still holds.
            self.core.stop(flush=True)
            self._rx_buffer = self._iio.Buffer(self._adc, captured)
            self._captured = captured

    def push(self, samples: Complex) -> None:
        if self._tx_buffer is None:
            self._tx_buffer = self._iio.Buffer(self._dac, TX_DEPTH)
        self._unsent = True
        self._write(samples)

    def empty_tx(self) -> None:
        self.abandon()

    def launch(self, program: Program) -> None:
        self._unread = bool(program.captured)
        self.core.arm(program)

    def read(self) -> Complex | None:
        if self._rx_buffer is None:
            return None
        try:
            return self._refill()
        except OSError as error:
            # If the radio is gone rather than untriggered, `abandon` finds out.
            if error.errno == errno.ETIMEDOUT:
                return None
            raise

    def wake(self) -> None:
        """End a blocked `read` with a capture. Cancelling it would make libiio print errors."""
        try:
            self.core.start(Program(Stage(), (Stage(self._captured, capture=True),)))
        except (OSError, CoreError):
            if self._rx_buffer is not None:
                self._rx_buffer.cancel()

    def await_stop(self) -> None:
        """The capture may end a few milliseconds before the transmission does."""
        if self._unsent:
            deadline = self.clock.now() + self._settings.timeout_s
            while self.core.status().state != State.STOPPED:
                if (now := self.clock.now()) > deadline:
                    raise CoreError("its program did not end")
                self.clock.sleep_until(now + 0.001)
        self.completed()

    def completed(self) -> None:
        """Note that the program has sent all its samples, and that every capture has been read."""
        self._unread = self._unsent = False

    def abandon(self) -> None:
        """Stop the core and empty both DMAs, which only destroying their buffers does."""
        self.core.stop(flush=True)
        if self._unread:
            self._rx_buffer = None
        if self._unsent:
            self._tx_buffer = None
        self.completed()

    def _take_over(self) -> None:
        self.core.stop(flush=True)
        # The kernel refuses this while a buffer is open.
        for device in (self._adc, self._dac):
            device.set_kernel_buffers_count(MAX_BLOCKS + 1)
        # With no mean in its coefficients, the correlator's phase ignores a DC offset.
        self.core.load_triggers([waveform - waveform.mean() for waveform in self._triggers])
        self._tx_buffer = self._iio.Buffer(self._dac, TX_DEPTH)

    def _hand_back(self) -> bool:
        try:
            self.core.stop(flush=True)
            self._rx_buffer = self._tx_buffer = None
            self.core.bypass()
        except CoreError:
            return False
        return True
