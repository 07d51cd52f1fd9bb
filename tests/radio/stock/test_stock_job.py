"""Jobs on emulated stock Plutos in the paper's room, with crystals of ±25 ppm."""

import time
from contextlib import contextmanager
from itertools import islice
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
from oacfl_radio.device import StockPluto
from oacfl_radio.device.tdd import TddConnection
from oacfl_radio.protocol import SyncError, job, run_job
from oacfl_radio.protocol.hosts import run_hosts
from oacfl_radio.protocol.stock import reception
from oacfl_radio.virtual import ROOMS, Environment, VirtualTestbed

from oacfl import Constellation


@contextmanager
def loaded(
    nodes=3, parameters=40_000, levels=2, *, seed=11, room=ROOMS["paper"], p=None, **options
):
    constellation = Constellation(levels)
    symbols = np.random.default_rng(seed).choice(levels, size=(nodes, parameters), p=p)
    with VirtualTestbed(nodes, seed=seed, environment=room, firmware="stock") as testbed:
        radios = [testbed.settings(node) for node in range(nodes)]
        with run_hosts(testbed.settings(), radios, **options) as (fusion, agents):

            def bursts(name="round 1"):
                for agent, row in zip(agents, symbols, strict=True):
                    agent.load(name, row, constellation)
                return again(name)

            def again(name="round 1"):
                return run_job(fusion, range(nodes), name, parameters, constellation)

            def errors(burst):
                sent = symbols[list(burst.nodes), burst.first :][:, : len(burst.received)]
                return burst.histograms(constellation) - np.eye(levels, dtype=int)[sent].sum(axis=0)

            def finish(stream, *earlier):
                """Return the last pass's nodes. A count in the wrong place spoils a whole burst."""
                done = 0
                for burst in [*earlier, *stream]:
                    assert burst.first in (0, done)
                    assert np.mean(errors(burst) == 0) >= 0.99
                    done = burst.first + len(burst.received)
                assert done == parameters
                return burst.nodes

            yield SimpleNamespace(**locals())


@pytest.mark.parametrize(("seed", "levels"), [(11, 2), (12, 3), (13, 8), (14, 200)])
def test_three_nodes_get_99_percent_of_their_counts_exact(seed, levels):
    with loaded(3, 40_000 // levels, levels, seed=seed) as bed:
        assert bed.finish(bed.bursts()) == (0, 1, 2)


def test_ten_nodes_count_20000_bits_a_second_once_they_are_aligned():
    with loaded(10, 10_000) as bed:
        list(bed.bursts())
        bursts = list(bed.bursts("round 2"))
        # The method's own simulation gives 97.5 % for ten nodes with a code each.
        assert np.mean(np.concatenate(list(map(bed.errors, bursts))) == 0) > 0.975
        assert 10_000 / sum(burst.airtime.elapsed_s for burst in bursts) > 20_000


def test_nodes_that_share_codes_give_counts_that_are_unbiased_but_not_exact():
    with loaded(6, 60_000, spreading=2, p=[0.85, 0.15]) as bed:
        errors = np.concatenate([bed.errors(burst) for burst in bed.bursts()])
    assert 0.2 < np.mean(errors == 0) < 0.8
    # On average 5.1 and 0.9 nodes send the two levels.
    assert errors.mean(axis=0) / [5.1, 0.9] == pytest.approx([0, 0], abs=0.02)


def test_an_unplugged_node_is_left_out_and_comes_back():
    with loaded() as bed:
        stream = bed.bursts()
        before = list(islice(stream, 2))
        bed.testbed.unplug(1)
        assert bed.finish(stream, *before) == (0, 2)
        bed.testbed.plug(1)
        deadline = time.monotonic() + 60
        while (status := bed.agents[1].status).error or not status.connected:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        assert bed.finish(bed.again()) == (0, 1, 2)


@pytest.mark.parametrize("host", [1, None], ids=["a node's", "the fusion node's"])
@pytest.mark.parametrize("after_s", [0.02, 0.1, 0.211])
def test_a_host_that_stalls_for_100_ms_costs_only_some_frames(host, after_s):
    with loaded() as bed:
        bed.fusion.synchronise(range(3))
        bed.testbed.stall(host, 0.1, after_s=after_s)
        assert bed.finish(bed.bursts()) == (0, 1, 2)
        assert not bed.testbed._server(host).stalls


def test_frames_that_the_fusion_node_loses_to_an_overflow_are_sent_again(monkeypatch):
    capturing = StockPluto.capturing
    monkeypatch.setattr(
        StockPluto, "capturing", lambda r, n, blocks: capturing(r, n, min(blocks, 4))
    )
    with loaded() as bed:
        bed.fusion.synchronise(range(3))
        before = bed.agents[0].status.commands
        bed.testbed.stall(None, 0.25, after_s=0.1)
        assert bed.finish(bed.bursts()) == (0, 1, 2)
        assert bed.agents[0].status.commands - before > 1


@pytest.mark.parametrize("frames", [1, -1])
@pytest.mark.parametrize(
    ("nodes", "slipping", "parameters"), [(3, [2], 20_000), (2, [0], 100), (3, [0, 1], 100)]
)
def test_nodes_that_slip_a_frame_unawares_are_found_and_never_counted_in_the_wrong_place(
    frames, nodes, slipping, parameters
):
    with loaded(nodes, parameters) as bed:
        bed.fusion.synchronise(range(nodes))
        offsets = dict(bed.fusion._grid.offsets)
        for node in slipping:
            # Its host's count of frames jumps, so all its blocks go out a frame late or early.
            radio = bed.agents[node]._radio
            radio._origin += frames * radio.frame_s
        assert not bed.fusion.aggregate_pattern(range(nodes), seed=0, levels=2)[0].accepted
        assert bed.finish(bed.bursts()) == tuple(range(nodes))
        assert [n for n in range(nodes) if bed.fusion._grid.offsets[n] != offsets[n]] == slipping


@pytest.mark.parametrize("ppm_per_s", [0.02, 0.1, 0.5])
def test_a_temperature_ramp_loses_no_node(ppm_per_s):
    with loaded(4, 20_000) as bed:
        bed.testbed.warm(0, ppm_per_s)
        bed.testbed.warm(3, -ppm_per_s)
        for number in range(3):
            assert bed.finish(bed.bursts(f"round {number}")) == (0, 1, 2, 3)


@pytest.mark.parametrize("pause_s", [45, 700, 36_000])
def test_the_grid_is_kept_or_found_again_after_a_pause(pause_s):
    with loaded(parameters=5000) as bed:
        bed.finish(bed.bursts())
        bed.testbed.wait(pause_s)
        assert bed.finish(bed.again()) == (0, 1, 2)


def test_the_fusion_nodes_radio_may_be_unplugged_between_jobs(monkeypatch):
    monkeypatch.setattr(job, "_RECONNECT_S", 0)
    with loaded(parameters=5000) as bed:
        bed.finish(bed.bursts())
        bed.testbed.plug(None)
        assert bed.finish(bed.again()) == (0, 1, 2)


def test_hosts_six_times_slower_get_longer_frames():
    with loaded(2, 10_000, room=ROOMS["slow-hosts"]) as bed:
        assert bed.finish(bed.bursts()) == (0, 1)
        assert bed.fusion._radio.frame_s == pytest.approx(6 * 0.0349, rel=0.1)


@pytest.mark.parametrize(
    "room",
    [Environment(min_path_loss_db=22, max_path_loss_db=40), Environment(echo_loss_db=7)],
    ids=["on one desk", "with strong echoes"],
)
def test_other_rooms(room):
    with loaded(6, 3000, room=room) as bed:
        assert bed.finish(bed.bursts()) == tuple(range(6))


def test_a_loud_node_with_a_code_of_its_own_is_left_out():
    with loaded(4, 2000) as bed:
        stream = bed.bursts()
        bed.agents[1].load("round 1", bed.symbols[1], bed.constellation, power_db=6)
        assert bed.finish(stream) == (0, 2, 3)


@pytest.mark.parametrize("kind", ["a tone", "a click", "a stranger"])
def test_interference_is_never_counted(kind, monkeypatch):
    hear, random = reception.hear, np.random.default_rng(0)

    def jammed(capture, frame, *arguments):
        capture, data = capture.copy(), slice(frame.data.start * 320, frame.data.stop * 320)
        noise = random.normal(size=(len(capture), 2)) @ [1, 1j] / 2**0.5
        if frame.tones and random.random() < 0.5:
            # A node arrives with an RMS level of 0.08.
            added = {
                "a tone": 0.02 * np.exp(2j * np.pi * 40 / 256 * np.arange(len(capture))),
                "a click": 0.3 * noise * (np.arange(len(capture)) // 320 == frame.data.start + 5),
                "a stranger": 0.08 * noise,
            }
            capture[data] += added[kind][data]
        return hear(capture, frame, *arguments)

    monkeypatch.setattr(reception, "hear", jammed)
    with loaded(parameters=20_000) as bed:
        errors = np.concatenate([bed.errors(burst) for burst in bed.bursts()])
    assert np.count_nonzero(errors) < 10


def test_a_job_that_no_node_holds_fails_with_its_cause():
    with loaded(2, 100) as bed:
        with pytest.raises(SyncError, match="stay out of sync"):
            list(bed.again())
        with pytest.raises(ValueError, match="takes no digits"):
            run_job(bed.fusion, [0], "round 1", 100, Constellation(8, 2))


def test_one_seed_gives_one_result_whatever_the_computers_load(monkeypatch):
    def result():
        with loaded(3, 12_000) as bed:
            return np.concatenate([burst.received for burst in bed.bursts()]), bed.testbed.now

    received, now = result()
    random, push = Random(0), TddConnection.push
    monkeypatch.setattr(
        TddConnection, "push", lambda *a: time.sleep(random.random() / 100) or push(*a)
    )
    again = result()
    assert again[1] == now
    assert np.array_equal(again[0], received)
