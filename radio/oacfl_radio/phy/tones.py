"""The frame for energy detection: each node sends one tone of Q for each parameter.

    pilots of each node in turn, twice | the tones of all nodes at once | a trailer

Nodes agree in time only to within the prefix, and not at all in phase. A tone lasts L OFDM
symbols, on which the node's code turns it: a row of the L-point DFT.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from oacfl_radio.phy import ofdm
from oacfl_radio.phy.ofdm import SUBCARRIERS, SYMBOL, Complex, Real
from oacfl_radio.phy.sequences import pseudorandom

#: The OFDM symbols in a full frame. Ten nodes fill it to the last.
FRAME_SYMBOLS = 141
#: The default for L, and the most. With fewer nodes, L is their number.
SPREADING, MAX_SPREADING = 10, 32
#: All of the frame has the peaks of noise.
BACKOFF_DB = 11.0
#: A pilot's tag holds a number below this.
SERIALS = 1 << 24

_TONES = len(SUBCARRIERS)
# A node's two pilots lie so many symbols apart. Closer ones measure its offset to only 25 Hz, and
# those further apart leave more for the prefixes to tell.
_FEWEST_TURNS, _MOST_TURNS = 4, 10
_TAG_BITS = 32


@dataclass(frozen=True)
class Frame:
    """Where everything lies when `slots` nodes send `tones`, with codes of at most `spreading`."""

    slots: int
    spreading: int
    tones: int

    @property
    def codes(self) -> int:
        """L. Slot k has code k modulo L."""
        return min(self.slots, self.spreading)

    @property
    def room(self) -> int:
        """The tones that a full frame holds."""
        return int(FRAME_SYMBOLS - self.data.start - 1) // self.codes * _TONES

    @property
    def groups(self) -> int:
        """The runs of L symbols, each of which holds a tone on every subcarrier."""
        return -(-self.tones // _TONES)

    @cached_property
    def pilots(self) -> NDArray[np.int64]:
        """(slots, 2): the symbols of each node's pilots."""
        turns = self.data.start // 2
        runs = np.array_split(np.arange(turns), -(-turns // _MOST_TURNS))
        places = [(run + run[0])[:, None] + [0, len(run)] for run in runs]
        return np.concatenate(places)[: self.slots]

    @property
    def data(self) -> slice:
        start = 2 * max(self.slots, _FEWEST_TURNS)
        return slice(start, start + self.groups * self.codes)

    @property
    def samples(self) -> int:
        return int(self.data.stop + 1) * SYMBOL


def modulate(
    frame: Frame, slot: int, node: int, serial: int, amplitudes: Real, weights: Complex
) -> Complex:
    """Return a node's frame, with an amplitude for each tone and a weight on each subcarrier.

    Every tone gets a phase of its own, so that the energies of nodes with one code add on average.
    """
    grid = np.zeros((frame.data.stop + 1, _TONES), complex)
    grid[frame.pilots[slot]] = _pilot(node), _pilot(node) * _tag(node, serial)
    tones = np.zeros(frame.groups * _TONES, complex)
    sent = np.flatnonzero(amplitudes)
    phases = np.random.default_rng([node, serial]).random(len(sent))
    tones[sent] = amplitudes[sent] * np.exp(2j * np.pi * phases)
    code = np.exp(2j * np.pi * slot * np.arange(frame.codes) / frame.codes)
    grid[frame.data] = (tones.reshape(-1, 1, _TONES) * code[:, None]).reshape(-1, _TONES)
    grid[-1, slot :: frame.slots] = _pilot(node)[slot :: frame.slots] * np.sqrt(frame.slots)
    return ofdm.modulate(grid * weights * ofdm.amplitude(-BACKOFF_DB))


def read_pilots(
    frame: Frame, grid: Complex, slot: int, node: int
) -> tuple[int | None, Complex, float]:
    """Return a node's serial number if its tag holds, its two responses, and its offset.

    The responses, (2, subcarriers), are turned onto each other. The offset is in cycles per sample.
    """
    pilots = grid[frame.pilots[slot]] * _pilot(node).conj()
    serial, signs, turn = _read_tag(pilots, node)
    pilots[1] *= signs * np.exp(-1j * turn)
    apart = int(np.diff(frame.pilots[slot])[0]) * SYMBOL
    return serial, pilots, turn / (2 * np.pi * apart)


def remove_image(frame: Frame, grid: Complex, nodes: Sequence[int]) -> Complex:
    """Take out what the receiver has added of each subcarrier's mirror image.

    Once the tag is taken off, a node's two pilots are the same, and their images are not.
    """
    mirrored, overlap, power = grid[:, ::-1].conj(), 0j, 1e-30
    for symbols, node in zip(frame.pilots, nodes, strict=True):
        serial, signs, turn = _read_tag(grid[symbols], node)
        if serial is not None:
            first, second = np.stack([grid[symbols], mirrored[symbols]], axis=1)
            own, image = first - second * signs * np.exp(-1j * turn)
            overlap, power = overlap + np.vdot(image, own), power + np.vdot(image, image).real
    return np.asarray(grid - overlap / power * mirrored)


def unwrap_offset(
    frame: Frame, samples: Complex, slot: int, delay: float, rotation: float
) -> float:
    """Return the offset that pilots with this `rotation` have, by the turn over their prefixes."""
    starts = frame.pilots[slot] * SYMBOL + round(delay)
    # The ends of a prefix hold the echoes of the symbol before it.
    prefixes = (starts[:, None] + np.arange(ofdm.PREFIX // 8, ofdm.PREFIX * 7 // 8)).clip(0)
    turn = float(np.angle(np.vdot(samples[prefixes], samples[prefixes + ofdm.FFT_SIZE])))
    alias = 1 / int(starts[1] - starts[0])
    return rotation + round((turn / (2 * np.pi * ofdm.FFT_SIZE) - rotation) / alias) * alias


def despread(frame: Frame, grid: Complex, powers: Real) -> Real:
    """Return the (L, tones) energies on each code, in units of the mean power of its nodes.

    `powers` are those of each slot on each subcarrier.
    """
    codes = frame.codes
    outputs = np.fft.fft(grid[frame.data].reshape(-1, codes, _TONES), axis=1, norm="forward")
    means = np.array([powers[code::codes].mean(axis=0) for code in range(codes)])
    energies = (outputs.real**2 + outputs.imag**2) / means
    return np.asarray(energies.swapaxes(0, 1).reshape(codes, -1)[:, : frame.tones])


def trailer_levels(frame: Frame, grid: Complex, powers: Real) -> Real:
    """Return each node's power at the end of the frame, over the one in `powers`."""
    slots, heard = frame.slots, np.abs(grid[-1]) ** 2
    return np.array(
        [heard[k::slots].sum() / powers[k, k::slots].sum() / slots for k in range(slots)]
    )


@cache
def _pilot(node: int) -> Complex:
    return np.asarray(1j ** pseudorandom(f"tones {node}", _TONES, 4))


def _read_tag(pilots: Complex, node: int) -> tuple[int | None, Real, float]:
    """Return the serial number if its check holds, the signs, and the turn between the pilots."""
    products = pilots[1] * pilots[0].conj()
    reference = products[::2].sum()
    soft = (products[1::2] * reference.conj()).real.reshape(-1, _TAG_BITS).sum(axis=0)
    serial = int.from_bytes(np.packbits(soft < 0).tobytes()[:3])
    signs = _tag(node, serial)
    holds = ((signs[1 : 2 * _TAG_BITS : 2] < 0) == (soft < 0)).all()
    return serial if holds else None, signs, float(np.angle(products @ signs))


def _tag(node: int, serial: int) -> Real:
    """Signs for the second pilot: 24 bits and a check of 8, thrice over, on the odd subcarriers."""
    number = serial.to_bytes(3)
    word = number + bytes([zlib.crc32(number + bytes([node])) & 0xFF])
    signs = np.ones(_TONES)
    signs[1::2] -= 2 * np.tile(
        np.unpackbits(np.frombuffer(word, np.uint8)), _TONES // 2 // _TAG_BITS
    )
    return signs
