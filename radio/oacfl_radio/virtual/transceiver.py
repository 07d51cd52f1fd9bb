"""An emulated AD9363: its IIO attributes, and the analogue behaviour that follows from them."""

import errno

import numpy as np

from oacfl_radio.device.settings import FREQUENCY_RANGE_HZ, TX_GAIN_RANGE_DB, TX_GAIN_STEP_DB
from oacfl_radio.phy.ofdm import amplitude
from oacfl_radio.virtual.environment import Environment

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
DEVICE_NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}

# An attribute's key is what the iiod protocol calls it: device, direction and channel, name.
_XO = f"{PHY} xo_correction"
_RATE = f"{PHY} INPUT voltage0 sampling_frequency"
_RX_GAIN = f"{PHY} INPUT voltage0 hardwaregain"
_GAIN_MODE = f"{PHY} INPUT voltage0 gain_control_mode"
_TX_GAIN = f"{PHY} OUTPUT voltage0 hardwaregain"
_RX_LO = f"{PHY} OUTPUT altvoltage0 frequency"
_TX_LO = f"{PHY} OUTPUT altvoltage1 frequency"
_TX_OFF = f"{PHY} OUTPUT altvoltage1 powerdown"
CALIBRATION = f"{PHY} calib_mode"
_FIR = f"{PHY} INPUT out voltage_filter_fir_en"
_RX_BANDWIDTH = f"{PHY} INPUT voltage0 rf_bandwidth"
_TX_BANDWIDTH = f"{PHY} OUTPUT voltage0 rf_bandwidth"
_DC_TRACKING = f"{PHY} INPUT voltage0 rf_dc_offset_tracking_en"
_TONES = [f"{DAC} OUTPUT altvoltage{tone}" for tone in range(4)]
# After these the kernel calibrates the TX quadrature, for which the transmitter sends a tone.
_RECALIBRATING = (_RATE, _FIR, _RX_BANDWIDTH, _TX_BANDWIDTH)
#: Writing one of these keeps the radio busy for a while.
SLOW = (*_RECALIBRATING, _XO, _RX_LO, _TX_LO, CALIBRATION)

_XO_HZ = 40_000_000
POWER_UP = {
    _XO: str(_XO_HZ),
    f"{PHY} filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
    f"{PHY} tx_path_rates": "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 "
    "TF:30720000 TXSAMP:30720000",
    f"{PHY} DEBUG loopback": "0",
    CALIBRATION: "auto",
    _FIR: "0",
    _RATE: "30720000",
    _RX_GAIN: "71.000000 dB",
    _GAIN_MODE: "slow_attack",
    _RX_BANDWIDTH: "18000000",
    f"{PHY} INPUT voltage0 quadrature_tracking_en": "1",
    _DC_TRACKING: "1",
    f"{PHY} INPUT voltage0 bb_dc_offset_tracking_en": "1",
    _TX_GAIN: "-10.000000 dB",
    _TX_BANDWIDTH: "18000000",
    _RX_LO: "2400000000",
    _TX_LO: "2450000000",
    _TX_OFF: "0",
    **{
        f"{tone} {name}": value
        for tone in _TONES
        for name, value in {
            "raw": "1",
            "scale": "0.000000",
            "frequency": "1000000",
            "phase": "0",
        }.items()
    },
}
_LIMITS = {
    _XO: (_XO_HZ - 8000, _XO_HZ + 8000),
    _RATE: (520_833, 61_440_000),
    _RX_GAIN: (-1, 73),
    _TX_GAIN: TX_GAIN_RANGE_DB,
    _RX_LO: FREQUENCY_RANGE_HZ,
    _TX_LO: FREQUENCY_RANGE_HZ,
    _TX_OFF: (0, 1),
    _FIR: (0, 1),
    _DC_TRACKING: (0, 1),
    **{f"{tone} raw": (0, 1) for tone in _TONES},
    **{f"{tone} scale": (0, 1) for tone in _TONES},
    **{f"{tone} frequency": (0, 30_720_000) for tone in _TONES},
}

# A full-scale tone leaves at this power with 0 dB of gain. One of 0 dBm fills the ADC at 0 dB.
_TX_FULL_SCALE_DBM = 7.0
# The filter that pyadi-iio loads up to this rate has half the gain that its interpolation needs.
_FIR_LOSS_DB, _LOSSY_FIR_RATE_HZ = 6.0, 20e6
_CALIBRATION_TONE = 0.25
_LO_STEP_HZ = 2.0
# The resolution of the fractional synthesiser behind the sample clock.
_CLOCK_STEP = 1.5e-8
_GAIN_STEP_ERROR_DB = 0.05
_GAIN_WANDER_S = 10.0
# The sample clock stops for up to this many samples while its synthesiser locks anew.
_RELOCK_SAMPLES = 10_000
# A receiver's DC calibration holds within this distance of the carrier that it was run at.
_DC_REACH_HZ = 100e6


class Transceiver:
    """One radio's analogue half. Hosts reach `read` and `write`; the rest is the medium's."""

    def __init__(self, environment: Environment, random: np.random.Generator) -> None:
        self.environment = environment
        self._random = random
        self._oscillator_error = random.uniform(-1, 1) * environment.oscillator_ppm * 1e-6
        self._gain_wander_db = random.normal() * environment.gain_wander_db
        self._step_errors_db = random.normal(size=(2, 91)) * _GAIN_STEP_ERROR_DB
        #: What the TX and the RX mixer add of a signal's conjugate, and the carrier that leaks.
        self.tx_image = self._draw(-environment.tx_image_loss_db)
        self.rx_image = self._draw(-environment.rx_image_loss_db)
        self.leakage = self._draw(environment.lo_leakage_dbfs)
        #: Counts the changes that the medium must follow.
        self.revision = 0
        #: How fast the oscillator's error grows, per second, as it does with temperature.
        self.ramp = 0.0
        #: A loose antenna costs both directions this much.
        self.antenna_loss_db = 0.0
        self._drifted_at = 0.0
        self.power_up()

    def power_up(self) -> None:
        random = self._random
        self._attributes = dict(POWER_UP)
        #: The phases of the TX and the RX synthesiser, which have nothing in common.
        self.phases = random.uniform(-np.pi, np.pi, 2)
        #: How late this radio's sample instants are: the fraction of a sample, and the whole ones.
        self.clock_phase, self._late_samples = random.uniform(), 0
        #: The part of the TX and RX filters' delay that differs from one start to the next.
        self.latencies = random.uniform(-0.125, 0.125, 2)
        self.dc_offset = self._draw(self.environment.calibrated_dc_offset_dbfs)
        #: Whether the DAC takes the tone generators. If not, it takes the core's samples.
        self._sends_tones = True
        #: The time until which a calibration's tone is on.
        self.calibrates_until = -np.inf
        #: The strongest tone that a calibration has sent, in root milliwatts.
        self.calibration_tone = 0.0
        self.revision += 1

    def read(self, key: str) -> str:
        if key not in self._attributes:
            raise OSError(errno.ENOENT, key)
        return self._attributes[key]

    def write(self, key: str, text: str, until: float = 0.0) -> None:
        """Set an attribute. If it is one of `SLOW`, the radio is busy `until` that time."""
        before = self.read(key)
        if key in _LIMITS:
            text = self._checked(key, text)
        if key == _XO and text == before:
            return
        self.revision += 1
        if key == CALIBRATION and text == "rf_dc_offs":
            self.dc_offset = self._draw(self.environment.calibrated_dc_offset_dbfs)
            return
        self._attributes[key] = text
        if key.endswith(" raw"):
            self._sends_tones = text == "1"
        if key in _RECALIBRATING:
            self.calibrates_until = until
            tone = _CALIBRATION_TONE * self.tx_amplitude
            self.calibration_tone = max(self.calibration_tone, tone)
        if key == _RX_LO and abs(float(text) - float(before)) > _DC_REACH_HZ:
            environment, tracks = self.environment, self._number(_DC_TRACKING)
            self.dc_offset = self._draw(
                environment.calibrated_dc_offset_dbfs if tracks else environment.dc_offset_dbfs
            )
        # A synthesiser that locks again starts at a new phase.
        if key in (_XO, _TX_LO, _TX_OFF):
            self.phases[0] = self._random.uniform(-np.pi, np.pi)
        if key in (_XO, _RX_LO):
            self.phases[1] = self._random.uniform(-np.pi, np.pi)
        if key == _RATE:  # the count of its samples goes on from where it was
            self._late_samples += round(self._drifted_at * (float(text) - float(before)))
        if key in (_XO, _RATE):
            self._lag(self._random.uniform(0, _RELOCK_SAMPLES))

    def select_source(self, *, tones: bool) -> None:
        """Opening a TX buffer selects its samples, and closing it selects the tones again."""
        self._sends_tones = tones
        self.revision += 1

    def tone(self, now: float) -> tuple[float, float]:
        """Return the amplitude and frequency of what the DAC sends besides the core's samples."""
        if now < self.calibrates_until:
            return _CALIBRATION_TONE, self.sample_rate_hz / 32
        scale = sum(self._number(f"{tone} scale") for tone in _TONES) / 2
        return scale * self._sends_tones, self._number(f"{_TONES[0]} frequency")

    @property
    def sample_rate_hz(self) -> float:
        """The nominal rate."""
        return self._number(_RATE)

    @property
    def carriers_hz(self) -> tuple[float, float]:
        """The true TX and RX carriers."""
        scale = _XO_HZ / self._number(_XO)
        tx, rx = (
            round(self._number(key) * scale / _LO_STEP_HZ) * _LO_STEP_HZ for key in (_TX_LO, _RX_LO)
        )
        return tx * (1 + self._oscillator_error), rx * (1 + self._oscillator_error)

    @property
    def tx_amplitude(self) -> float:
        """The amplitude at the antenna, in root milliwatts, of a full-scale sample."""
        if self._number(_TX_OFF):
            return 0.0
        gain_db = self._number(_TX_GAIN)
        error_db = self._step_errors_db[0, int(-gain_db)] + self._gain_wander_db
        lossy = self._number(_FIR) and self.sample_rate_hz <= _LOSSY_FIR_RATE_HZ
        loss_db = _FIR_LOSS_DB * lossy + self.antenna_loss_db
        return amplitude(_TX_FULL_SCALE_DBM + gain_db + error_db - loss_db)

    @property
    def rx_amplitude(self) -> float:
        """The fraction of the ADC's full scale that one root milliwatt gives."""
        gain_db = self._number(_RX_GAIN)
        return amplitude(gain_db + self._step_errors_db[1, int(gain_db)] - self.antenna_loss_db)

    def sample_at(self, now: float) -> int:
        """The count of this radio's own samples at a time that it has drifted to, or just after."""
        return round(now * self.sample_rate_hz) - self._late_samples

    def drift_to(self, now: float) -> None:
        """Move the sample clock on, and let the oscillator and the gain wander."""
        seconds, self._drifted_at = now - self._drifted_at, now
        if not seconds:
            return
        environment, (walk, detour, wander) = self.environment, self._random.normal(size=3)
        deviation = environment.drift_ppm * 1e-6 * np.sqrt(seconds)
        change = walk * deviation + self.ramp * seconds
        # The mean of a random walk over a time is half its end, and a part that the end hides.
        error = self._oscillator_error + change / 2 + detour * deviation / np.sqrt(12)
        correction = round((_XO_HZ / self._number(_XO) - 1) / _CLOCK_STEP) * _CLOCK_STEP
        self._lag(-((1 + error) * (1 + correction) - 1) * seconds * self.sample_rate_hz)
        self._oscillator_error += change
        kept = np.exp(-seconds / _GAIN_WANDER_S)
        self._gain_wander_db *= kept
        self._gain_wander_db += wander * environment.gain_wander_db * np.sqrt(1 - kept**2)

    def _lag(self, samples: float) -> None:
        whole, self.clock_phase = divmod(self.clock_phase + samples, 1)
        self._late_samples += int(whole)

    def _draw(self, level_db: float) -> complex:
        return complex(amplitude(level_db) * np.exp(2j * np.pi * self._random.random()))

    def _number(self, key: str) -> float:
        return float(self._attributes[key].removesuffix(" dB"))

    def _checked(self, key: str, text: str) -> str:
        low, high = _LIMITS[key]
        try:
            fractional = key in (_TX_GAIN, _RX_GAIN) or key.endswith(" scale")
            value = float(text) if fractional else int(text)
        except ValueError:
            raise OSError(errno.EINVAL, key) from None
        if not low <= value <= high:
            raise OSError(errno.EINVAL, key)
        if key == _TX_GAIN:
            return f"{round(value / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB:.6f} dB"
        if key == _RX_GAIN:
            if self._attributes[_GAIN_MODE] != "manual":
                raise OSError(errno.EOPNOTSUPP, key)
            return f"{int(value):.6f} dB"
        return f"{value:.6f}" if fractional else str(value)
