"""From measured responses to what is wrong with each uplink."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from oacfl_radio.phy import ofdm, precoder, sounding
from oacfl_radio.phy.ofdm import FFT_SIZE, SUBCARRIERS, Complex
from oacfl_radio.protocol.records import TARGET_LEVEL, Link
from oacfl_radio.protocol.timing import GUARD, MAX_ROUND_TRIP

# A response counts as heard if a smooth one explains this share of its power.
_MIN_COHERENCE = 0.5
# Beyond this timing error a pilot misses its window, and a sounding looks like another mark.
_MAX_DELAY = GUARD * 2 / 3
# How much the paper's levels scatter from burst to burst, and a typical error that lasts.
_SCATTER_DB, _WANDER_DB = 0.7, 0.25
_FEW = 5


def measure_link(
    node: int, response: Complex, subcarriers: NDArray[np.int64], cfo_hz: float, rate_hz: float
) -> Link:
    """Describe an uplink from its response, which is scaled like `TARGET_LEVEL`."""
    return measure_links([node], response[None, None], subcarriers, [cfo_hz], rate_hz)[0]


def measure_links(
    nodes: Sequence[int],
    soundings: Complex,
    subcarriers: NDArray[np.int64],
    cfo_hz: Sequence[float],
    rate_hz: float,
    max_delay: float = _MAX_DELAY,
) -> tuple[Link, ...]:
    """Describe uplinks from (soundings, nodes, subcarriers) responses. Each must show its node."""
    frequencies = subcarriers.astype(np.float64) * (rate_hz / FFT_SIZE)
    responses = soundings.mean(axis=0)
    shapes = precoder.fit_each(responses, subcarriers, max_delay)
    models = precoder.responses(shapes, subcarriers)
    explained = np.abs((soundings * models.conj()).sum(axis=2)) ** 2 / _power(models)
    heard = (explained > _MIN_COHERENCE * _power(soundings)).all(axis=0)
    centre = np.abs(subcarriers) <= precoder.CENTRE
    delays = np.array([[shape.delay] for shape in shapes])
    on_time = responses[:, centre] * ofdm.delay_ramp(-delays, subcarriers[centre])
    errors_db = (20 * np.log10(np.abs(on_time.mean(axis=1)) / TARGET_LEVEL + 1e-9)).tolist()
    return tuple(
        Link(node, True, responses[k], frequencies, errors_db[k], cfo_hz[k], shapes[k])
        if heard[k]
        else Link(node, False, responses[k], frequencies)
        for k, node in enumerate(nodes)
    )


def summarise(train: Sequence[Sequence[Link]]) -> tuple[Link, ...]:
    """Return what lasts of each node's uplink, from the links of each burst in a train."""
    return tuple(map(_lasting, zip(*train, strict=True)))


def _lasting(links: Sequence[Link]) -> Link:
    if not links[-1].heard:
        return links[-1]
    heard = [link for link in links if link.heard]
    # What the scatter can explain of the level is believed only as far as the bursts are many.
    level_db = statistics.median(link.level_error_db for link in heard)
    variance = _SCATTER_DB**2 / len(heard)
    doubtful_db = np.clip(level_db, -3 * variance**0.5, 3 * variance**0.5)
    level_db -= float(doubtful_db) * variance / (variance + _WANDER_DB**2)
    # The next command resets what the sample clock has drifted, so timing counts at the start.
    delay = statistics.median_low(link.shape.delay for link in heard[:_FEW])
    shape = precoder.Shape(delay, np.mean([link.shape.ripple for link in heard[-_FEW:]], axis=0))
    cfo_hz = statistics.median(link.cfo_hz for link in heard[-_FEW:])
    return replace(heard[-1], level_error_db=level_db, cfo_hz=cfo_hz, shape=shape)


def _power(responses: Complex) -> ofdm.Real:
    return np.asarray((responses.real**2 + responses.imag**2).sum(axis=-1))


def measure_sounding(
    capture: Complex, nodes: Sequence[int], start: float, rate_hz: float
) -> list[Link]:
    """Describe the uplinks from soundings that should begin at sample `start`."""
    whole = max(round(start), 0)
    slots = capture[whole : whole + len(nodes) * sounding.LONG].reshape(len(nodes), -1)
    links = []
    for node, samples in zip(nodes, slots, strict=True):
        response, rotation = sounding.measure_long(samples)
        response = response * ofdm.delay_ramp(whole - start)
        links.append(measure_link(node, response, SUBCARRIERS, rotation * rate_hz, rate_hz))
    return links


def find_round_trip(capture: Complex, slots: int) -> int:
    """Return the latency, in samples, that the soundings in a capture have in common."""
    return sounding.find_long(capture, slots, MAX_ROUND_TRIP)
