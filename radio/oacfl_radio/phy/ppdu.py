"""The packet that carries commands.

One OFDM symbol each for synchronisation, the channel estimate and the header, then one codeword
a symbol. The estimate is repeated after every 16 codewords. Every third subcarrier is a pilot.
"""

import struct
import zlib
from dataclasses import dataclass

import numpy as np

from oacfl_radio.phy import ofdm, polar
from oacfl_radio.phy.ofdm import FFT_SIZE, SUBCARRIERS, SYMBOL, Complex
from oacfl_radio.phy.sequences import golay_pair, pseudorandom, zadoff_chu

MAX_PAYLOAD_BYTES = 2048
TRAILER_SYMBOLS = 6

_HEADER = struct.Struct(">BHI")  # signature, payload bytes, CRC-32 of the payload
_SIGNATURE = 0xA1
_CODEWORDS_PER_ESTIMATE = 16
_EVEN = np.arange(-96, 97, 2)
_SYNC = ofdm.modulate(zadoff_chu(97, 1), _EVEN)
_TRAILER = np.tile(ofdm.modulate(zadoff_chu(97, 2), _EVEN), TRAILER_SYMBOLS)
_ESTIMATE = np.concatenate(golay_pair(96))
_IS_PILOT = np.arange(len(SUBCARRIERS)) % 3 == 1
# Keeps runs of equal bits and the constant pilots from adding up to a peak.
_WHITENING = 1 - 2 * pseudorandom("ppdu", len(SUBCARRIERS), 2)
# Offsets, in subcarriers, that the synchronisation symbol cannot tell apart. They reach 215 kHz at
# 5 Msps, and two radios that are each 25 ppm off differ by up to 190 kHz at the highest carrier.
_ALIASES = np.array([0, -2, 2, -4, 4, -6, 6, -8, 8, -10, 10])
#: The largest frequency offset at which a PPDU is found, in cycles per sample.
MAX_ROTATION = (int(_ALIASES.max()) + 1) / FFT_SIZE


@dataclass(frozen=True)
class Packet:
    """A decoded PPDU and what it tells of the link."""

    payload: bytes
    #: Position of the first sample, to a fraction of a sample.
    arrival: float
    #: Frequency offset in cycles per sample, from the synchronisation symbol.
    rotation: float


def length(payload_bytes: int, *, trailer: bool = False) -> int:
    """Return the number of samples in a PPDU."""
    codewords = 1 + -(-payload_bytes // polar.DATA_BYTES)
    estimates = -(-codewords // _CODEWORDS_PER_ESTIMATE)
    return (1 + estimates + codewords + TRAILER_SYMBOLS * trailer) * SYMBOL


def encode(payload: bytes, *, trailer: bool = False) -> Complex:
    """Return the samples of a PPDU, followed on request by the Zadoff-Chu trailer.

    >>> decode(np.r_[np.zeros(100), encode(b"hello"), np.zeros(100)]).payload
    b'hello'
    """
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"a PPDU holds at most {MAX_PAYLOAD_BYTES} bytes; got {len(payload)}")
    bits = polar.encode(_HEADER.pack(_SIGNATURE, len(payload), zlib.crc32(payload)) + payload)
    grid = np.ones((len(bits), len(SUBCARRIERS)), complex)
    grid[:, ~_IS_PILOT] = 1.0 - 2.0 * bits
    estimates = np.arange(0, len(grid), _CODEWORDS_PER_ESTIMATE)
    grid = np.insert(grid * _WHITENING, estimates, _ESTIMATE, axis=0)
    parts = [_SYNC, ofdm.modulate(grid), _TRAILER[: len(_TRAILER) * trailer]]
    return np.asarray(np.concatenate(parts) * ofdm.amplitude(-ofdm.PPDU_BACKOFF_DB))


def decode(samples: Complex, *, latest_start: int | None = None) -> Packet | None:
    """Return the first PPDU in `samples`, or None if there is no whole, correct one."""
    if len(samples) < length(0) or not np.isfinite(samples).all():
        return None
    # The link is measured on the preamble alone, so that no payload moves the result.
    reach = len(samples) if latest_start is None else latest_start + 3 * SYMBOL // 2
    samples = samples - samples[:reach].mean()
    found = _synchronise(samples, reach)
    if found is None:
        return None
    start, rotation, delay = found
    data = _read(samples, start, rotation, delay)
    if len(data) < _HEADER.size:
        return None
    signature, size, checksum = _HEADER.unpack_from(data)
    payload = data[_HEADER.size : _HEADER.size + size]
    if (signature, size, checksum) != (_SIGNATURE, len(payload), zlib.crc32(payload)):
        return None
    return Packet(payload, start + delay, rotation)


def trailer_rotation(samples: Complex, packet: Packet) -> float | None:
    """Return the trailer's frequency offset, in cycles per sample; None if it is cut off."""
    start = round(packet.arrival) + length(len(packet.payload))
    trailer = _window(samples, start, len(_TRAILER))
    if trailer is None:
        return None
    repeats = ofdm.demodulate(
        ofdm.shift(trailer - trailer[SYMBOL:].mean(), -packet.rotation), _EVEN
    )
    return packet.rotation + ofdm.estimate_rotation(repeats)


def _window(samples: Complex, start: int, count: int) -> Complex | None:
    """Cut out whole symbols. The demodulator skips the ends, so a little of them may be missing."""
    missing = start + count - len(samples)
    if missing > ofdm.PREFIX // 2:
        return None
    window = samples[start : start + count]
    return np.pad(window, (0, missing)) if missing > 0 else window


def _synchronise(samples: Complex, reach: int) -> tuple[int, float, float] | None:
    """Return the first sample, the frequency offset and the remaining delay of the first PPDU.

    Its synchronisation symbol must lie in the first `reach` samples.
    """
    head = samples[:reach]
    lag = FFT_SIZE // 2
    span = SYMBOL - lag

    def moving_sum(values: Complex) -> Complex:
        total = np.r_[0, np.cumsum(values, dtype=complex)]
        return np.asarray(total[span:] - total[:-span])

    # The synchronisation symbol repeats after half its length (Schmidl and Cox).
    products = moving_sum(head[:-lag].conj() * head[lag:])
    energy = moving_sum(head.conj() * head).real
    floor = 1e-4 * energy.max() + 1e-20
    likeness = np.abs(products) / (0.5 * (energy[:-lag] + energy[lag:]) + floor)
    above = np.flatnonzero(likeness > 0.4)
    if not len(above):
        return None
    start = int(above[0] + np.argmax(likeness[above[0] : above[0] + SYMBOL]))
    fraction = float(np.angle(products[start])) / (2 * np.pi * lag)
    estimate = _window(samples, start + SYMBOL, SYMBOL)
    if estimate is None:
        return None
    estimate = ofdm.shift(estimate, -fraction)
    # Only the right alias leaves a response that is smooth over frequency.
    shifted = SUBCARRIERS + _ALIASES[:, None]
    responses = ofdm.demodulate(estimate, shifted.ravel()).reshape(shifted.shape) * _ESTIMATE.conj()
    best = np.abs(np.fft.ifft(responses, 2 * FFT_SIZE)).max(axis=1).argmax()
    return start, fraction + int(_ALIASES[best]) / FFT_SIZE, ofdm.estimate_delay(responses[best])


def _read(samples: Complex, start: int, rotation: float, delay: float) -> bytes:
    """Decode the header and the codewords that it announces, until one fails."""
    whole = round(delay)
    start += whole + SYMBOL
    room = min(len(samples) - start + ofdm.PREFIX // 2, length(MAX_PAYLOAD_BYTES) - SYMBOL)
    frame = _window(samples, start, room // SYMBOL * SYMBOL) if room >= 2 * SYMBOL else None
    if frame is None:
        return b""
    grid = ofdm.demodulate(ofdm.shift(frame, -rotation)) * ofdm.delay_ramp(whole - delay)
    llr = []
    for first in range(0, len(grid), _CODEWORDS_PER_ESTIMATE + 1):
        response = np.convolve(grid[first] * _ESTIMATE.conj(), np.ones(5), "same")
        matched = grid[first + 1 : first + 1 + _CODEWORDS_PER_ESTIMATE] * response.conj()
        matched *= _WHITENING
        common_phase = np.angle(matched[:, _IS_PILOT].sum(axis=1, keepdims=True))
        llr.append((matched[:, ~_IS_PILOT] * np.exp(-1j * common_phase)).real)
    codewords = np.concatenate(llr)
    if not (header := polar.decode(codewords[:1])):
        return b""
    size = _HEADER.unpack_from(header)[1]
    return polar.decode(codewords[: 1 + -(-size // polar.DATA_BYTES)])
