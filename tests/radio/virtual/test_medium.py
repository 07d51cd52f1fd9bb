"""The medium as plain pyadi-iio sees it, with the cores in bypass."""

from contextlib import contextmanager
from dataclasses import replace

import adi
import numpy as np
import pytest
from oacfl_radio.virtual import Environment, VirtualTestbed, kernels

CLEAN = Environment(
    min_path_loss_db=50,
    max_path_loss_db=50,
    echo_loss_db=200,
    oscillator_ppm=0,
    drift_ppm=0,
    gain_wander_db=0,
    slip_probability=0,
    lo_leakage_dbfs=-200,
    rx_image_loss_db=200,
    tx_image_loss_db=200,
)
TONE = np.full(4000, 2**14, complex)
STEADY = slice(200, 3900)


@contextmanager
def radios(environment, seed=0):
    with VirtualTestbed(1, seed=seed, environment=environment) as testbed:
        pair = [adi.Pluto(testbed.uri(node)) for node in (0, None)]
        for sdr in pair:
            sdr.ctx.set_timeout(20_000)
            sdr.sample_rate = 5_000_000
            sdr.tx_lo = sdr.rx_lo = 920_000_000
            sdr.gain_control_mode_chan0 = "manual"
            sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0 = 40, -10
            sdr.rx_buffer_size = 4096
        try:
            yield testbed, *pair
        finally:
            for sdr in pair:
                sdr.rx_destroy_buffer()
                sdr.tx_destroy_buffer()


def send(sender, receiver, samples=TONE):
    """Return what `receiver` hears. Time passes only while a plain program waits for samples."""
    receiver.rx_destroy_buffer()
    sender.tx(samples)
    return receiver.rx()


def line_db(received, cycles):
    """The level, below full scale, of the line at `cycles` a sample."""
    part = received[STEADY]
    return 20 * np.log10(
        abs(np.mean(part * np.exp(-2j * np.pi * cycles * np.arange(len(part))))) / 2048
    )


def offset_hz(received):
    return np.angle(np.vdot(received[200:3850], received[250:3900])) / 50 / (2 * np.pi) * 5e6


def test_the_level_follows_the_link_budget_after_the_latency():
    with radios(CLEAN) as (_, node, fusion):
        received = send(node, fusion)
    # Half of full scale at 7 dBm, the 6 dB that pyadi-iio's FIR loses, -10 dB of TX
    # gain, 50 dB of path loss and 40 dB of RX gain.
    expected = 2048 * 0.5 * 10 ** ((7 - 6 - 10 - 50 + 40) / 20)
    assert np.abs(received[STEADY]).mean() == pytest.approx(expected, rel=0.03)
    assert np.argmax(np.abs(received) > expected / 2) == pytest.approx(40, abs=1.5)


def test_noise_follows_the_floor_and_the_adc_clips_at_12_bits():
    with radios(CLEAN) as (_, node, fusion):
        fusion.rx_hardwaregain_chan0 = 70
        assert fusion.rx().std() == pytest.approx(2048 * 10 ** ((70 - 94) / 20), rel=0.05)
        loud = send(node, fusion, TONE * np.exp(0.1j * np.arange(4000))).view(float)
    assert (loud.min(), loud.max()) == (-2048, 2047)


def test_oscillators_err_by_up_to_25_ppm_equally_in_both_directions():
    offsets = []
    for seed in range(4):
        with radios(replace(CLEAN, oscillator_ppm=25), seed) as (_, node, fusion):
            offsets.append(offset_hz(send(node, fusion)))
            assert offset_hz(send(fusion, node)) == pytest.approx(-offsets[-1], abs=30)
    assert 10e3 < np.abs(offsets).max() < 46e3


def test_a_radios_tx_and_rx_phases_differ_and_retuning_loses_them():
    with radios(CLEAN) as (_, node, _):
        loops = []
        for _ in range(6):
            node.tx_lo = 920_000_000
            loops.append(send(node, node)[STEADY].mean())
    assert abs(np.mean(loops / np.abs(loops))) < 0.8


def test_a_radio_on_another_frequency_hears_nothing():
    with radios(CLEAN) as (_, node, fusion):
        fusion.rx_lo = 868_000_000
        assert np.abs(send(node, fusion)).max() < 25


@pytest.mark.parametrize(("flaw", "loss_db"), [("rx_image_loss_db", 25), ("tx_image_loss_db", 40)])
def test_each_mixer_has_an_image(flaw, loss_db):
    assert getattr(Environment(), flaw) == loss_db
    with radios(replace(CLEAN, **{flaw: loss_db})) as (_, node, fusion):
        fusion.rx_hardwaregain_chan0 = 55
        received = send(node, fusion, TONE * np.exp(2j * np.pi * 0.1 * np.arange(4000)))
    assert line_db(received, 0.1) - line_db(received, -0.1) == pytest.approx(loss_db, abs=1)


def test_the_carrier_leaks_until_the_synthesiser_is_powered_down():
    room = replace(
        CLEAN, lo_leakage_dbfs=Environment().lo_leakage_dbfs, calibrated_dc_offset_dbfs=-200
    )
    with radios(room) as (_, node, _):
        # 50 dB below 7 dBm, the FIR, -10 dB of gain, 30 dB to its own antenna, 40 dB of RX gain.
        assert line_db(node.rx(), 0) == pytest.approx(7 - 50 - 6 - 10 - 30 + 40, abs=1.5)
        node._set_iio_attr("altvoltage1", "powerdown", True, 1)
        node.rx_destroy_buffer()
        assert line_db(node.rx(), 0) < -65


def test_retuning_far_without_tracking_leaves_a_dc_offset_until_it_is_calibrated():
    with radios(CLEAN) as (_, node, _):

        def offset_db():
            node.rx_destroy_buffer()
            return line_db(node.rx(), 0)

        assert offset_db() == pytest.approx(-57, abs=1)
        node._set_iio_attr("voltage0", "rf_dc_offset_tracking_en", False, 0)
        node.rx_lo = 921_000_000
        assert offset_db() == pytest.approx(-57, abs=1)
        node.rx_lo = 1_030_000_000  # UG-570: a calibration holds for 100 MHz
        assert offset_db() == pytest.approx(-28, abs=0.1)
        node._set_iio_dev_attr_str("calib_mode", "rf_dc_offs")
        assert offset_db() == pytest.approx(-57, abs=1)


def test_the_tones_return_when_a_tx_buffer_closes():
    with radios(CLEAN) as (_, node, fusion):
        node.dds_single_tone(500_000, 0.5)
        assert line_db(send(node, fusion, np.zeros(4000)), 0.1) < -70
        node.tx_destroy_buffer()
        fusion.rx_destroy_buffer()
        assert line_db(fusion.rx(), 0.1) == pytest.approx(-6 + 7 - 6 - 10 - 50 + 40, abs=0.5)


def test_the_rx_dma_starts_when_its_buffer_opens():
    with radios(CLEAN) as (testbed, node, fusion):
        fusion._rx_init_channels()
        node.tx(TONE)
        testbed.wait(1)
        assert line_db(fusion.rx(), 0) > -26


def test_the_seed_fixes_every_sample():
    captures = []
    for seed in (5, 5, 6):
        with radios(Environment(), seed) as (_, node, fusion):
            captures.append(send(node, fusion))
    assert np.array_equal(captures[0], captures[1])
    assert not np.array_equal(captures[0], captures[2])


def test_the_kernels_equal_plain_convolution():
    random, history, first_tap, samples = np.random.default_rng(0), 20, 9, 320
    dac = random.integers(-9000, 9000, (3, samples, 2)).astype(np.int16)
    dac[:, 70:90] = 0
    phases = random.normal(size=(4, 11)).cumsum(axis=1)
    taps = (random.normal(size=(3, 7, 2)) @ [0.3, 0.3j]).astype(np.complex64)
    noise = (random.normal(size=(250, 2)) @ [1, 1j]).astype(np.complex64)
    air = np.zeros((3, 2, history + samples), np.float32)
    for radio in range(3):
        for start, stop in [(0, 45), (45, samples)]:
            kernels.emit(air[radio], history, start, dac[radio, start:stop], phases[radio])
    audible = np.ones(3, bool)
    adc = kernels.receive(air, history, 70, audible, taps, first_tap, phases[3], noise, 5.0, 3j)

    carriers = [np.exp(1j * np.interp(np.arange(samples), np.arange(11) * 32, p)) for p in phases]
    heard = sum(
        np.convolve((dac[r] >> 4) @ [1, 1j] * carriers[r], np.r_[np.zeros(first_tap), taps[r]])
        for r in range(3)
    )
    expected = (heard[:samples] / carriers[3])[70:] + 5 * noise + 3j
    assert np.abs(adc.ravel() - np.clip(expected.view(float), -2048, 2047)).max() < 0.51


def test_a_bad_environment_is_refused():
    with pytest.raises(ValueError, match="max_path_loss_db must be a number from 70"):
        Environment(min_path_loss_db=70)
