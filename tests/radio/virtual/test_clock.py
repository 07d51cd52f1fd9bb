"""What a host's work costs on the emulator's clock, and that the air does not wait for it."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from oacfl_radio.device import Pluto
from oacfl_radio.device.clock import clock_of
from oacfl_radio.fpga import Program, Stage
from oacfl_radio.virtual import Environment, VirtualTestbed
from oacfl_radio.virtual.environment import HostTimes


@pytest.mark.parametrize("slowness", [1, 3])
def test_requests_transfers_computing_and_retuning_take_their_stated_times(slowness):
    room = Environment(turnaround_s=0.05 * slowness, host_jitter=0)
    with VirtualTestbed(1, environment=room) as testbed, Pluto(testbed.settings()) as radio:
        radio.attend(True)

        def milliseconds(work):
            before = radio.now()
            work()
            return (radio.now() - before) * 1e3 / slowness

        assert milliseconds(lambda: setattr(radio, "tx_gain_db", -20)) == pytest.approx(1)
        # Three requests, of which one keeps the transceiver busy for 30 ms.
        assert milliseconds(lambda: radio.retune(1000)) == pytest.approx(3 + 30)
        assert milliseconds(radio.calibrate_dc_offset) == pytest.approx(1 + 600)
        # Two round trips. 20,000 samples are computed at 4 Msps and cross the cable at 4 Msps.
        assert milliseconds(lambda: radio._link.push(np.zeros(20_000))) == pytest.approx(2 + 5 + 5)
        assert milliseconds(lambda: radio.use_network(3, 10**6)) == pytest.approx(3 * 2 + 10)
        # A connection, the request, and 64 blocks of 32768 samples at 0.1 ms and 4 ns per sample.
        radio.abandon()
        opening = 2 + 64 * (0.1 + 32768 * 4e-6)
        assert milliseconds(lambda: radio._link.push(np.zeros(2))) == pytest.approx(
            opening + 2, 1e-3
        )


def test_requests_jitter_and_a_stall_holds_one_up():
    with VirtualTestbed(1) as testbed, Pluto(testbed.settings()) as radio:
        radio.attend(True)
        moments = [radio.now()]
        for step in range(300):
            if step == 200:
                testbed.stall(None, 0.1)
            radio.tx_gain_db = -20 - step % 2
            moments.append(radio.now())
    spans = np.diff(moments) * 1e3
    # 1 ms, and an exponential time with a mean of 0.2 ms, whose median is ln 2 times that.
    assert np.median(spans) == pytest.approx(1 + 0.2 * np.log(2), abs=0.03)
    assert np.flatnonzero(spans > 100).tolist() == [200]


def test_an_idle_node_is_deaf_while_it_rebuilds_its_buffer():
    with VirtualTestbed(1) as testbed, testbed.hosts() as (fusion, _):
        fusion.synchronise([0])
        since, timeout_s, rebuilding_s = testbed._server(0).board.listening
        assert (timeout_s, rebuilding_s) == pytest.approx((5, 0.024), abs=0.002)
        heard = []
        for ahead_s in np.arange(0, 0.06, 0.01):
            since = testbed._server(0).board.listening[0]
            testbed.wait(since + timeout_s - ahead_s - testbed.now)
            heard.append(fusion.sound([0])[0].heard)
        assert 1 <= heard.count(False) <= 3


def test_a_capture_leaves_the_core_at_a_quarter_of_the_sample_rate():
    program = Program(Stage(), (Stage(16_000, capture=True),))
    room = Environment(host_jitter=0)
    with VirtualTestbed(1, environment=room) as testbed, Pluto(testbed.settings()) as radio:
        radio.attend(True)
        radio.arm(program)
        radio._link.core.start(program)
        started = radio.now() - 0.002  # the start is confirmed by two more requests
        radio.finish()
        assert radio.now() - started == pytest.approx(16_000 / 1.25e6 + 16_000 / 4e6, abs=1e-4)


def test_with_a_real_radio_a_host_goes_by_its_own_clock():
    clock = clock_of(SimpleNamespace(find_device=lambda name: None))
    moment = time.monotonic() + 0.02
    clock.sleep_until(moment)
    assert moment <= clock.now() <= time.monotonic()


def test_a_slow_host_misses_the_trigger():
    room = Environment(turnaround_s=0.5)
    with VirtualTestbed(1, environment=room) as testbed, testbed.hosts() as (fusion, _):
        # The fusion node's own host is as fast as assumed.
        testbed._server(None).times = HostTimes()
        assert not fusion.sound([0])[0].heard
        assert fusion.synchronise([0]) == (0,)
        assert fusion.pace.slowdown >= 8
