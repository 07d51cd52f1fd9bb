"""Golay symbols that measure one node's uplink.

The long form answers the sounding command. The short form, half a symbol on the even subcarriers,
stands before and after the over-the-air symbols of every burst.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from oacfl_radio.phy import ofdm
from oacfl_radio.phy.ofdm import FFT_SIZE, PREFIX, SUBCARRIERS, SYMBOL, Complex
from oacfl_radio.phy.sequences import golay_pair

REPEATS = 4
LONG = REPEATS * SYMBOL
SHORT = SYMBOL // 2
SHORT_SUBCARRIERS = SUBCARRIERS[SUBCARRIERS % 2 == 0]
#: A short symbol is sent in one of this many cyclic shifts, which names the burst it belongs to.
MARKS = 8

_MAX_IMAGE = 0.2
_BACKOFF = ofdm.amplitude(-ofdm.SOUNDING_BACKOFF_DB)
# The halves of a pair keep their 3 dB peak whatever the gap between them, here the one at DC.
_LONG = np.concatenate(golay_pair(96))
_SHORT = np.concatenate(golay_pair(48))


def long_waveform(weights: Complex | float = 1.0) -> Complex:
    """Return four Golay symbols, with a weight on each of `SUBCARRIERS`."""
    return np.tile(ofdm.modulate(_LONG * weights * _BACKOFF), REPEATS)


def measure_long(samples: Complex) -> tuple[Complex, float]:
    """Return the response on `SUBCARRIERS` and the frequency offset in cycles per sample.

    The response includes the back-off: its magnitude is the received RMS level.
    """
    rotation = ofdm.estimate_rotation(ofdm.demodulate(samples))
    repeats = ofdm.demodulate(ofdm.shift(samples, -rotation))
    return repeats.mean(axis=0) * _LONG.conj(), rotation


def find_long(samples: Complex, slots: int, reach: int) -> int:
    """Return the delay, below `reach` samples, of `slots` long soundings sent back to back."""
    symbol = ofdm.modulate(_LONG)
    size = 1 << len(samples).bit_length()
    matched = np.fft.ifft(np.fft.fft(samples, size) * np.fft.fft(symbol, size).conj())
    power = np.abs(matched[: slots * LONG].reshape(-1, SYMBOL)) ** 2
    return int(np.argmax(power.sum(axis=0)[:reach]))


def short_waveform(mark: int, weights: Complex | float = 1.0) -> Complex:
    """Return half a Golay symbol, with a weight on each of `SHORT_SUBCARRIERS`."""
    symbol = ofdm.modulate(_marked(mark) * weights * _BACKOFF, SHORT_SUBCARRIERS)
    return symbol[PREFIX // 2 : PREFIX // 2 + SHORT]


def measure_short(samples: Complex, mark: int) -> Complex:
    """Return the (slots, `SHORT_SUBCARRIERS`) responses of short symbols sent back to back."""
    early, size = PREFIX // 4, FFT_SIZE // 2
    body = samples.reshape(-1, SHORT)[:, early : early + size]
    grid = np.fft.fft(body)[:, SHORT_SUBCARRIERS // 2] * (np.sqrt(len(_SHORT)) / size)
    return np.asarray(grid * ofdm.delay_ramp(-early, SHORT_SUBCARRIERS) * _marked(mark).conj())


def image_gain(parts: Sequence[Complex], marks: Sequence[int]) -> complex:
    """Return how much of its conjugate a receiver has added to runs of short symbols.

    A response is smooth over frequency, and that of a Golay symbol's image is not.
    """
    rough, image = (
        np.diff([measure_short(*both) for both in zip(samples, marks, strict=True)], 2)
        for samples in (parts, [part.conj() for part in parts])
    )
    gain = complex(np.vdot(image, rough) / (np.vdot(image, image).real + 1e-30))
    return gain if abs(gain) < _MAX_IMAGE else 0j


@cache
def _marked(mark: int) -> Complex:
    delay = mark % MARKS * FFT_SIZE / (2 * MARKS)
    return np.asarray(_SHORT * ofdm.delay_ramp(delay, SHORT_SUBCARRIERS))
