"""The frames and beacons of stock firmware, over channels made here."""

import numpy as np
import pytest
from oacfl_radio.phy import beacon, ofdm, tones
from oacfl_radio.protocol.stock import reception

RATE = 5e6


def received(bits, spreading, random, serials=None, offsets_hz=None, image=0.056):
    """The method's channel: ±24 samples, ±50 Hz, 0.7 dB of scatter and 20 dB, with an IQ image."""
    nodes, count = bits.shape
    frame = tones.Frame(nodes, spreading, 2 * count)
    capture = np.zeros(frame.samples + 2 * reception.MARGIN, complex)
    offsets_hz = random.uniform(-50, 50, nodes) if offsets_hz is None else offsets_hz
    for node, row in enumerate(bits):
        amplitudes = np.sqrt(2) * np.eye(2)[row].ravel()
        sent = tones.modulate(frame, node, node, serials[node] if serials else 7, amplitudes, 1.0)
        gain = 0.28 * 10 ** (random.normal() * 0.7 / 20) * np.exp(2j * np.pi * random.random())
        start = reception.MARGIN + random.integers(-23, 24)
        capture[start : start + len(sent)] += gain * ofdm.shift(sent, offsets_hz[node] / RATE)
    capture += random.normal(size=(len(capture), 2)) @ [1, 1j] * 0.28 * 10 ** (-31 / 20) / 2**0.5
    capture += image * capture.conj()
    return reception.hear(capture, frame, tuple(range(nodes)), 0, RATE, 7)


def count_errors(nodes, spreading):
    random, errors = np.random.default_rng(nodes + spreading), []
    for _ in range(8):
        bits = random.integers(2, size=(nodes, 1000))
        burst = reception.receive(received(bits, spreading, random), 0, 1000, 2, RATE)
        errors.append(np.rint(np.abs(burst.received[:, 1]) ** 2 / 2) - bits.sum(axis=0))
    return np.ravel(errors)


@pytest.mark.parametrize(("nodes", "least"), [(5, 0.998), (10, 0.975)])
def test_with_a_code_each_counts_are_as_exact_as_energy_detection_is_known_to_be(nodes, least):
    assert np.mean(count_errors(nodes, nodes) == 0) >= least


@pytest.mark.parametrize("members", [(3, 3, 2, 2), (10,)])
def test_with_shared_codes_counts_are_unbiased_and_scatter_as_random_phases_do(members):
    errors = count_errors(sum(members), len(members))
    # Each ordered pair of nodes on one code and tone adds 1, and a quarter of the pairs are.
    assert errors.var() == pytest.approx(sum(m * (m - 1) / 4 for m in members), rel=0.1)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))


def test_a_node_with_another_tag_is_absent():
    random = np.random.default_rng(0)
    heard = received(random.integers(2, size=(4, 200)), 4, random, serials=[9, 8, 9, 9])
    assert (heard.serial, reception.receive(heard, 0, 200, 2, RATE).absent) == (9, (1,))


def test_a_lone_nodes_offset_is_measured_well_within_the_50_hz_of_being_in_sync():
    random = np.random.default_rng(0)
    frames = (received(np.zeros((1, 9), int), 1, random, offsets_hz=[0]) for _ in range(60))
    assert np.std([heard.links[0].cfo_hz for heard in frames]) < 8


def test_offsets_beyond_the_pilots_range_are_measured():
    random, offsets_hz = np.random.default_rng(0), np.linspace(-2500, 2500, 10)
    heard = received(random.integers(2, size=(10, 100)), 10, random, offsets_hz=offsets_hz)
    assert [link.cfo_hz for link in heard.links] == pytest.approx(offsets_hz, abs=15)
    assert reception.receive(heard, 0, 100, 2, RATE).fault == reception.ASTRAY


@pytest.mark.parametrize("snr_db", [6, 20, 60])
@pytest.mark.parametrize("leak_db", [-10, -40])
def test_a_beacon_is_found_anywhere_beside_a_leaking_carrier(snr_db, leak_db):
    random, sent = np.random.default_rng(snr_db), beacon.encode(4, 5, 6)
    for start in random.integers(200, 10_000, 12):
        offset = random.uniform(-46e3, 46e3) / RATE
        capture = random.normal(size=(20_000, 2)) @ [1, 1j] / 2**0.5 * 10 ** (-snr_db / 20)
        capture += 10 ** (leak_db / 20) * np.exp(2j * np.pi * offset * np.arange(20_000))
        capture[start : start + len(sent)] += ofdm.shift(sent, offset) / sent.std()
        (found,) = beacon.search(capture)
        assert (found.node, found.serial, found.frame) == (4, 5, 6)
        assert found.arrival == pytest.approx(start, abs=0.5)
        assert found.rotation * RATE == pytest.approx(offset * RATE, abs=100)
