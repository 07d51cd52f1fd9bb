"""The frame counter and the gated DMAs: against a twin, and as a plain program sees them."""

import errno

import adi
import iio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oacfl_radio.fpga import registers
from oacfl_radio.virtual import Environment, VirtualTestbed
from oacfl_radio.virtual.tdd import TDD, FrameCounter

FRAME = 20_000


def outputs_by_clock(length, on, off, polarity, clocks):
    """A channel's output in each clock after a sync: counter, end of frame, set and reset."""
    counter, ended, is_set, outputs = 0, False, False, []
    for _ in range(clocks):
        is_set = counter != off and (is_set or counter == on)
        outputs.append(is_set != polarity)
        counter, ended = 0 if ended else counter + 1, counter == length - 1
    return outputs


@given(st.integers(4, 12), st.data(), st.booleans())
def test_a_gate_is_high_when_the_logic_has_it_high(length, data, polarity):
    on = data.draw(st.integers(0, length))
    off = data.draw(st.integers(on, length))
    counter, gate = FrameCounter(), f"{TDD} OUTPUT channel2"
    settings = {f"{gate} on_raw": on, f"{gate} off_raw": off, f"{gate} polarity": int(polarity)}
    settings |= {f"{gate} enable": 1, f"{TDD} frame_length_raw": length, f"{TDD} enable": 1}
    for key, value in (*settings.items(), (f"{TDD} sync_soft", 1)):
        counter.write(key, str(value), 0)
    outputs = outputs_by_clock(length, on, off, polarity, 80)
    for now in range(40):
        due = now + outputs[now:].index(True) if any(outputs[now:]) else np.inf
        assert counter.next_high(2, now) == due


def test_settings_are_locked_while_enabled_and_a_polarity_needs_the_enable():
    counter, polarity = FrameCounter(), f"{TDD} OUTPUT channel1 polarity"
    counter.write(polarity, "0", 0)
    assert counter.next_high(1, 5) == 5
    counter.write(f"{TDD} frame_length_raw", "99", 0)
    counter.write(f"{TDD} enable", "1", 0)
    counter.write(polarity, "1", 0)
    assert (counter.read(polarity, 0), counter.next_high(1, 5)) == ("0", np.inf)
    counter.write(f"{TDD} sync_soft", "1", 10)
    counter.write(f"{TDD} enable", "0", 150)
    assert [counter.read(f"{TDD} state", now) for now in (209, 210)] == ["3", "0"]


@pytest.fixture
def radios():
    room = Environment(oscillator_ppm=0, drift_ppm=0, slip_probability=0)
    with VirtualTestbed(1, firmware="stock", environment=room) as testbed:
        plutos = [adi.Pluto(testbed.uri(node)) for node in (0, None)]
        for pluto in plutos:
            pluto.sample_rate, pluto.tx_lo, pluto.rx_lo = 5_000_000, 920_000_000, 920_000_000
            pluto.gain_control_mode_chan0, pluto.rx_hardwaregain_chan0 = "manual", 50
        plutos[0].tx_hardwaregain_chan0, plutos[1].tx_hardwaregain_chan0 = 0, -89
        yield testbed, *plutos
        for pluto in plutos:
            pluto.rx_destroy_buffer()
            pluto.tx_destroy_buffer()
            pluto.close()


def start_frames(uri, off=10):
    """As ADI's example does it."""
    adi.tddn.channel = []
    tdd = adi.tddn(uri)
    tdd.frame_length_raw = FRAME - 1
    for gate in tdd.channel[1:]:
        gate.on_raw, gate.off_raw, gate.polarity, gate.enable = 0, off, False, True
    tdd.enable = True
    tdd.sync_soft = True
    adi.tddn.channel = []


def arrival(capture):
    loud = np.flatnonzero(np.abs(capture) > 100)
    return loud[0] if len(loud) else None


def test_blocks_start_with_a_frame_and_slip_with_the_sample_clock(radios):
    testbed, sender, receiver = radios
    start_frames(testbed.uri())
    testbed.wait(1000 / 5e6)
    start_frames(testbed.uri(0))
    receiver.rx_buffer_size = 10_000

    def send_after(seconds):
        testbed.wait(seconds)
        receiver.rx_destroy_buffer()
        sender.tx(np.full(2000, 32_000 + 0j))
        return next(found for _ in range(3) if (found := arrival(receiver.rx())) is not None)

    # The sender's frames start 1000 samples later, and the latency is 40.
    assert [send_after(s) for s in (0.0003, 0.0171, 1.2345)] == pytest.approx([1040] * 3, abs=3)
    testbed._server(0).board.transceiver._oscillator_error = -20e-6
    assert send_after(10) == pytest.approx(1040 + 20e-6 * 10 * 5e6, abs=4)


def test_a_frame_that_finds_no_free_buffer_is_lost(radios):
    testbed, sender, receiver = radios
    for node in (None, 0):
        start_frames(testbed.uri(node))
    receiver.rx_buffer_size = 2000
    sender._txdac.set_kernel_buffers_count(16)
    for block in range(1, 9):
        sender.tx((32_000 + 0j) * (np.arange(1000) < 100 * block))
    captures = [receiver.rx()]
    testbed.wait(0.1)
    captures += [receiver.rx() for _ in range(4)]
    # libiio's four buffers took four frames in a row, and the next four were lost.
    lengths = [np.count_nonzero(np.abs(capture) > 100) for capture in captures]
    assert lengths == pytest.approx([100, 200, 300, 400, 0], abs=5)


def test_a_gate_that_closes_as_it_opens_hangs_the_receiver(radios):
    testbed, _, receiver = radios
    start_frames(testbed.uri(), off=0)
    receiver._ctx.set_timeout(400)
    with pytest.raises(OSError, match="timed out"):
        receiver.rx()


def test_stock_firmware_refuses_our_registers(radios):
    device = iio.Context(radios[0].uri()).find_device("cf-ad9361-lpc")
    assert device.reg_read(registers.MAILBOX_RESPONSE) == 0
    with pytest.raises(OSError) as refusal:
        device.reg_write(registers.MAILBOX_REQUEST, 1)
    assert refusal.value.errno == errno.EINVAL
