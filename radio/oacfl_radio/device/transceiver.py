"""A connection to a Pluto's AD9363, which is the same under every firmware."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from oacfl_radio.device.clock import clock_of
from oacfl_radio.device.errors import FirmwareError, RadioError
from oacfl_radio.device.settings import TX_GAIN_RANGE_DB, RadioSettings
from oacfl_radio.phy.ofdm import Complex

ADC_FULL_SCALE = 2048
# The DAC takes the top 12 bits of 16.
DMA_FULL_SCALE = 32768
#: The blocks that can wait in either DMA. ADI's kernel grants 64, and libiio always holds one.
MAX_BLOCKS = 63

#: The values of a radio's attributes, by a name of our own.
Found = dict[str, str]

_TRACKING_LOOPS = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
# libiio's default. The number that a radio has cannot be read.
_KERNEL_BUFFERS = 4


def libraries() -> tuple[Any, Any]:
    try:
        import adi
        import iio
    except ImportError as error:
        raise RadioError(f"{error}; in oacfl's folder, run: pip install '.[radio]'") from None
    except (AttributeError, OSError, TypeError):
        raise RadioError(
            "the libiio 0.x library is missing; on Debian or Ubuntu: apt install libiio0"
        ) from None
    return adi, iio


class Transceiver(ABC):
    """One connection. Making it changes nothing in the radio; a subclass adds the DMAs' gates."""

    def __init__(self, settings: RadioSettings) -> None:
        self._adi, self._iio = libraries()
        self._settings = settings
        self._context = context = self._iio.Context(settings.uri)
        context.set_timeout(round(settings.timeout_s * 1000))
        names = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
        self._phy, self._adc, self._dac = devices = [context.find_device(name) for name in names]
        if any(device is None for device in devices):
            raise FirmwareError(f"{settings.uri} is not an ADALM-Pluto: it has no AD936x")
        self.clock = clock_of(context)
        self.sdr = self._adi.Pluto(context)
        self.xo_hz = int(self._phy.attrs["xo_correction"].value)
        self._rx_buffer: Any = None
        self._tx_buffer: Any = None

    def find(self) -> Found:
        """Read all that `configure` and the protocol will change."""
        return {name: attribute.value for name, attribute in self._attributes().items()}

    def configure(self, tx_gain_db: float, rx_gain_db: int, xo_hz: int | None) -> None:
        sdr, settings = self.sdr, self._settings
        # A new bandwidth or rate runs a calibration that transmits tones.
        self._mute()
        # Closing a TX buffer selects the tone generators again, so their scales must be zero.
        sdr.dds_scales = [0] * 4
        sdr.disable_dds()
        self._power_down(False)
        sdr.tx_lo = sdr.rx_lo = round(settings.frequency_hz)
        sdr.tx_rf_bandwidth = sdr.rx_rf_bandwidth = round(settings.sample_rate_hz)
        sdr.sample_rate = round(settings.sample_rate_hz)
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = rx_gain_db
        # These loops would change the gain and the phase in the middle of a burst.
        receiver = self._phy.find_channel("voltage0", False)
        for name in _TRACKING_LOOPS:
            receiver.attrs[name].value = "0"
        for device, output in ((self._adc, False), (self._dac, True)):
            for name in ("voltage0", "voltage1"):
                device.find_channel(name, output).enabled = True
        self._take_over()
        self.calibrate_dc_offset()
        self.correct_oscillator(xo_hz or self.xo_hz, tx_gain_db)

    def calibrate_dc_offset(self) -> None:
        """With tracking off, ADI asks for this once, and after a move of over 100 MHz (UG-570)."""
        self._phy.attrs["calib_mode"].value = "rf_dc_offs"

    def correct_oscillator(self, xo_hz: int, tx_gain_db: float) -> None:
        """The kernel sets the clocks and both carriers anew. The transmitter is muted meanwhile."""
        self._mute()
        self._phy.attrs["xo_correction"].value = str(xo_hz)
        self.xo_hz = xo_hz
        self.sdr.tx_hardwaregain_chan0 = tx_gain_db

    def close(self, found: Found | None = None) -> bool:
        """Mute the radio, then put back what was `found`. Returns whether all of that was done."""
        restored = False
        try:
            self._mute()
            self._power_down(True)
            if self._hand_back() and found:
                self._restore(found)
                restored = True
        except OSError:
            # Do not wait for the radio again. It stops its DMAs when the connections close.
            for buffer in (self._rx_buffer, self._tx_buffer):
                if buffer is not None:
                    buffer.cancel()
        self._rx_buffer = self._tx_buffer = None
        self.sdr.close()
        return restored

    @abstractmethod
    def push(self, samples: Complex) -> None:
        """Queue a block in the TX DMA."""

    @abstractmethod
    def empty_tx(self) -> None:
        """Take back the blocks that wait, which only destroying their buffer does."""

    @abstractmethod
    def _take_over(self) -> None:
        """Put the DMAs under the control of this firmware's gates."""

    @abstractmethod
    def _hand_back(self) -> bool:
        """Empty the DMAs and open their gates. Returns False if that could not be done."""

    def _write(self, samples: Complex) -> None:
        """Queue one block in the TX buffer, with full scale at 1.0 and clipped there."""
        block = np.zeros(len(samples) + len(samples) % 2, np.complex64)
        block[: len(samples)] = samples
        rails = block.view(np.float32)
        rails *= DMA_FULL_SCALE
        np.rint(rails.clip(-DMA_FULL_SCALE, DMA_FULL_SCALE - 1, out=rails), out=rails)
        self._tx_buffer.write(bytearray(rails.astype("<i2").data))
        self._tx_buffer.push(len(block))

    def _refill(self) -> Complex:
        self._rx_buffer.refill()
        counts = np.frombuffer(self._rx_buffer.read(), "<i2")
        return np.asarray((counts / ADC_FULL_SCALE).view(np.complex128))

    def _attributes(self) -> dict[str, Any]:
        """In the order in which they are put back, so that the transmitter comes last."""
        channel = self._phy.find_channel
        rx, tx = channel("voltage0", False).attrs, channel("voltage0", True).attrs
        tx_lo = channel("altvoltage1", True).attrs
        tones = [self._dac.find_channel(f"altvoltage{tone}", True).attrs for tone in range(4)]
        return {
            "xo": self._phy.attrs["xo_correction"],
            "rate": rx["sampling_frequency"],
            "filter": channel("out", False).attrs["voltage_filter_fir_en"],
            "rx bandwidth": rx["rf_bandwidth"],
            "tx bandwidth": tx["rf_bandwidth"],
            **{name: rx[name] for name in _TRACKING_LOOPS},
            "rx carrier": channel("altvoltage0", True).attrs["frequency"],
            "tx carrier": tx_lo["frequency"],
            "rx gain": rx["hardwaregain"],
            "gain mode": rx["gain_control_mode"],
            **{f"{key} {n}": tone[key] for key in ("scale", "raw") for n, tone in enumerate(tones)},
            "tx off": tx_lo["powerdown"],
            "tx gain": tx["hardwaregain"],
        }

    def _restore(self, found: Found) -> None:
        for device in (self._adc, self._dac):
            device.set_kernel_buffers_count(_KERNEL_BUFFERS)
        # The kernel calibrates the transmitter after some of these, which needs its synthesiser.
        self._power_down(False)
        for name, attribute in self._attributes().items():
            if attribute.value == found[name]:
                continue
            if name == "rate":  # pyadi-iio also loads a filter that suits it
                self.sdr.sample_rate = int(found[name])
            elif name == "rx gain" and found["gain mode"] != "manual":
                with suppress(OSError):  # it was the automatic control's, which takes over again
                    attribute.value = found[name].removesuffix(" dB")
            else:
                attribute.value = found[name].removesuffix(" dB")

    def _mute(self) -> None:
        self.sdr.tx_hardwaregain_chan0 = TX_GAIN_RANGE_DB[0]

    def _power_down(self, down: bool) -> None:
        self._phy.find_channel("altvoltage1", True).attrs["powerdown"].value = str(int(down))
