"""The OFDM numerology that every waveform shares, and the delay estimator built on it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.float64]

SAMPLE_RATE_HZ = 5_000_000
FFT_SIZE = 256
PREFIX = 64
SYMBOL = FFT_SIZE + PREFIX
#: The 192 active subcarriers, in order of frequency.
SUBCARRIERS = np.r_[-96:0, 1:97]

# Mean power below full scale. A Golay symbol peaks 3 dB above its mean.
SOUNDING_BACKOFF_DB = 3.0
OAC_BACKOFF_DB = 8.0
PPDU_BACKOFF_DB = 10.0


def amplitude(gain_db: float) -> float:
    """Convert decibels to a ratio of amplitudes."""
    return float(10 ** (gain_db / 20))


def modulate(grid: Complex, subcarriers: NDArray[np.int64] = SUBCARRIERS) -> Complex:
    """Turn a (symbols, subcarriers) grid into samples. A grid of unit power gives unit power."""
    grid = np.atleast_2d(grid)
    spectrum = np.zeros((len(grid), FFT_SIZE), complex)
    spectrum[:, subcarriers] = grid
    body = np.fft.ifft(spectrum) * (FFT_SIZE / np.sqrt(len(subcarriers)))
    return np.hstack([body[:, -PREFIX:], body]).ravel()


def demodulate(samples: Complex, subcarriers: NDArray[np.int64] = SUBCARRIERS) -> Complex:
    """Undo `modulate`. The samples may be early or late by up to half the prefix."""
    early = PREFIX // 2
    body = samples.reshape(-1, SYMBOL)[:, early : early + FFT_SIZE]
    scale = np.sqrt(len(subcarriers)) / FFT_SIZE
    return np.asarray(np.fft.fft(body)[:, subcarriers] * (scale * delay_ramp(-early, subcarriers)))


def delay_ramp(samples: float | Real, subcarriers: NDArray[np.int64] = SUBCARRIERS) -> Complex:
    """Return the frequency response of a delay in samples, or of (n, 1) delays."""
    return np.asarray(np.exp(-2j * np.pi * samples / FFT_SIZE * subcarriers))


def shift(samples: Complex, cycles_per_sample: float) -> Complex:
    """Move a signal up in frequency."""
    # Two short exponentials and their outer product cost a fifth of one long exponential.
    step, width = 2j * np.pi * cycles_per_sample, 128
    tone = np.outer(
        np.exp(step * np.arange(0, len(samples), width)), np.exp(step * np.arange(width))
    )
    return np.asarray(samples * tone.ravel()[: len(samples)])


def delay(samples: Complex, fraction: float) -> Complex:
    """Delay a signal by a fraction of a sample, keeping its length."""
    # A short filter, unlike a transform, leaves the gaps of a stream at exactly zero.
    offsets = np.arange(-8, 9) - fraction
    taps = np.sinc(offsets) * np.cos(np.pi * offsets / 19) ** 2
    return np.convolve(samples, taps, "same")


def estimate_delay(
    response: Complex, subcarriers: NDArray[np.int64] = SUBCARRIERS, limit: float = FFT_SIZE / 2
) -> float:
    """Return the delay of the strongest path of a frequency response, within `limit` samples.

    >>> round(estimate_delay(delay_ramp(-2.37)), 3)
    -2.37
    """
    return float(estimate_delays(response[None], subcarriers, limit)[0])


def estimate_delays(responses: Complex, subcarriers: NDArray[np.int64], limit: float) -> Real:
    """`estimate_delay` for each row of (n, subcarriers) responses."""
    oversampling = 8
    spectra = np.zeros((len(responses), FFT_SIZE * oversampling), complex)
    spectra[:, subcarriers] = responses
    reach = int(limit * oversampling)
    lags = np.arange(-reach - 1, reach + 1)
    profiles = np.abs(np.fft.ifft(spectra)[:, lags])
    peaks = 1 + profiles[:, 1:-1].argmax(axis=1)
    before, top, after = (profiles[np.arange(len(peaks)), peaks + step] for step in (-1, 0, 1))
    bend = before - 2 * top + after
    vertices = np.divide(0.5 * (before - after), bend, np.zeros(len(bend)), where=bend < 0)
    return np.asarray((lags[peaks] + np.clip(vertices, -1, 1)) / oversampling)


def estimate_rotation(repeats: Complex) -> float:
    """Return the frequency offset, in cycles per sample, of a grid whose symbols are all alike."""
    steps = np.arange(len(repeats))
    coarse = float(np.angle(np.vdot(repeats[:-1], repeats[1:])))
    aligned = repeats * np.exp(-1j * coarse * steps)[:, None]
    phases = np.angle(aligned @ aligned.mean(axis=0).conj())
    centred = steps - steps.mean()
    return float(coarse + centred @ phases / (centred @ centred)) / (2 * np.pi * SYMBOL)
