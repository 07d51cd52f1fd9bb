"""The fusion node's receiver for one burst: the gains, the sum, and whether to accept it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from oacfl.core import screening
from oacfl.core.constellation import Constellation
from oacfl.core.pairing import pair, unpair
from oacfl_radio.phy import ofdm, precoder, sounding, spread
from oacfl_radio.phy.ofdm import SUBCARRIERS, SYMBOL, Complex
from oacfl_radio.phy.sounding import SHORT_SUBCARRIERS
from oacfl_radio.protocol.links import measure_links
from oacfl_radio.protocol.records import TARGET_LEVEL, Airtime, Link
from oacfl_radio.protocol.timing import BurstLayout
from oacfl_radio.protocol.transmission import oac_amplitude

#: The paper's scale for gains: a level of 0.2 gives its 32-subcarrier waveform a gain of 0.28.
PAPER_SCALE = float(
    np.sqrt(len(SUBCARRIERS) / spread.BLOCK)
    * ofdm.amplitude(ofdm.SOUNDING_BACKOFF_DB - ofdm.OAC_BACKOFF_DB)
)
TARGET_GAIN = TARGET_LEVEL * PAPER_SCALE

# Why a burst is not accepted.
ABSENT = "a node was not heard"
UNEQUAL_GAINS = "the gains differ too much"
CLIPPED = "the ADC clipped"
SCATTERED = "noise or interference is too strong"

MIN_GAIN = 0.05
MIN_REAL_TO_IMAGINARY = 5.0
_FULL_SCALE = 2047 / 2048
# A node whose gain is this close to the mean is as good as the protocol gets. If screening still
# fails, the constellation asks too much, and dropping the worst node would only hide that.
_MAX_HEALTHY_ERROR = 0.2
# The RMS distance of received symbols from their decisions that the gains do not explain, in each
# real dimension, as a share of the minimum distance: a wrong sum is then five deviations away.
_MAX_SCATTER = 0.1
# The same for any one OFDM symbol, where it is a rougher estimate. Interference may be that brief.
_MAX_BRIEF_SCATTER = 0.15
# Two bursts with independent noise differ by twice the power of either's error.
_MAX_DIFFERENCE = 1.1


@dataclass(frozen=True, eq=False)
class Burst:
    """One aggregation of M parameters from K nodes."""

    nodes: tuple[int, ...]
    #: The position of its first parameter in the job.
    first: int
    #: (M, N): the sum of the nodes' symbols, at unit gain.
    received: Complex
    #: (K,): each node's gain in `received`, so their mean is 1.
    gains: Complex
    #: (K,): each node's gain as the paper measures it, at the centre of the band just before the
    #: sum. The target is 0.28.
    sounded_gains: Complex
    links: tuple[Link, ...]
    blocks: int
    #: Why `received` cannot be trusted; empty if it can.
    fault: str = ""
    #: The nodes that caused the fault, if any did.
    suspects: tuple[int, ...] = ()
    #: A smaller number of precoders that may do without the fault, or 0.
    fewer_blocks: int = 0
    #: What this burst cost. In a job that includes the repeats and commands since the last one.
    airtime: Airtime = field(default_factory=Airtime)
    #: (2, blocks, K): the gains that screening judges, on each precoder at both ends of the sum.
    extreme_gains: Complex = field(default_factory=lambda: np.ones((2, 0, 0), complex))
    #: How many bursts are blended in it.
    copies: int = 1
    clipped: bool = False
    #: Its sums cannot occur, and its repeat had the same: a node is louder than its soundings.
    loud: bool = False
    #: If not, the nodes' phases are anything, and `received` holds the root of each level's
    #: energy, in the scale of the scheme non-coherent.
    coherent: bool = True

    def histograms(self, constellation: Constellation) -> NDArray[np.int32]:
        """The (M, Q) counts of the nodes on each level. From energies they may not add up to K."""
        if self.coherent:
            return constellation.decode(self.received, len(self.nodes))
        energies = np.abs(self.received) ** 2 / constellation.levels
        counts = np.rint(energies).astype(np.int32)
        counts[np.arange(len(counts)), energies.argmax(axis=1)] += ~counts.any(axis=1)
        return counts

    @property
    def absent(self) -> tuple[int, ...]:
        return tuple(link.node for link in self.links if not link.heard)

    @property
    def valid(self) -> bool:
        """Whether every node meets the paper's validity rule, on which acceptance does not rest.

        That rule is about phases, so a burst that is not coherent is valid if it is accepted.
        """
        return bool(is_valid(self.sounded_gains).all()) if self.coherent else self.accepted

    @property
    def accepted(self) -> bool:
        """Whether its sums can be trusted."""
        return not self.fault


def is_valid(gains: Complex) -> NDArray[np.bool_]:
    """Apply the paper's validity rule to each gain.

    >>> is_valid(np.array([0.28, 0.28 - 0.06j, 0.04])).tolist()
    [True, False, False]
    """
    in_phase = gains.real >= MIN_REAL_TO_IMAGINARY * np.abs(gains.imag)
    return np.asarray(in_phase & (np.abs(gains) >= MIN_GAIN))


def receive(
    payload: Complex,
    layout: BurstLayout,
    constellation: Constellation,
    *,
    headroom_db: float,
    late: float,
    rate_hz: float,
    count: int | None = None,
) -> Burst:
    """Take a burst apart.

    `payload` was captured with the RX gain lowered by `headroom_db`, after a trigger that was sent
    `late` by a fraction of a sample. `count` is how many parameters are wanted, if not all.
    """
    command, matrix = layout.command, constellation.matrix
    clipped = np.abs(payload[: layout.trailing.stop].view(float)).max() >= _FULL_SCALE
    # Where the nodes send the same, the image of their sum would be as strong as one node.
    image = sounding.image_gain([payload[layout.leading], payload[layout.trailing]], layout.marks)
    payload = np.asarray((payload - image * payload.conj()) * ofdm.amplitude(headroom_db), complex)
    leading, trailing = (
        sounding.measure_short(payload[part], mark)
        for part, mark in zip((layout.leading, layout.trailing), layout.marks, strict=True)
    )
    # How far each node's phase turns from its first sounding to its second.
    turns = np.angle(np.sum(trailing * leading.conj(), axis=1))
    trailing = trailing * np.exp(-1j * turns)[:, None]
    rates = turns / layout.trailing.start
    soundings = np.stack([leading, trailing])
    on_time = soundings * ofdm.delay_ramp(-late, SHORT_SUBCARRIERS)
    offsets_hz = (rates * rate_hz / 2 / np.pi).tolist()
    links = measure_links(command.nodes, on_time, SHORT_SUBCARRIERS, offsets_hz, rate_hz)

    # What the nodes have in common is equalised away. Only their differences do harm.
    common = precoder.fit(leading.mean(axis=0), SHORT_SUBCARRIERS, layout.exchange.guard)
    ends = soundings / common.response(SHORT_SUBCARRIERS)
    gains = _follow(ends, rates, layout, command.blocks)
    mean: Complex = screening.mean_gain(gains)[..., None]
    scale = oac_amplitude(matrix, command.blocks) / ofdm.amplitude(-ofdm.SOUNDING_BACKOFF_DB)
    shared = common.response(spread.subcarriers(command.blocks)) * scale
    response = np.repeat(mean[:, :, 0], spread.BLOCK, axis=1) * shared
    values = spread.demodulate(payload[layout.oac], command.blocks, response)
    shape = count or command.count, len(matrix)
    if constellation.paired:
        received = unpair(values, *shape)
    else:
        received = values[: math.prod(shape)].reshape(shape)

    relative = gains / mean
    unjudged = Burst(
        nodes=command.nodes,
        first=command.first,
        received=received,
        gains=relative.mean(axis=(0, 1)),
        sounded_gains=_per_block(leading, 1)[:, 0] * PAPER_SCALE,
        links=links,
        blocks=command.blocks,
        extreme_gains=relative[[0, -1]],
        clipped=bool(clipped),
    )
    burst = _judge(unjudged, constellation)
    if burst.fault == UNEQUAL_GAINS:
        for blocks in range(1, command.blocks):
            narrower = _follow(ends, rates, layout, blocks)[[0, -1]]
            if not screening.accepted(narrower, constellation).all():
                break
            burst = replace(burst, fewer_blocks=blocks)
    return burst


def blend(kept: Burst, repeated: Burst, constellation: Constellation) -> Burst:
    """Combine two bursts of the same parameters as the simulated channel does, and judge that."""
    old, new, extremes = screening.blend(
        kept.extreme_gains.ravel(), repeated.extreme_gains.ravel(), constellation
    )
    blended = replace(
        repeated,
        received=old * kept.received + new * repeated.received,
        gains=old * kept.gains + new * repeated.gains,
        extreme_gains=extremes.reshape(kept.extreme_gains.shape),
        copies=kept.copies + repeated.copies,
        clipped=kept.clipped or repeated.clipped,
    )
    return _judge(blended, constellation)


def err_alike(one: Burst, other: Burst, constellation: Constellation) -> bool:
    """Whether two bursts miss the possible sums in the same way, which noise would not do."""
    errors = [_powers(_error(b, constellation)[0], b, constellation) for b in (one, other)]
    worst = errors[1].argmax()
    difference = _powers(one.received - other.received, one, constellation)[worst]
    return bool(difference < _MAX_DIFFERENCE * min(power[worst] for power in errors))


def _judge(burst: Burst, constellation: Constellation) -> Burst:
    fault, suspects, fewer_blocks = "", burst.absent, 0
    if suspects:
        fault = ABSENT
    elif not screening.accepted(burst.extreme_gains, constellation).all():
        errors = np.abs(burst.extreme_gains - 1).max(axis=(0, 1))
        worst = errors > max(_MAX_HEALTHY_ERROR, 0.7 * errors.max())
        fault, suspects = UNEQUAL_GAINS, tuple(np.array(burst.nodes)[worst].tolist())
    elif burst.clipped:
        fault = CLIPPED
    else:
        error, explained = _error(burst, constellation)
        powers = _powers(error, burst, constellation)
        if (
            powers.mean() > _MAX_SCATTER**2 + explained
            or powers.max() > _MAX_BRIEF_SCATTER**2 + 2 * explained
        ):
            fault, fewer_blocks = SCATTERED, burst.blocks // 2
    return replace(burst, fault=fault, suspects=suspects, fewer_blocks=fewer_blocks)


def _per_block(responses: Complex, blocks: int) -> Complex:
    """Average the last axis, `SHORT_SUBCARRIERS`, over each precoder."""
    used = responses[..., np.isin(SHORT_SUBCARRIERS, spread.subcarriers(blocks))]
    return np.asarray(used.reshape(*used.shape[:-1], blocks, -1).mean(axis=-1))


def _follow(ends: Complex, rates: ofdm.Real, layout: BurstLayout, blocks: int) -> Complex:
    """Return the (OFDM symbols, blocks, K) gains between the soundings at the two `ends`."""
    before, after = np.swapaxes(_per_block(ends, blocks), 1, 2)
    times = np.arange(layout.oac.start + SYMBOL / 2, layout.oac.stop, SYMBOL)[:, None, None]
    elapsed = times - (np.arange(layout.slots) + 0.5) * sounding.SHORT
    share = elapsed / layout.trailing.start
    return np.asarray((before + share * (after - before)) * np.exp(1j * rates * elapsed))


def _error(burst: Burst, constellation: Constellation) -> tuple[Complex, float]:
    """Return the way from the nearest possible sums to the received symbols.

    With it comes the power, as `_powers` gives it, that the errors of the gains alone would cause.
    """
    nodes, points = len(burst.nodes), constellation.matrix.T
    histograms = constellation.decode(burst.received, nodes)
    sums = histograms @ points
    # Errors that add up to zero move the sum only as far as the nodes' symbols differ.
    spread_power = histograms @ (np.abs(points) ** 2).mean(axis=1) / nodes
    variance = spread_power.mean() - np.mean(np.abs(sums / nodes) ** 2)
    gain_power = _harmful(burst.extreme_gains - 1, constellation).sum(axis=-1).mean()
    variance *= constellation.dimensions / constellation.uses
    explained = gain_power * variance * nodes / max(nodes - 1, 1)
    return burst.received - sums, float(explained) / constellation.min_distance(nodes) ** 2


def _powers(error: Complex, burst: Burst, constellation: Constellation) -> ofdm.Real:
    """Return an error's power in each OFDM symbol, a real dimension, in minimum distances."""
    if constellation.paired:  # the last quadrature belongs to the neighbour
        error = pair(np.column_stack([error[:, :-1], error[:, -1].real]))
    symbols = spread.ofdm_symbols(error.size, burst.blocks)
    starts = np.linspace(0, error.size, symbols + 1).astype(int)
    means = np.add.reduceat(_harmful(error.ravel(), constellation), starts[:-1]) / np.diff(starts)
    return np.asarray(means / constellation.min_distance(len(burst.nodes)) ** 2)


def _harmful(error: Complex, constellation: Constellation) -> ofdm.Real:
    """Return the power in a real dimension. If nothing is sent on Q, quadrature does no harm."""
    if np.abs(constellation.matrix.imag).max() < 1e-9 and not constellation.paired:
        return np.asarray(error.real**2)
    return np.asarray(np.abs(error) ** 2 / 2)
