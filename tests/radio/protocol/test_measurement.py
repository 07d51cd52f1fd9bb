"""The paper's loop on a few trials. tests/benchmarks/radio_sync.py runs the full 200."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from oacfl_radio.protocol import measure
from oacfl_radio.protocol.commands import Aggregation
from oacfl_radio.virtual import ROOMS, Environment, VirtualTestbed

from oacfl import Constellation


@contextmanager
def cold_start(nodes, **options):
    options.setdefault("environment", ROOMS["calm"])
    with VirtualTestbed(nodes, **options) as testbed, testbed.hosts() as (fusion, agents):
        yield testbed, fusion, agents


def true_offsets_hz(testbed, agents):
    own, *others = (server.board.transceiver.carriers_hz for server in testbed._servers)
    return [tx + agent._fine_hz - own[1] for (tx, _), agent in zip(others, agents, strict=True)]


def test_ten_nodes_meet_the_targets_from_a_cold_start_in_the_calm_room():
    with cold_start(10) as (_, fusion, _):
        result = measure(fusion, range(10), 20)
    assert result.gains.shape == (20, 10)
    assert result.max_cfo_hz < 50
    assert np.abs(20 * np.log10(np.abs(result.gains) / 0.2756)).max() < 0.75
    assert result.valid_fraction >= 0.95
    assert result.cer <= 1e-3


def test_the_default_room_scatters_the_gains_as_the_paper_measured():
    with cold_start(10, environment=Environment()) as (_, fusion, _):
        fusion.synchronise(range(10))
        command = Aggregation(
            tuple(range(10)), 0, 0, 4, 1, 0, 0, levels=8, digits=1, pieces=(0,) * 40
        )
        bursts = list(fusion.train(command, Constellation(8)))
    gains = np.array([burst.sounded_gains for burst in bursts])
    # The paper's fits: a Laplacian phase of scale 0.10, and log-normal amplitudes whose median
    # distance from the centre is 0.042. A fifth of ten nodes' bursts are valid under them.
    assert np.abs(np.angle(gains)).mean() == pytest.approx(0.105, abs=0.02)
    assert np.median(np.abs(np.log(np.abs(gains) / 0.2756))) == pytest.approx(0.045, abs=0.012)
    assert np.mean([burst.valid for burst in bursts]) < 0.4
    # With one digit, phase does little harm.
    assert np.mean([burst.accepted for burst in bursts]) > 0.85


def test_a_node_is_in_sync_only_while_its_measurement_is_recent():
    with cold_start(1) as (testbed, fusion, _):
        assert fusion.synchronise([0]) == (0,)
        testbed.wait(3600)
        fusion.now()
        assert fusion.links[0].age_s == pytest.approx(3600, abs=1)
        assert not fusion.links[0].in_sync


@pytest.mark.parametrize("part", ["pilots", "calibration", "power_control"])
def test_the_targets_are_missed_without(part):
    with cold_start(6) as (_, fusion, _):
        setattr(fusion, part, False)
        result = measure(fusion, range(6), 2)
    assert result.errors.mean() / result.sums > 0.1
    assert not result.accepted.any()
    if part == "power_control":
        assert result.max_level_error_db > 3
    else:
        assert result.valid_fraction == 0
        assert result.cer is None
    if part == "pilots":
        assert result.max_cfo_hz < 50


def test_the_measured_offset_is_the_mediums_and_feedback_removes_it():
    with cold_start(3) as (testbed, fusion, agents):
        fusion.synchronise(range(3))
        testbed.wait(100)
        burst, _ = fusion.aggregate_pattern(range(3), seed=0, blocks=6)
        before = true_offsets_hz(testbed, agents)
        fusion.feedback(burst)
        fusion.sound(range(3))
        after = true_offsets_hz(testbed, agents)
    assert np.abs(before).max() > 30
    assert [link.cfo_hz for link in burst.links] == pytest.approx(before, abs=6)
    assert np.abs(after).max() < 10


@pytest.mark.parametrize("latency", [16, 150])
def test_the_hardwares_latency_is_found_over_the_air(latency):
    with cold_start(3, environment=replace(ROOMS["calm"], latency_samples=latency)) as (
        _,
        fusion,
        _,
    ):
        result = measure(fusion, range(3), 2, blocks=6)
    assert result.accepted.all()
    assert result.cer == 0


@pytest.mark.parametrize("loss_db", [19, 59])
def test_near_and_far_nodes_bring_their_gains_into_range(loss_db):
    room = Environment(min_path_loss_db=loss_db, max_path_loss_db=loss_db)
    with cold_start(2, environment=room) as (_, fusion, agents):
        assert fusion.synchronise([0, 1]) == (0, 1)
        # 7 dBm at full scale, the FIR, -10 dB of gain and 10 dB of back-off, to a level of 0.12.
        expected = 20 * np.log10(0.12) - (7 - 6 - 10 - 10 - loss_db)
        assert agents[0].status.rx_gain_db == pytest.approx(expected, abs=8)


def test_feedback_keeps_its_dead_band_and_its_steps():
    with cold_start(3) as (_, fusion, agents):
        fusion.synchronise(range(3))
        links = fusion.sound(range(3))
        before = np.array([agent.status.tx_gain_db for agent in agents])
        errors_db = [0.7, 0.8, -2.1]
        fusion.feedback(replace(link, level_error_db=errors_db[link.node]) for link in links)
        after = fusion.sound(range(3))
        changes = np.array([agent.status.tx_gain_db for agent in agents]) - before
    assert changes.tolist() == [0, -0.75, 2]
    heard = [new.level_error_db - old.level_error_db for old, new in zip(links, after, strict=True)]
    assert heard == pytest.approx(changes, abs=0.3)


def test_the_recordings_mark_every_segment_where_its_signal_is():
    with cold_start(3) as (_, fusion, _):
        fusion.synchronise([0, 2])
        fusion.aggregate_pattern([0, 2], seed=1)
        received, sent = fusion.received, fusion.sent
    turns = ["pilot", "reply"] * 2 + ["sounding"] * 2 + ["oac"] + ["sounding"] * 2
    assert [s.kind for s in received.segments] == [*turns, "triangle", "triangle"]
    assert [(s.kind, s.node) for s in sent.segments] == [
        ("trigger", None),
        ("reply", 0),
        ("reply", 2),
    ]
    leakage = np.median(received.samples.real) + 1j * np.median(received.samples.imag)
    outside = np.ones(len(received.samples), bool)
    for segment in received.segments:
        part = received.samples[segment.start : segment.stop] - leakage
        assert np.abs(part).mean() > 0.05
        outside[segment.start - 10 : segment.stop + 10] = False
        if segment.kind == "triangle":
            assert 4 + np.argmax(part.real[4:-4]) == pytest.approx(32, abs=2)
            assert abs(np.angle(part.sum())) < 0.15
    # The first samples still hold the fusion node's own T0.
    assert np.abs(received.samples[40:][outside[40:]] - leakage).max() < 0.05


def test_a_callback_sees_each_trial_and_can_end_the_loop():
    seen = []
    with cold_start(2) as (_, fusion, _):
        result = measure(fusion, [0, 1], 50, on_trial=lambda _, s: seen.append(s) or len(seen) == 2)
    assert len(result.valid) == 2
    assert not np.array_equal(*seen)
