"""The cell built on Sionna, against the formulas of 3GPP TR 38.901. These tests need the extra."""

import pickle
import random
import subprocess
import sys
from collections import OrderedDict

import numpy as np
import pytest
import torch
from scipy.special import j0

from oacfl.channel.models import sionna as module
from oacfl.channel.models.base import ChannelModel
from oacfl.channel.models.cell import Cell
from oacfl.channel.models.cell_options import CellOptions
from oacfl.channel.models.sionna import SionnaCell

log = np.log10


@pytest.fixture(autouse=True)
def cache(monkeypatch):
    monkeypatch.setattr(module, "_cache", OrderedDict())
    return module._cache


@pytest.fixture(autouse=True)
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # on a busy machine, torch's threads mostly wait for each other
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def crowd(monkeypatch):
    """A thousand nodes, made quick by one large batch of few snapshots."""
    monkeypatch.setattr(module, "_BATCH", 1000)
    monkeypatch.setattr(module, "SNAPSHOTS", 8)
    return np.arange(1000)


def sample(cell, nodes, rounds=(0, 1, 2), subband=0):
    seconds = np.array(rounds) * cell.round_seconds
    return cell.gains_at(np.array(nodes), seconds, np.full(len(rounds), subband), None)


def standard_loss_db(scenario, metres, ghz, rng, count=200_000):
    """Draws from tables 7.4.1-1 and 7.4.2-1 and section 7.4.3, short of the breakpoint distance."""
    height, share, depth = {"umi": (10, 0.8, 25), "uma": (25, 0.8, 25), "rma": (35, 0.5, 10)}[
        scenario
    ]
    d = np.hypot(metres, height - 1.5)
    indoors, inside = rng.random(count) < share, rng.uniform(0, depth, count)
    if scenario == "rma":
        inside = np.minimum(inside, rng.uniform(0, depth, count))
    outside = metres - indoors * inside
    if scenario == "rma":  # with buildings of 5 m and streets of 20 m
        los = 20 * log(40 * np.pi * d * ghz / 3) + (0.03 * log(d) - 0.044) * 5**1.72
        los += 0.002 * log(5) * d
        nlos = 161.04 - 7.1 * log(20) + 7.5 * log(5) - (24.37 - 3.7 * (5 / 35) ** 2) * log(35)
        nlos += (43.42 - 3.1 * log(35)) * (log(d) - 3) + 20 * log(ghz)
        nlos -= 3.2 * log(11.75 * 1.5) ** 2 - 4.97
        chance, shadowing = np.exp(-(outside - 10) / 1000), (4, 8, 8)
        wall = 5 - 10 * log(0.3 * 10 ** (-0.2 - 0.02 * ghz) + 0.7 * 10 ** (-0.5 - 0.4 * ghz))
        entry = np.where(indoors, rng.normal(wall + inside / 2, 4.4), rng.normal(9, 5, count))
    else:
        if scenario == "umi":
            los, nlos = 32.4 + 21 * log(d) + 20 * log(ghz), 22.4 + 35.3 * log(d) + 21.3 * log(ghz)
            reach, shadowing = 36, (4, 7.82, 7)
        else:
            los, nlos = 28 + 22 * log(d) + 20 * log(ghz), 13.54 + 39.08 * log(d) + 20 * log(ghz)
            reach, shadowing = 63, (4, 6, 7)
        chance = 18 / outside + np.exp(-outside / reach) * (1 - 18 / outside)
        entry = indoors * (20 + inside / 2)
    clear = rng.random(count) < chance
    deviation = np.where(indoors, shadowing[2], np.where(clear, *shadowing[:2]))
    return rng.normal(np.where(clear, los, max(los, nlos)) + entry, deviation)


@pytest.mark.parametrize(
    ("scenario", "metres", "ghz"), [("umi", 60, 3.5), ("uma", 200, 2.0), ("rma", 800, 3.5)]
)
def test_path_loss_follows_the_standard(crowd, scenario, metres, ghz):
    cell = SionnaCell(scenario, distances=metres, carrier_hz=ghz * 1e9)
    loss_db = -10 * log(cell.mean_power(crowd))
    expected = standard_loss_db(scenario, metres, ghz, np.random.default_rng(0))
    # The deviation is about 15 dB, so 1.5 dB is three standard errors of the mean.
    assert loss_db.mean() == pytest.approx(expected.mean(), abs=1.5)
    assert loss_db.std() == pytest.approx(expected.std(), abs=1.2)


def test_the_default_microcell_is_very_unequal(crowd):
    # A separate run of Sionna gave 50 dB between ten users, and 42 % almost never above 10 dB.
    cell, rng = SionnaCell(), np.random.default_rng(0)
    tens = rng.choice(10 * log(cell.mean_power(crowd)), (2000, 10))
    assert np.median(np.ptp(tens, axis=1)) == pytest.approx(50, abs=4)
    snr_db = cell.snr_db + 20 * log(abs(cell.typical_gains(crowd, 300, rng)[..., 0]))
    assert np.mean(np.mean(snr_db > 10, axis=0) < 0.05) == pytest.approx(0.42, abs=0.07)


@pytest.mark.parametrize(("doppler_hz", "shift_hz"), [(None, 9.73), (20.0, 20.0), (0.0, 0.0)])
def test_fading_changes_at_the_doppler_rate(crowd, doppler_hz, shift_hz):
    # Walks in all directions give Clarke's J0, but for the rays' elevation. 3 km/h is 9.73 Hz.
    cell = SionnaCell(doppler_hz=doppler_hz, round_seconds=0.01)
    first, second = sample(cell, crowd, (0, 1))[..., 0] / np.sqrt(cell.mean_power(crowd))
    correlation = np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
    assert correlation.real == pytest.approx(j0(2 * np.pi * shift_hz * 0.01), abs=0.05)


def test_the_antennas_stand_half_a_wavelength_apart_as_in_a_cell(crowd):
    cell = SionnaCell("rma", distances=500, antennas=2)
    gains = cell.typical_gains(crowd, 50, np.random.default_rng(0))
    turns = np.mean(gains[..., 1] * gains[..., 0].conj(), axis=0)
    plane_wave = np.pi * np.sin(np.angle(cell.positions(crowd)))
    assert np.mean(np.cos(np.angle(turns) - plane_wave)) > 0.9


def test_a_node_does_not_depend_on_the_others_or_on_the_order_of_calls(cache):
    cell = SionnaCell(distances=range(20, 31))
    together = sample(cell, range(11))
    cache.clear()
    for nodes in ([10], [2, 9]):
        assert np.array_equal(sample(cell, nodes), together[:, nodes])
    assert np.array_equal(sample(SionnaCell(distances=22), [2]), together[:, [2]])
    with pytest.raises(ValueError, match="none for the client 11"):
        sample(cell, [11])


def test_copies_and_pickles_give_the_gains_of_their_own_options(cache):
    cell = SionnaCell("uma")
    before = sample(cell, [0])
    copy = pickle.loads(pickle.dumps(cell.model_copy(update={"antennas": 2, "seed": 5})))
    copied = sample(copy, [0])
    assert not np.any(sample(cell.model_copy(update={"seed": 5}), [0]) == before)
    cache.clear()
    assert np.array_equal(copied, sample(SionnaCell("uma", antennas=2, seed=5), [0]))


def test_more_antennas_keep_a_nodes_path_loss():
    one, four = (SionnaCell(antennas=count).mean_power(np.arange(8)) for count in (1, 4))
    assert abs(10 * log(four / one)).max() < 1


def test_shapes_and_mean_power():
    cell, nodes, rng = SionnaCell(antennas=3), np.array([1, 4]), np.random.default_rng(0)
    assert isinstance(cell, ChannelModel)
    for draw in (cell.gains, cell.typical_gains):
        gains = draw(nodes, 20_000, rng)
        assert (gains.shape, gains.dtype) == ((20_000, 2, 3), np.complex128)
        assert draw(nodes[:0], 5, rng).shape == (5, 0, 3)
    assert np.allclose(np.mean(abs(gains) ** 2, axis=(0, 2)) / cell.mean_power(nodes), 1, atol=0.03)


def test_each_round_has_one_sample_until_they_repeat():
    cell = SionnaCell(round_seconds=0.1)
    gains = sample(cell, [0], range(256)).ravel()
    assert len(set(gains)) == 128
    assert np.array_equal(gains[:128], gains[128:])
    assert np.array_equal(sample(cell, [0], np.arange(256) + 0.9).ravel(), gains)
    assert not np.any(sample(cell, [0], range(256), subband=41).ravel() == gains)


@pytest.mark.parametrize(("scenario", "nearest"), [("umi", 10), ("uma", 35), ("rma", 35)])
def test_random_places_fill_the_ring_from_the_least_distance(scenario, nearest):
    nodes = np.arange(2000)
    places = SionnaCell(scenario).positions(nodes)
    assert nearest <= abs(places).min() < nearest + 1
    assert 99 < abs(places).max() <= 100
    assert np.mean(abs(places) ** 2) == pytest.approx((nearest**2 + 100**2) / 2, rel=0.04)
    assert np.allclose(np.angle(places), np.angle(Cell().positions(nodes)))


def test_the_cache_drops_the_nodes_that_were_used_longest_ago(cache, monkeypatch):
    monkeypatch.setattr(module, "MAX_BYTES", 3 * 128 * 42 * 8)
    cell = SionnaCell()
    sample(cell, [0, 1, 2])
    sample(cell, [0, 3])
    assert {node for _, node in cache} == {0, 2, 3}


def forget_sionna(monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == "sionna"]:
        monkeypatch.delitem(sys.modules, name)


def global_state():
    return (
        torch.get_rng_state().tolist(),
        pickle.dumps(np.random.get_state()),  # noqa: NPY002
        random.getstate(),
        (torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads()),
        torch.is_grad_enabled(),
    )


def test_importing_and_running_sionna_leave_the_global_state_alone(monkeypatch):
    forget_sionna(monkeypatch)
    torch.set_num_threads(2)
    before = global_state()
    cell = SionnaCell()
    own = sys.modules["sionna.phy"].config.torch_rng("cpu")
    own_before = own.get_state()
    sample(cell, [0])
    assert global_state() == before
    assert torch.equal(own.get_state(), own_before)


def test_torchs_defaults_do_not_change_the_gains(cache):
    cell = SionnaCell()
    expected = sample(cell, [0])
    cache.clear()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.random.fork_rng([]), torch.device("meta"):
            torch.manual_seed(1)
            assert np.array_equal(sample(cell, [0]), expected)
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_module_imports_neither_sionna_nor_torch():
    code = f"import sys, {module.__name__}; assert not {{'sionna', 'torch'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_sionna_names_the_extra(monkeypatch):
    forget_sionna(monkeypatch)
    monkeypatch.setitem(sys.modules, "sionna", None)
    with pytest.raises(ValueError, match=r"pip install '\.\[sionna\]'"):
        SionnaCell()


def test_default_values_are_not_refused():
    assert SionnaCell("uma", **CellOptions().model_dump()) == SionnaCell("uma")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path_loss_exponent": 3}, "path_loss_exponent does not apply"),
        ({"reference_loss_db": 30}, "reference_loss_db does not apply"),
        ({"shadowing_db": 8}, "shadowing_db does not apply"),
        ({"fading": "none"}, "fading does not apply"),
        ({"delay_spread_ns": 0}, "delay_spread_ns does not apply"),
        ({"csi_age_ms": 1}, "csi_age_ms does not apply"),
        ({"scenario": "urban"}, "Choose from: umi, uma, rma"),
        ({"distances": [50, 9]}, "distances must be from 10 to 5000 m.*got 9"),
        ({"scenario": "uma", "distances": 20}, "distances must be from 35 to"),
        ({"scenario": "rma", "radius": 6000}, "radius must be from 35 to 5000 m"),
        ({"scenario": "rma", "carrier_hz": 28e9}, "carrier_hz must be at most 7e"),
        ({"antennas": 65}, "at most 64 antennas"),
        ({"antennas": 4, "bandwidth_hz": 1e9}, "lower antennas or bandwidth_hz"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        SionnaCell(**options)


def test_too_much_memory_is_refused_before_any_work(cache):
    with pytest.raises(ValueError, match="at most 64 antennas"):
        sample(SionnaCell().model_copy(update={"antennas": 256}), [0])
    with pytest.raises(ValueError, match="memory for 390 clients; got 1000"):
        SionnaCell(antennas=64).mean_power(np.arange(1000))
    assert not cache
