import os
import socket
import subprocess
import sys
import threading
from dataclasses import replace

import adi
import iio
import numpy as np
import pytest
from oacfl_radio.device import FirmwareError, Pluto, RadioError, RadioSettings
from oacfl_radio.fpga import Program, Stage
from oacfl_radio.phy import ppdu
from oacfl_radio.protocol import FusionController, commands, timing
from oacfl_radio.virtual import VirtualTestbed

MUTED = {"tx_gain": "-89.750000 dB", "tx_off": "1"}


@pytest.fixture
def testbed():
    with VirtualTestbed(1) as testbed:
        yield testbed


def state(uri):
    """Read a radio through a connection of its own."""
    phy = iio.Context(uri).find_device("ad9361-phy")
    receiver, carrier = phy.find_channel("voltage0"), phy.find_channel("altvoltage1", True)
    return {
        "tx_gain": phy.find_channel("voltage0", True).attrs["hardwaregain"].value,
        "tx_off": carrier.attrs["powerdown"].value,
        "tx_lo": carrier.attrs["frequency"].value,
        "rx_gain": receiver.attrs["hardwaregain"].value,
        "rate": receiver.attrs["sampling_frequency"].value,
        "tracking": {attr.value for name, attr in receiver.attrs.items() if "tracking" in name},
        "xo": phy.attrs["xo_correction"].value,
    }


def run_python(code):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_opening_applies_the_settings_and_closing_takes_them_back(testbed):
    found = state(testbed.uri())
    with Pluto(RadioSettings(testbed.uri(), 868.3e6, tx_gain_db=-20.3, rx_gain_db=33)) as radio:
        assert radio.core_version[0] == 1
        assert state(testbed.uri()) == {
            "tx_gain": "-20.250000 dB",
            "tx_off": "0",
            "tx_lo": "868300000",
            "rx_gain": "33.000000 dB",
            "rate": "5000000",
            "tracking": {"0"},
            "xo": "40000000",
        }
    assert state(testbed.uri()) == found


def test_a_program_that_crashes_without_closing_leaves_the_radio_as_it_was(testbed):
    found = state(testbed.uri())
    result = run_python(
        "from oacfl_radio.device import *\n"
        f"Pluto(RadioSettings({testbed.uri()!r}, 920e6)).open()\n"
        "1 / 0"
    )
    assert "ZeroDivisionError" in result.stderr
    assert state(testbed.uri()) == found


def test_a_core_that_stops_answering_mutes_the_radio(testbed):
    with Pluto(testbed.settings()) as radio:
        testbed._server(None).board.stock_firmware = True
        with pytest.raises(RadioError, match="did not confirm"):
            radio.arm(timing.LISTENING)
        assert state(testbed.uri()).items() >= MUTED.items()


def test_stock_firmware_is_told_what_to_flash_and_left_as_it_was(testbed):
    testbed.plug(None, stock_firmware=True)
    before = state(testbed.uri())
    with pytest.raises(FirmwareError, match=r"127\.0\.0\.1.*no oacfl core.*pluto\.frm"):
        Pluto(testbed.settings()).open()
    assert state(testbed.uri()) == before


def test_it_reconnects_with_its_gains_and_tuning(testbed):
    with Pluto(testbed.settings()) as radio:
        radio.tx_gain_db, radio.rx_gain_db = -33.1, 200
        # 1 Hz of the 40 MHz oscillator is 23 Hz at 920 MHz.
        assert radio.retune(2310) == pytest.approx(2300, abs=0.1)
        before = state(testbed.uri())
        assert (before["tx_gain"], before["rx_gain"]) == ("-33.000000 dB", "70.000000 dB")
        assert before["xo"] == "39999900"
        testbed.unplug(None)
        for _ in range(2):
            with pytest.raises(RadioError, match="no answer from the radio ip:127"):
                radio.arm(timing.LISTENING)
        assert not radio.connected
        testbed.plug(None)
        radio.arm(timing.LISTENING)
        assert state(testbed.uri()) == before


def test_a_radio_that_never_answers_times_out():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        settings = RadioSettings(f"ip:127.0.0.1:{silent.getsockname()[1]}", 920e6)
        with pytest.raises(RadioError, match="no answer from the radio"):
            Pluto(settings).open()


def test_a_wait_without_a_trigger_ends_and_drops_the_waiting_samples(testbed, capfd):
    with Pluto(replace(testbed.settings(), timeout_s=1)) as radio:
        radio.arm(timing.sounding_node_program(0), np.full(1280, 0.5))
        assert radio.finish() is None
        assert radio.connected
        assert testbed._server(None).board.core.tx_pending == 0
    assert capfd.readouterr().err == ""


def test_an_abandoned_capture_is_not_returned_for_the_next_program(testbed):
    with Pluto(testbed.settings(0)) as radio, FusionController(testbed.settings()) as fusion:
        for node in (3, 4):
            radio.arm(timing.LISTENING)
            fusion.calibrate([node])
            testbed.wait(0.1)
        assert ppdu.decode(radio.finish()).payload.startswith(
            commands.encode(commands.Calibration((4,)))
        )


def test_what_the_core_still_holds_does_not_flow_into_a_new_buffer(testbed):
    with Pluto(testbed.settings(0)) as radio, FusionController(testbed.settings()) as fusion:
        # An earlier program captured a command, and nothing read it.
        radio._link.core.arm(timing.LISTENING)
        fusion.calibrate([3])
        testbed.wait(0.1)
        radio._link.prepare(timing.LISTENING)
        testbed.wait(0.1)
        radio.arm(timing.LISTENING)
        fusion.calibrate([4])
        assert ppdu.decode(radio.finish()).payload.startswith(
            commands.encode(commands.Calibration((4,)))
        )


def test_no_calibration_radiates(testbed):
    with Pluto(testbed.settings()) as radio:
        radio.retune(5000)
        assert state(testbed.uri())["tx_gain"] == "-10.000000 dB"
    # At full attenuation a quarter of full scale is below 7 dBm - 12 dB - 89 dB.
    assert -120 < 20 * np.log10(testbed._server(None).board.transceiver.calibration_tone) < -94


def test_no_dc_offset_is_left_after_retuning(testbed):
    program = Program(Stage(), (Stage(4096, capture=True),))
    with Pluto(replace(testbed.settings(), tx_gain_db=-89)) as radio:
        radio.retune(5000)
        radio.arm(program)
        radio._link.core.start(program)
        assert 20 * np.log10(abs(radio.finish().mean())) == pytest.approx(-57, abs=1)


def test_tones_that_another_program_left_do_not_return_with_a_closed_buffer(testbed):
    adi.Pluto(testbed.uri()).dds_single_tone(100_000, 0.9)
    transceiver = testbed._server(None).board.transceiver
    assert transceiver.tone(1)[0] == pytest.approx(0.9)
    with Pluto(testbed.settings()) as radio:
        radio.arm(timing.LISTENING, np.ones(100))
        radio.abandon()
        assert transceiver.tone(1)[0] == 0


def test_iio_info_finds_that_no_device_has_a_trigger(testbed):
    with pytest.raises(FileNotFoundError):
        iio.Context(testbed.uri()).find_device("cf-ad9361-lpc").trigger  # noqa: B018


def test_another_thread_can_interrupt_a_wait_quietly(testbed, capfd):
    with Pluto(replace(testbed.settings(), timeout_s=600)) as radio:
        radio.arm(timing.LISTENING)
        threading.Timer(0.1, radio.interrupt).start()
        assert radio.finish() is None
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("samples", [np.zeros(40000), np.array([np.nan, 0])])
def test_samples_that_cannot_be_sent_are_refused(testbed, samples):
    with pytest.raises(ValueError, match="at most 32768 finite"):
        Pluto(testbed.settings()).arm(timing.LISTENING, samples)


def test_missing_libiio_is_named():
    result = run_python(
        "import ctypes.util; ctypes.util.find_library = lambda name: None\n"
        "from oacfl_radio.device import *\n"
        "Pluto(RadioSettings('ip:127.0.0.1:1', 920e6)).open()"
    )
    assert "RadioError: the libiio 0.x library is missing" in result.stderr


def test_a_node_loads_no_torch_and_nothing_of_the_emulator():
    result = run_python(
        "import sys, oacfl_radio.protocol\n"
        "print({'torch', 'numba', 'adi', 'oacfl_radio.virtual'} & set(sys.modules))"
    )
    assert result.stdout == "set()\n"
