"""The fusion node's receiver for one frame: whose it is, the energies, and whether to accept it."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from oacfl_radio.phy import ofdm, tones
from oacfl_radio.phy.ofdm import SUBCARRIERS, SYMBOL, Complex, Real
from oacfl_radio.protocol.burst import ABSENT, PAPER_SCALE, Burst
from oacfl_radio.protocol.links import measure_links
from oacfl_radio.protocol.records import TARGET_LEVEL, Link, Segment

#: Where a frame starts in its capture, which goes on for as long after it.
MARGIN = 64
#: The prefix leaves 32 samples to either side, of which filters and echoes take the rest.
MAX_DELAY = 24

# Why a frame is not accepted, besides `ABSENT`.
ASTRAY = "a node is off in time, frequency or level"
NOISY = "the noise is too strong"
IMPLAUSIBLE = "the energies do not add up to the nodes: interference, clipping, or a loud node"

# The turn over one code, in cycles, at which its neighbours' leakage starts to change counts.
_MAX_TURN = 0.06
# How far a node's power may lie from the mean of the nodes with its code.
_MAX_IMBALANCE_DB = 3.0
# In nodes: the most noise on one tone, and the most by which energies may miss what is due.
_MAX_FLOOR, _MAX_EXCESS = 0.1, 0.3
# Where nodes share a code, their phases make its energy scatter. So many deviations are allowed.
_DEVIATIONS = 5
_FEWEST_JUDGED = 16
# A node's power on a subcarrier is the mean of its neighbours, which a room's echoes treat alike.
_SMOOTHING = np.abs(SUBCARRIERS[:, None] - SUBCARRIERS) <= 5
_SMOOTHING = _SMOOTHING / _SMOOTHING.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Heard:
    """One frame's pilots. A node counts as heard only if its tag has the frame's `serial`."""

    frame: tones.Frame
    #: The (symbols, subcarriers) values, scaled so that a node at its target has `TARGET_LEVEL`.
    grid: Complex
    serial: int | None
    links: tuple[Link, ...]
    #: The power of the noise in one of the values.
    noise: float


def hear(
    capture: Complex,
    frame: tones.Frame,
    nodes: tuple[int, ...],
    headroom_db: float,
    rate_hz: float,
    due: int,
) -> Heard:
    """The frame's serial number is the one that is `due`, if any node has it.

    A host that has lost frames does not know what is due, so in a frame with tones the number of
    most nodes stands in. A sounding has no such excuse, which is how it finds a node that slipped.
    """
    scale = ofdm.amplitude(headroom_db + tones.BACKOFF_DB - ofdm.SOUNDING_BACKOFF_DB)
    samples = capture[MARGIN : MARGIN + frame.samples]
    samples = samples - samples.mean()
    grid = tones.remove_image(frame, ofdm.demodulate(samples) * scale, nodes)
    read = [tones.read_pilots(frame, grid, slot, node) for slot, node in enumerate(nodes)]
    serials, pairs, rotations = zip(*read, strict=True)
    soundings, offsets_hz = np.stack(pairs, axis=1), [each * rate_hz for each in rotations]
    found = measure_links(nodes, soundings, SUBCARRIERS, offsets_hz, rate_hz, ofdm.PREFIX)
    tags = [serial if link.heard else None for serial, link in zip(serials, found, strict=True)]
    serial, votes = (due, len(tags)) if due in tags else Counter(tags).most_common(1)[0]
    if serial != due and not (frame.tones and 2 * votes > len(tags)):
        serial = None
    links = tuple(
        replace(
            link,
            heard=serial is not None and tags[slot] == serial,
            cfo_hz=tones.unwrap_offset(frame, samples, slot, link.shape.delay, rotation) * rate_hz,
        )
        for slot, (link, rotation) in enumerate(zip(found, rotations, strict=True))
    )
    noise = np.median((np.abs(soundings[0] - soundings[1]) ** 2).mean(axis=1)) / 2
    return Heard(frame, grid, serial, links, float(noise))


def receive(heard: Heard, first: int, count: int, levels: int, rate_hz: float) -> Burst:
    """Take the first `count` parameters of a frame apart, and judge them."""
    frame, links = heard.frame, heard.links
    nodes = np.array([link.node for link in links])
    sizes = TARGET_LEVEL * 10 ** (np.array([link.level_error_db for link in links]) / 20)
    phases = np.angle([link.response[len(SUBCARRIERS) // 2] for link in links])
    burst = Burst(
        nodes=tuple(nodes.tolist()),
        first=first,
        received=np.zeros((count, levels), complex),
        gains=np.asarray(sizes / sizes.mean(), complex),
        sounded_gains=sizes * np.exp(1j * phases) * PAPER_SCALE,
        links=links,
        blocks=0,
        coherent=False,
    )
    if burst.absent:
        return replace(burst, fault=ABSENT, suspects=burst.absent)
    powers = np.abs([link.response for link in links]) ** 2 @ _SMOOTHING
    powers = np.maximum(powers - heard.noise / 2, powers / 2)
    shares = tones.despread(frame, heard.grid, powers)[:, : count * levels] / levels
    shares = shares.reshape(frame.codes, count, levels)
    floor = heard.noise / levels / powers.mean()
    shares -= floor / frame.codes
    burst = replace(burst, received=np.sqrt(levels * shares.sum(axis=0).clip(0)).astype(complex))

    if (astray := _astray(heard, powers, rate_hz)).any():
        return replace(burst, fault=ASTRAY, suspects=tuple(nodes[astray].tolist()))
    weakest = heard.noise / levels / powers.mean(axis=1).min()
    if weakest > _MAX_FLOOR:
        weak = nodes[powers.mean(axis=1) < powers.mean() / 4]
        return replace(burst, fault=NOISY, suspects=tuple(weak.tolist()))
    members = np.bincount(np.arange(frame.slots) % frame.codes)
    totals = shares.sum(axis=2)
    odd = np.array([_misses(*both, frame.groups) for both in zip(totals, members, strict=True)])
    # Only where a few codes stand out, and each is one node's, is it known who is to blame.
    blamed = odd & (members == 1) & (2 * odd.sum() < frame.codes)
    total = totals.sum(axis=0)
    # With a code each, every parameter's energy is known, which shows a tone on one subcarrier.
    excess = np.abs(total - frame.slots)
    spoilt = frame.codes == frame.slots and excess.max() > 1 + 2 * _DEVIATIONS * np.median(excess)
    if odd.any() or spoilt or _misses(total, frame.slots, frame.groups, tolerance=1):
        return replace(
            burst, fault=IMPLAUSIBLE, suspects=tuple(nodes[: frame.codes][blamed].tolist())
        )
    return burst


def segments(frame: tones.Frame, nodes: tuple[int, ...]) -> tuple[Segment, ...]:
    def sample(symbol: int) -> int:
        return MARGIN + symbol * SYMBOL

    found = [
        Segment("sounding", sample(symbol), sample(symbol + 1), node)
        for node, symbols in zip(nodes, frame.pilots.tolist(), strict=True)
        for symbol in symbols
    ]
    if frame.tones:
        found.append(Segment("oac", sample(frame.data.start), sample(frame.data.stop)))
    found.append(Segment("trailer", sample(frame.data.stop), sample(frame.data.stop + 1)))
    return tuple(sorted(found, key=lambda segment: segment.start))


def _astray(heard: Heard, powers: Real, rate_hz: float) -> NDArray[np.bool_]:
    """Whether each node is off by more than the sum allows, or fell silent within the frame."""
    frame, links, levels = heard.frame, heard.links, powers.mean(axis=1)
    delays, offsets_hz = np.abs([[link.shape.delay, link.cfo_hz] for link in links]).T
    peers = [levels[slot % frame.codes :: frame.codes].mean() for slot in range(frame.slots)]
    return np.asarray(
        (delays > MAX_DELAY)
        | (offsets_hz / rate_hz * SYMBOL * frame.codes > _MAX_TURN)
        | (np.abs(10 * np.log10(levels / peers)) > _MAX_IMBALANCE_DB)
        | (tones.trailer_levels(frame, heard.grid, powers) < 0.5)
    )


def _misses(totals: Real, nodes: int, parts: int, tolerance: float | None = None) -> bool:
    """Whether the parameters' energies miss `nodes`, over the frame or in any one part of it.

    The tolerance is in units of `_MAX_EXCESS`; by default it grows with the nodes.
    """
    allowed = _MAX_EXCESS * (tolerance or nodes)
    for count in {1, max(min(parts, len(totals) // _FEWEST_JUDGED), 1)}:
        for part in np.array_split(totals, count):
            # Too few values do not show their scatter, which is at most that of noise.
            scatter = (
                totals.std() if len(totals) >= _FEWEST_JUDGED else np.sqrt(nodes * (nodes - 1))
            )
            if abs(part.mean() - nodes) > allowed + _DEVIATIONS * scatter / np.sqrt(len(part)):
                return True
    return False
