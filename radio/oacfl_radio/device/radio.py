"""One Pluto under either firmware: kept usable across failures, and left as it was found."""

import atexit
import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, Self, TypeVar

import numpy as np

from oacfl_radio.device.clock import EmulatorClock, HostClock
from oacfl_radio.device.errors import FirmwareError, RadioError
from oacfl_radio.device.settings import (
    RX_GAIN_RANGE_DB,
    TX_GAIN_RANGE_DB,
    TX_GAIN_STEP_DB,
    RadioSettings,
)
from oacfl_radio.device.transceiver import Found, Transceiver
from oacfl_radio.fpga import CoreError, CoreMissingError
from oacfl_radio.phy.ofdm import Complex

Link = TypeVar("Link", bound=Transceiver, covariant=True)

_NOMINAL_XO_HZ = 40_000_000
# The range that the kernel driver accepts for xo_correction: 200 ppm.
_XO_REACH_HZ = 8000
# As many blocks as can wait under every firmware.
_UPLOADS = 4


class Radio(ABC, Generic[Link]):
    """A radio's gains, its tuning and its host's clock. One thread at a time may use it.

    It connects on first use, and again on the first use after a failure, when it restores its
    gains and tuning. After a failure, on `close` and when Python exits, the radio gets back the
    settings that it was found with. If it does not answer all of that, it is left muted.
    """

    def __init__(self, settings: RadioSettings) -> None:
        self.settings = settings
        self._tx_gain_db = round(settings.tx_gain_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB
        self._rx_gain_db = round(settings.rx_gain_db)
        self._xo_hz: int | None = None
        self._link: Link | None = None
        self._found: Found | None = None
        self._attending = False
        self._clock = HostClock()
        self._retired = False

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def connected(self) -> bool:
        return self._link is not None

    @property
    def emulated(self) -> bool:
        """Whether the radio, when it was last connected, ran on an emulator's clock."""
        return isinstance(self._clock, EmulatorClock)

    @property
    @abstractmethod
    def firmware_version(self) -> tuple[int, int]:
        """That of the FPGA core, or of ADI's firmware. Asking shows that the radio answers."""

    @property
    def tx_gain_db(self) -> float:
        """The transmit gain. A new value is rounded and limited to what the radio can do."""
        return self._tx_gain_db

    @tx_gain_db.setter
    def tx_gain_db(self, gain_db: float) -> None:
        steps = round(np.clip(gain_db, *TX_GAIN_RANGE_DB) / TX_GAIN_STEP_DB)
        if steps * TX_GAIN_STEP_DB != self._tx_gain_db:
            self._tx_gain_db = steps * TX_GAIN_STEP_DB
            with self._connection() as link:
                link.sdr.tx_hardwaregain_chan0 = self._tx_gain_db

    @property
    def rx_gain_db(self) -> int:
        """The receive gain. A new value is limited to what the radio can do."""
        return self._rx_gain_db

    @rx_gain_db.setter
    def rx_gain_db(self, gain_db: int) -> None:
        gain_db = round(np.clip(gain_db, *RX_GAIN_RANGE_DB))
        if gain_db != self._rx_gain_db:
            self._rx_gain_db = gain_db
            with self._connection() as link:
                link.sdr.rx_hardwaregain_chan0 = gain_db

    def open(self) -> None:
        """Connect now instead of on first use."""
        with self._connection():
            pass

    def close(self) -> None:
        """Leave the radio as it was found, as far as it still answers, and disconnect."""
        link, self._link = self._link, None
        atexit.unregister(self._retire)
        if link is not None and link.close(self._found):
            self._found = None

    def retune(self, offset_hz: float) -> float:
        """Raise both carriers by about `offset_hz`, and the sample clock in proportion.

        Returns the change made, which comes in steps of 23 Hz at 920 MHz. Phase is lost.
        """
        with self._connection() as link:
            frequency, old = self.settings.frequency_hz, link.xo_hz
            change = round(old * frequency / (frequency + offset_hz)) - _NOMINAL_XO_HZ
            self._xo_hz = _NOMINAL_XO_HZ + int(np.clip(change, -_XO_REACH_HZ, _XO_REACH_HZ))
            link.correct_oscillator(self._xo_hz, self._tx_gain_db)
            return frequency * (old / self._xo_hz - 1)

    def calibrate_dc_offset(self) -> None:
        """Run the receiver's calibration again, which connecting has run once."""
        with self._connection() as link:
            link.calibrate_dc_offset()

    def time_upload(self, make: Callable[[], Complex]) -> float:
        """Return the median time to `make` a block and upload it. Only zeros go to the radio."""
        moments = []
        with self._connection() as link:
            for _ in range(_UPLOADS):  # the first may have to open a buffer
                link.push(0 * make())
                moments.append(link.clock.now())
            link.empty_tx()
        return float(np.median(np.diff(moments)))

    def now(self) -> float:
        """Return the host's time in seconds. With an emulated radio it is the emulator's."""
        with self._connection() as link:
            return link.clock.now()

    def last_time(self) -> float:
        """Like `now`, but any thread may ask: an emulator's time is the one that was last read."""
        return self._clock.last_time()

    def sleep_until(self, moment: float) -> None:
        with self._connection() as link:
            link.clock.sleep_until(moment)

    def attend(self, attending: bool) -> None:
        """Say whether this host takes part in the protocol, so that an emulator counts its time."""
        self._attending = attending
        if self.connected:
            with self._connection() as link:
                link.clock.attend(attending)

    def next_round(self) -> None:
        """Say that a round of training has gone by, so that an emulator lets its time pass."""
        with self._connection() as link:
            link.clock.next_round()

    def use_network(self, calls: int, size: int) -> None:
        """Say that this host makes calls with `size` bytes, so that an emulator counts the time."""
        with self._connection() as link:
            link.clock.use_network(calls, size)

    @abstractmethod
    def _connect(self) -> Link:
        """Connect, and check the firmware."""

    def _retire(self) -> None:
        """Close for good: a daemon thread that outlives this must not unmute the radio again."""
        self._retired = True
        self.close()

    @contextmanager
    def _connection(self) -> Iterator[Link]:
        if self._retired:
            raise RadioError("Python is exiting")
        try:
            if self._link is None:
                link = self._link = self._connect()
                self._clock = link.clock
                atexit.register(self._retire)
                # A radio that was cut off may still have our settings, which are not its own.
                self._found = self._found or link.find()
                link.configure(self._tx_gain_db, self._rx_gain_db, self._xo_hz)
                if self._attending:
                    link.clock.attend(True)
            yield self._link
        except BaseException as error:
            self.close()
            if isinstance(error, CoreMissingError):
                raise FirmwareError(f"{self.settings.uri}: {error}") from None
            if isinstance(error, OSError) and error.errno == errno.EINVAL:
                raise RadioError(f"the radio {self.settings.uri} refused a setting") from error
            if isinstance(error, OSError | CoreError):
                raise RadioError(f"no answer from the radio {self.settings.uri}: {error}") from None
            raise
