import time
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
from oacfl_radio.device import RadioError
from oacfl_radio.device.connection import Connection
from oacfl_radio.protocol import NodeAgent, SyncError, commands, job, run_job
from oacfl_radio.virtual import Environment, VirtualTestbed

from oacfl.core.bases import PAPER_BASES
from oacfl.core.constellation import Constellation

EIGHT = Constellation(levels=8, digits=1)


@contextmanager
def loaded(nodes=4, parameters=3000, constellation=EIGHT, symbols=None, **physics):
    levels = constellation.matrix.shape[1]
    if symbols is None:
        symbols = np.random.default_rng(0).integers(levels, size=(nodes, parameters))
    room = Environment(**{"slip_probability": 0} | physics)
    with VirtualTestbed(nodes, environment=room) as testbed, testbed.hosts() as (fusion, agents):
        for agent, row in zip(agents, symbols, strict=True):
            agent.load("round 1", row, constellation)

        def bursts(**options):
            return run_job(fusion, range(nodes), "round 1", parameters, constellation, **options)

        def finish(stream, *earlier):
            """Check each burst against its own nodes' symbols, and return the last pass."""
            kept = []
            for burst in [*earlier, *stream]:
                kept = [*kept, burst] if burst.first else [burst]
                sent = symbols[list(burst.nodes), burst.first : burst.first + len(burst.received)]
                histograms = np.eye(levels, dtype=int)[sent].sum(axis=0)
                decoded = constellation.decode(burst.received, len(burst.nodes))
                assert np.array_equal(decoded, histograms)
            ends = np.cumsum([len(burst.received) for burst in kept]).tolist()
            assert [*(burst.first for burst in kept), parameters] == [0, *ends]
            return kept

        yield SimpleNamespace(**locals())


def members(bursts):
    return {burst.nodes for burst in bursts}


@pytest.mark.parametrize(("levels", "digits"), [(8, 1), (8, 2), (2, 1), (33, 1)])
def test_a_model_arrives_exactly_with_all_its_airtime_counted(levels, digits):
    with loaded(constellation=Constellation(levels=levels, digits=digits)) as bed:
        bursts = bed.finish(bed.bursts())
        assert members(bursts) == {(0, 1, 2, 3)}
        assert {burst.blocks for burst in bursts} == {6}
        assert bursts[0].gains.mean() == pytest.approx(1)
        assert sum(b.airtime.seconds for b in bursts) == pytest.approx(bed.fusion.airtime.seconds)
        assert sum(b.airtime.transmissions for b in bursts) == bed.testbed._medium.transmissions
        assert sum(b.airtime.elapsed_s for b in bursts) == pytest.approx(bed.testbed.now, abs=0.1)


def test_32_nodes_that_all_send_the_same_do_not_clip_the_adc():
    with loaded(32, 300, symbols=np.full((32, 300), 5), gain_scatter=0) as bed:
        assert members(bed.finish(bed.bursts())) == {tuple(range(32))}
        (segment,) = (s for s in bed.fusion.received.segments if s.kind == "oac")
        peak = np.abs(bed.fusion.received.samples[segment.start : segment.stop]).max()
        assert 0.3 < peak < 1


@pytest.mark.parametrize("restart", [True, False])
def test_a_radio_that_disconnects_costs_that_node_for_that_job(restart):
    with loaded() as bed:
        stream = bed.bursts(restart=restart)
        first = next(stream)
        bed.testbed.unplug(2)
        bursts = bed.finish(stream, first)
        assert members(bursts) == ({(0, 1, 3)} if restart else {(0, 1, 2, 3), (0, 1, 3)})
        assert "no answer from the radio" in bed.agents[2].status.error

        bed.testbed.plug(2)
        while bed.agents[2].status.error:
            bed.agents[2]._thread.join(0.02)
            assert bed.agents[2]._thread.is_alive()
        assert members(bed.finish(bed.bursts())) == {(0, 1, 2, 3)}


def test_a_radio_that_disconnects_between_its_command_and_the_trigger(monkeypatch):
    with loaded(parameters=2000) as bed:
        arm = bed.fusion._radio.arm

        def unplug_before_train(program, *arguments, **options):
            if program.repeat:
                bed.testbed.unplug(0)
            arm(program, *arguments, **options)

        monkeypatch.setattr(bed.fusion._radio, "arm", unplug_before_train)
        assert members(bed.finish(bed.bursts())) == {(1, 2, 3)}


@pytest.mark.parametrize("radio", [1, None])
@pytest.mark.parametrize(("after", "missed"), [(0, 1), (1, 1), (1, 3)])
def test_missed_commands_and_triggers_cost_only_repeats(radio, after, missed):
    with loaded(3, 4000) as bed:
        stream = bed.bursts()
        first = next(stream)
        bed.testbed.deafen(radio, missed, after=after)
        assert members(bed.finish(stream, first)) == {(0, 1, 2)}


def test_a_node_that_is_a_burst_behind_in_a_train_is_exposed():
    with loaded(3) as bed:
        bed.fusion.synchronise(range(3))
        # It hears the command, and misses the first trigger.
        bed.testbed.deafen(1, after=1)
        tag = commands.job_tag("round 1", 3000, EIGHT)
        command = commands.Aggregation((0, 1, 2), tag, 0, 300, 6, 0, 0, pieces=tuple(range(10)))
        bursts = list(bed.fusion.train(command, EIGHT))
        assert {(burst.accepted, burst.suspects) for burst in bursts} == {(False, (1,))}
        assert np.abs(bursts[-1].links[1].response).mean() > 0.05


def test_the_fusion_radio_may_come_back_but_is_not_waited_for_for_ever(monkeypatch):
    with loaded() as bed:
        stream = bed.bursts()
        first = next(stream)
        bed.testbed.unplug(None)
        monkeypatch.setattr(job, "time", SimpleNamespace(sleep=lambda _: bed.testbed.plug(None)))
        assert members(bed.finish(stream, first)) == {(0, 1, 2, 3)}

        bed.testbed.unplug(None)
        monkeypatch.setattr(job, "time", SimpleNamespace(sleep=lambda _: None))
        with pytest.raises(RadioError, match="no answer"):
            list(bed.bursts())


def test_nodes_holding_another_round_size_or_constellation_are_dropped():
    with loaded(5, 600) as bed:
        bed.agents[0].discard("round 1")
        bed.agents[0].load("round 0", bed.symbols[0], EIGHT)
        bed.agents[1].load("round 1", bed.symbols[1, :-1], EIGHT)
        bed.agents[2].load("round 1", bed.symbols[2], Constellation(levels=8, digits=2))
        assert members(bed.finish(bed.bursts())) == {(3, 4)}
        assert "job that this node does not hold" in bed.agents[0].status.error
        with pytest.raises(SyncError, match=r"nodes \[0, 1, 2\] stay out of sync.*needs 3"):
            list(bed.bursts(min_nodes=3))


def test_a_train_needs_one_command_and_only_failed_bursts_are_repeated(monkeypatch):
    with loaded(3, 24_000, gain_scatter=0) as bed:
        train, asked = bed.fusion.train, []

        def spoil_one(command, *arguments):
            asked.append([burst.first for burst in command.bursts()])
            for place, burst in enumerate(train(command, *arguments)):
                yield replace(burst, fault="bad luck") if (len(asked), place) == (2, 5) else burst

        monkeypatch.setattr(bed.fusion, "train", spoil_one)
        bursts = bed.finish(bed.bursts())
        assert [*asked[0], *asked[1]] == [burst.first for burst in bursts]
        assert (len(asked[1]), len(asked), set(asked[2])) == (len(bursts) - 2, 3, {asked[1][5]})


def test_no_node_slips_by_a_sample_wherever_its_trigger_falls():
    with loaded(1, gain_scatter=0, drift_ppm=0) as bed:
        bed.fusion.synchronise([0])
        transceiver = bed.testbed._server(0).board.transceiver
        command = commands.Aggregation((0,), 0, 0, 24, 6, 0, 0, levels=8, digits=1, pieces=(0,) * 4)
        arrival, delays = bed.agents[0]._arrival, []
        # The node's prediction is a twentieth of a sample out, as it may be late in a train.
        bed.agents[0]._arrival = lambda *arguments: arrival(*arguments) + 0.05
        for phase in np.arange(0, 1, 0.04):
            bed.fusion._downlink._commands, transceiver.clock_phase = 0, phase
            delays += [burst.links[0].shape.delay for burst in bed.fusion.train(command, EIGHT)]
        assert np.abs(delays).max() < 0.2


def test_repeats_are_blended_until_their_gains_are_close_enough():
    with loaded(8, 1500, gain_scatter=3) as bed:
        bursts = list(bed.bursts())
        blend = max(bursts, key=lambda burst: burst.copies)
        assert blend.copies > 1
        # The gains that it reports are those that its samples have, by least squares.
        sent = EIGHT.matrix.T[bed.symbols[:, blend.first : blend.first + len(blend.received)]]
        fitted = np.linalg.lstsq(sent.reshape(8, -1).T, blend.received.ravel(), rcond=None)[0]
        assert blend.gains == pytest.approx(fitted, abs=0.03)
        assert np.abs(fitted.real - 1).sum() < 1.05


@pytest.mark.parametrize(
    "hardship",
    [
        {"turnaround_s": 0.15},
        {"drift_ppm": 0.04},
        {"dc_offset_dbfs": -28, "calibrated_dc_offset_dbfs": -28},
    ],
    ids=["hosts three times slower", "ten times the drift", "a DC offset that stays"],
)
def test_a_job_survives(hardship):
    nodes, parameters = (14, 1500) if "dc_offset_dbfs" in hardship else (3, 24_000)
    with loaded(nodes, parameters, **hardship) as bed:
        assert members(bed.finish(bed.bursts())) == {tuple(range(nodes))}
        assert (bed.fusion.pace.slowdown > 1) == ("turnaround_s" in hardship)


def test_a_slow_retuning_does_not_slow_the_bursts():
    with loaded(3, 3000) as bed:
        for node in range(3):
            bed.testbed.spoil(node, "slow-retuning")
        assert members(bed.finish(bed.bursts())) == {(0, 1, 2)}
        commands, retuning, bursts = bed.fusion.pace.slowdowns
        assert (commands, bursts) == (1, 1)
        assert retuning > 1


@pytest.mark.parametrize("slower", [1.5, 2.5])
def test_the_pace_settles_close_to_what_the_hosts_need(slower):
    with loaded(2, 150_000) as bed:
        server = bed.testbed._server(1)
        # 6.5 ms, of the 13.1 ms from burst to burst, are for the samples' way over the cable.
        server.times = replace(server.times, modulation=(slower * 13.1e-3 - 6.5e-3) / 16_384)
        bed.finish(bed.bursts())
        assert 0.9 * slower < bed.fusion.pace.slowdowns.bursts < 1.3 * slower


def test_a_node_that_is_unplugged_in_the_middle_of_a_train_slows_nobody_down():
    with loaded(3, 14_000) as bed:
        stream = bed.bursts()
        before = list(islice(stream, 6))
        assert bed.testbed._server(2).board.core.tx_pending
        bed.testbed.unplug(2)
        assert members(bed.finish(stream, *before)) == {(0, 1)}
        assert bed.fusion.pace.slowdown == 1


def test_each_new_job_comes_a_round_later_and_measures_the_nodes_again(monkeypatch):
    with loaded(2, 100) as bed:
        synchronise, asked = bed.fusion.synchronise, []
        monkeypatch.setattr(bed.fusion, "synchronise", lambda n: asked.append(n) or synchronise(n))
        for _ in range(2):
            bed.finish(bed.bursts())
        assert (len(asked), round(bed.testbed.now / 10)) == (1, 0)
        for agent in bed.agents:
            agent.load("round 2", [1], EIGHT)
        list(run_job(bed.fusion, [0, 1], "round 2", 1, EIGHT))
        assert (asked, round(bed.testbed.now / 10)) == ([[0, 1]] * 2, 1)


def test_one_seed_gives_one_result_whatever_the_key_and_the_computers_load(monkeypatch):
    def result():
        with loaded(3, 5000) as bed:
            bursts = list(bed.bursts())
            return np.concatenate([burst.received for burst in bursts]), bed.testbed.now

    received, now = result()
    random, push = Random(0), Connection.push
    monkeypatch.setattr(Connection, "push", lambda *a: time.sleep(random.random() / 50) or push(*a))
    again = result()
    assert again[1] == now
    assert np.array_equal(again[0], received)


def test_a_loud_node_fails_a_job_unless_the_caller_will_judge_it(monkeypatch):
    monkeypatch.setattr(job, "_FAILURES_TO_GIVE_UP", 4)
    with loaded(3, 300) as bed:
        bed.agents[1].load("round 1", bed.symbols[1], EIGHT, power_db=8, loud_symbols=100)
        with pytest.raises(SyncError, match="too strong"):
            list(bed.bursts())
        (burst,) = bed.bursts(deliver_loud=True)
        assert burst.loud
        sent = EIGHT.matrix.T[bed.symbols]
        for part, power_db in [(slice(100), 8), (slice(100, 300), 0)]:
            heard = burst.received[part].ravel()
            fitted = np.linalg.lstsq(sent[:, part].reshape(3, -1).T, heard, rcond=None)[0]
            assert 20 * np.log10(abs(fitted / burst.gains)) == pytest.approx(
                [0, power_db, 0], abs=0.5
            )


def test_a_long_pause_is_followed_by_a_new_calibration():
    with loaded(parameters=500) as bed:
        bed.finish(bed.bursts())
        before = np.array([agent.status.correction_hz for agent in bed.agents])
        bed.testbed.wait(36_000)
        assert members(bed.finish(bed.bursts())) == {(0, 1, 2, 3)}
        assert np.abs([agent.status.correction_hz for agent in bed.agents] - before).max() > 200


def test_fast_drift_shortens_the_bursts():
    with loaded(parameters=8000, drift_ppm=0.12) as bed:
        lengths = [len(burst.received) for burst in bed.finish(bed.bursts())[:-1]]
        assert min(lengths) < 0.8 * bed.fusion.capacity(4, EIGHT, 6)


def test_timing_that_often_slips_a_sample_falls_back_to_fewer_precoders():
    with loaded(5, 1200, slip_probability=2 / 3) as bed:
        bursts = list(bed.bursts())
        assert members(bursts) == {tuple(range(5))}
        assert bursts[-1].blocks < 4
        histograms = EIGHT.decode(np.concatenate([burst.received for burst in bursts]), 5)
        assert np.mean(histograms @ np.arange(8) != bed.symbols.sum(axis=0)) < 0.01


def test_brief_interference_inside_the_sum_is_caught_and_never_yielded(monkeypatch):
    with loaded(2, 400) as bed:
        bed.fusion.synchronise(range(2))
        read, random = bed.fusion._radio._read, np.random.default_rng(0)

        def jammed(link):
            capture = read(link)
            if len(capture) > 6000:
                capture[3000:3400] += 0.6 * np.exp(1j * random.normal(0, 0.4, 400).cumsum())
            return capture

        monkeypatch.setattr(bed.fusion._radio, "_read", jammed)
        burst = bed.fusion.aggregate(range(2), "round 1", 400, EIGHT)
        assert burst.fault == "noise or interference is too strong"
        with pytest.raises(SyncError, match="32 bursts in a row failed"):
            list(bed.bursts(deliver_loud=True))


def test_a_constellation_that_is_too_dense_fails_without_blaming_healthy_nodes(caplog, monkeypatch):
    monkeypatch.setattr(job, "_FAILURES_TO_GIVE_UP", 12)
    dense = Constellation.from_basis(PAPER_BASES[4, 2, 4], dimensions=2)  # made for 4 nodes, not 6
    with (
        loaded(6, 100, constellation=dense) as bed,
        pytest.raises(SyncError, match="gains differ too much; fewer digits than 4"),
    ):
        list(bed.bursts())
    assert "dropping" not in caplog.text


@pytest.mark.parametrize(("shortfall_db", "kept"), [(1.5, (0, 1, 2, 3)), (12, (0, 1, 3))])
def test_a_node_that_cannot_reach_its_level_is_dropped_only_if_it_matters(
    monkeypatch, shortfall_db, kept
):
    with loaded(parameters=300) as bed:
        bed.fusion.synchronise(range(4))
        bed.fusion.sound(range(4))
        weak, correct = bed.agents[2], bed.agents[2]._correct
        monkeypatch.setattr(weak, "_correct", lambda error: correct(replace(error, level_db=0)))
        bed.testbed._server(2).board.transceiver._step_errors_db[0] -= shortfall_db
        assert not bed.fusion.sound([2])[0].in_sync
        assert members(bed.finish(bed.bursts())) == {kept}


def test_nodes_that_take_turns_to_spoil_bursts_are_all_kept(monkeypatch):
    with loaded(2, 100) as bed:
        train, culprits = bed.fusion.train, [0, 0, 0, 0, 1, 0, 1]

        def spoilt(*arguments):
            suspects = (culprits.pop(),) if culprits else ()
            for burst in train(*arguments):
                yield replace(burst, fault="bad luck", suspects=suspects) if suspects else burst

        monkeypatch.setattr(bed.fusion, "train", spoilt)
        assert members(bed.finish(bed.bursts())) == {(0, 1)}
        assert not culprits


def test_bad_jobs_are_refused_before_anything_is_sent():
    with loaded(2, 10) as bed:
        for nodes, parameters, message in [(range(33), 9, "1 to 32"), ([0], 0, "parameters")]:
            with pytest.raises(ValueError, match=message):
                run_job(bed.fusion, nodes, "round 1", parameters, EIGHT)
        for symbols, message in [([8], "0 to 7"), ([0.5], "integers"), ([[1]], "flat")]:
            with pytest.raises(ValueError, match=message):
                bed.agents[0].load("round 2", symbols, EIGHT)
        with pytest.raises(ValueError, match="0 to 31"):
            NodeAgent(32, bed.testbed.settings(0))
        assert bed.fusion.airtime.transmissions == 0


def test_a_node_keeps_only_its_latest_jobs():
    with loaded(1, 10) as bed:
        for name in "abcdb":
            bed.agents[0].load(name, [1], EIGHT)
        assert bed.agents[0].status.jobs == ("a", "c", "d", "b")
