"""The packet by which a node is found anywhere in a frame, and at any frequency offset."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oacfl_radio.phy import ofdm, ppdu
from oacfl_radio.phy.ofdm import SYMBOL, Complex

# The node, the serial number of its order, and the number of its frame.
_PAYLOAD = struct.Struct(">BII")
LENGTH = ppdu.length(_PAYLOAD.size, trailer=True)
#: Nodes whose frames start together send in slots that are so many samples apart.
PITCH, SLOTS = 5000, 12

_WINDOW = SYMBOL // 2
# Over a window, noise hardly ever exceeds its usual power by this factor.
_ABOVE_NOISE = 2.0


@dataclass(frozen=True)
class Beacon:
    node: int
    serial: int
    frame: int
    #: Its first sample in the capture, its offset in cycles per sample, and the RMS level that
    #: a sounding would have.
    arrival: float
    rotation: float
    level: float


def encode(node: int, serial: int, frame: int) -> Complex:
    """Return a beacon's samples.

    >>> (found,) = search(np.r_[np.zeros(5000), encode(3, 7, 11), np.zeros(5000)])
    >>> found.node, found.serial, found.frame, round(found.arrival)
    (3, 7, 11, 5000)
    """
    return ppdu.encode(_PAYLOAD.pack(node, serial, frame), trailer=True)


def search(capture: Complex) -> Iterator[Beacon]:
    """Yield the whole beacons in a capture, which must be quiet for a fifth of its time."""
    capture = capture - capture.mean()
    whole = capture[: len(capture) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
    power = (whole.real**2 + whole.imag**2).mean(axis=1)
    loud = power > _ABOVE_NOISE * np.quantile(power, 0.2) + 1e-12
    for edge in np.flatnonzero(loud[1:] & ~loud[:-1]).tolist():
        # A leaking carrier looks like the start of a packet, so little may come before one.
        head = np.abs(capture[edge * _WINDOW :][: 3 * SYMBOL]) ** 2
        start = max(edge * _WINDOW + int(np.argmax(head > head.mean() / 2)) - _WINDOW // 4, 0)
        samples = capture[start : start + LENGTH + 2 * SYMBOL]
        packet = ppdu.decode(samples, latest_start=2 * SYMBOL)
        if packet is None or len(packet.payload) != _PAYLOAD.size:
            continue
        if (rotation := ppdu.trailer_rotation(samples, packet)) is not None:
            level = np.std(samples[max(round(packet.arrival), 0) :][:LENGTH])
            level *= ofdm.amplitude(ofdm.PPDU_BACKOFF_DB - ofdm.SOUNDING_BACKOFF_DB)
            node, serial, frame = _PAYLOAD.unpack(packet.payload)
            yield Beacon(node, serial, frame, start + packet.arrival, rotation, float(level))
