"""Each scheme against a closed form, or a plain simulation that shares no code with it."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from oacfl import Constellation, Function, Scheme, SimulatedChannel
from oacfl.analysis.cer import sweep
from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.models.measured import MEASURED
from oacfl.channel.uplink import Transmission, load_sender
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import as_scheme, check_uplink, registry

NAMES = ["generic", "simplex", "non-coherent", "obda", "sumcomp", "analog"]
SEVEN = Constellation(7)


def hear(scheme, symbols, channel, votes=0, configs=None, receiver=None):
    """What was detected, and the blocks."""
    scheme = as_scheme(scheme, SEVEN)
    sent = Transmission(scheme.constellation, symbols.shape[1], votes=votes, scheme=scheme)
    configs = configs or [{}] * len(symbols)
    payloads = [
        load_sender("packed")(sent, row.astype(np.uint8), config)
        for row, config in zip(symbols, configs, strict=True)
    ]
    heard = (receiver or Receiver()).listen(channel, sent, payloads, lambda *both: both)
    return np.concatenate([detected for _, detected in heard]), [block for block, _ in heard]


def constant(levels, length):
    return np.repeat(np.array(levels)[:, None], length, axis=1)


def assert_rate(errors, trials, expected):
    assert abs(errors - trials * expected) < 4 * (trials * expected * (1 - expected)) ** 0.5


@pytest.mark.parametrize(("nodes", "antennas"), [(1, 1), (5, 1), (4, 1), (5, 3)])
def test_obda_errs_as_the_gaussian_tail_says(nodes, antennas):
    snr_db, ayes = -2, np.arange(nodes + 1)
    # A vote has amplitude 1 / sqrt(2), so in votes the noise's variance is 1 / SNR.
    noise = stats.norm(scale=(10 ** (-snr_db / 10) / antennas) ** 0.5)
    lead, dead_zone = abs(2 * ayes - nodes), 1 - nodes % 2
    wrong = np.where(lead == 0, 2 * noise.sf(1), noise.sf(lead - dead_zone))
    (point,) = sweep(SEVEN, nodes, [snr_db], "majority", scheme="obda", antennas=antennas)
    assert_rate(point.errors, point.trials, stats.binom.pmf(ayes, nodes, 0.5) @ wrong)
    assert point.airtime_factor == 1


def test_obda_with_impairments_equals_a_plain_qpsk_simulation():
    rng = np.random.default_rng(1)
    signs = rng.choice([-1, 1], (2, 200_000, 9))
    heard = (MEASURED.draw((200_000, 9), rng) * (signs[0] + 1j * signs[1])).sum(axis=1) / 2**0.5
    expected = np.mean(heard.real * signs[0].sum(axis=1) < 0)
    (point,) = sweep(
        SEVEN, 9, [200], "majority", scheme="obda", impairment="measured", trials=200_000
    )
    assert point.cer == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("nodes", [1, 4])
def test_two_levels_of_the_simplex_err_as_pam_does(nodes):
    # Counts lie sqrt(2) apart on an axis whose noise has the variance 1 / (2 SNR).
    snr_db = 4
    tail = stats.norm.sf(10 ** (snr_db / 20))
    (point,) = sweep(Constellation(2), nodes, [snr_db], scheme="simplex")
    assert_rate(point.errors, point.trials, 2 * tail * (1 - 2.0**-nodes))
    assert point.union_bound >= 2 * tail * (1 - 2.0**-nodes) * 0.999


@pytest.mark.parametrize("levels", [2, 3, 4, 7, 10])
@pytest.mark.parametrize("burst_length", [1, 5, 256])
@pytest.mark.parametrize("options", [{}, {"screen": True}, {"group_size": 3}])
def test_the_simplex_gives_the_histogram_in_its_airtime(levels, burst_length, options):
    symbols = np.random.default_rng(levels).integers(levels, size=(6, 1201))
    scheme, channel = (
        as_scheme("simplex", Constellation(levels)),
        SimulatedChannel(30, burst_length=burst_length),
    )
    counts, _ = hear(scheme, symbols, channel, receiver=Receiver(**options))
    np.testing.assert_array_equal(counts, (symbols[:, :, None] == np.arange(levels)).sum(axis=0))
    groups = 6 // options.get("group_size", 6)
    assert channel.channel_uses == groups * np.ceil(1201 * (levels - 1) / 2)


@pytest.mark.parametrize("levels", [2, 3, 6])
def test_screening_removes_most_errors_of_the_simplex(levels):
    plain, screened = (
        sweep(
            Constellation(levels),
            10,
            [25],
            scheme="simplex",
            impairment="measured",
            receiver=Receiver(screen=screen),
        )[0]
        for screen in (False, True)
    )
    assert screened.errors < plain.errors / 10
    assert screened.airtime_factor > 1


def test_sumcomp_errs_as_qam_does():
    # 16-QAM of unit power has a spacing of sqrt(2 / 5). An axis errs unless it is at its edge.
    nodes, snr_db = 3, 14
    tail = stats.norm.sf((2 / 5) ** 0.5 / 2 / (10 ** (-snr_db / 10) / 2) ** 0.5)
    axis = 2 * tail * (1 - 4.0**-nodes)
    (point,) = sweep(Constellation(16), nodes, [snr_db], scheme="sumcomp")
    assert_rate(point.errors, point.trials, 1 - (1 - axis) ** 2)


@pytest.mark.parametrize("antennas", [1, 3])
def test_fsk_majority_vote_under_rayleigh_fading(antennas):
    # Each energy is a gamma variable with mean 2 nodes + noise, so their ratio is F-distributed.
    nodes, noise, ayes = 5, 1.0, np.arange(6)
    ratio = (2 * np.minimum(ayes, nodes - ayes) + noise) / (
        2 * np.maximum(ayes, nodes - ayes) + noise
    )
    expected = stats.binom.pmf(ayes, nodes, 0.5) @ stats.f.cdf(ratio, 2 * antennas, 2 * antennas)
    air = {"fading": "rayleigh", "antennas": antennas}
    (point,) = sweep(Constellation(2), nodes, [0], "majority", scheme="non-coherent", **air)
    assert_rate(point.errors, point.trials, expected)


def test_one_non_coherent_node_is_fsk():
    (point,) = sweep(Constellation(2), 1, [3], scheme="non-coherent")
    assert_rate(point.errors, point.trials, np.exp(-2 * 10**0.3 / 2) / 2)  # exp(-E / 2 N0) / 2


@pytest.mark.parametrize("fading", [None, "rayleigh"])
@pytest.mark.parametrize("snr_db", [0, 10])
@pytest.mark.parametrize("levels", [[3] * 9 + [4], [3] * 5 + [5] * 5, [6] * 10, [2, 3, 3, 4, 5]])
def test_the_non_coherent_mean_is_nearly_unbiased(levels, snr_db, fading):
    channel = SimulatedChannel(snr_db, fading=fading)
    counts, blocks = hear("non-coherent", constant(levels, 20_000), channel)
    scheme, alphabet = as_scheme("non-coherent", SEVEN), np.arange(-3.0, 4)
    means = scheme.evaluate(Function.named("mean"), counts, alphabet, len(levels))
    assert means.mean() == pytest.approx(np.mean(levels) - 3, rel=0.07)
    empty = np.setdiff1d(range(7), levels)
    assert np.mean(counts[:, empty] > 0) < (0.003 if snr_db == 10 else 0.04)
    assert all(block.gains is None and block.active.all() for block in blocks)


def test_analog_noise_is_that_of_unit_power():
    # Two values share a channel use, so the error on each is the RMS value over sqrt(SNR).
    values = np.random.default_rng(0).normal(size=(3, 100_001))
    symbols = np.rint(values / 8 * 127 + 127)
    channel, scheme = SimulatedChannel(10), as_scheme("analog")
    sums, blocks = hear(scheme, symbols, channel)
    total = scheme.evaluate(Function.named("sum"), sums, np.linspace(-8, 8, 255), 3)
    rounding = 3 * (8 / 127) ** 2 / 12
    assert np.mean((total - values.sum(axis=0)) ** 2) == pytest.approx(0.1 + rounding, rel=0.02)
    assert channel.channel_uses == 50_001
    assert blocks[0].audit is None


@pytest.mark.parametrize("name", NAMES)
def test_one_node_sends_with_unit_power(name):
    scheme, rng = as_scheme(name, SEVEN), np.random.default_rng(0)
    symbols = rng.integers(scheme.levels, size=(1, 41_000))
    if scheme.crest:
        symbols = np.rint(rng.normal(127, 127 / scheme.crest, symbols.shape))
    symbols[:, :1000] = rng.choice([0, scheme.levels - 1], 1000)
    _, blocks = hear(scheme, symbols, channel := SimulatedChannel(np.inf), votes=1000)
    power = abs(np.concatenate([block.received for block in blocks])) ** 2
    assert power[:1000].mean() == pytest.approx(1, abs=1e-5)
    assert power[1000:].mean() == pytest.approx(1, abs=0.03)
    assert channel.channel_uses == 41_000 * scheme.uses


@pytest.mark.parametrize("name", ["generic", "simplex", "obda", "sumcomp", "analog"])
@pytest.mark.parametrize("votes", [0, 37, 301])
def test_without_noise_coherent_schemes_are_exact_under_fading(name, votes):
    scheme, rng = as_scheme(name, SEVEN), np.random.default_rng(0)
    symbols = rng.integers(scheme.levels, size=(4, 1001))
    symbols[:, :votes] = rng.choice([0, scheme.levels - 1], (4, votes))
    channel = SimulatedChannel(np.inf, fading="rayleigh", power_limit_db=0, burst_length=5)
    detected, (block,) = hear(scheme, symbols, channel, votes)
    active = block.per_symbol(block.active)
    function = Function.named("majority" if name == "obda" else "sum")
    alphabet = np.linspace(-1, 1, scheme.levels)
    expected = (alphabet[symbols.T] * active).sum(axis=1)
    got = scheme.evaluate(function, detected, alphabet, active.sum(axis=1))
    np.testing.assert_allclose(got, np.sign(expected) if name == "obda" else expected, atol=1e-5)
    if block.audit:
        assert block.audit(3, detected[3:], [function], alphabet) == [0]
        assert block.audit(0, detected[::-1].copy(), [function], alphabet)[0] > 500


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("scope", "rest"), [("all", 100), ("votes", 1)])
def test_a_loud_node_is_louder_than_its_sounding_shows(name, scope, rest):
    symbols = constant([0], 600)
    config = {"transmit-power-db": 20.0, "transmit-power-on": scope}
    (quiet,), (loud,) = (
        hear(name, symbols, SimulatedChannel(np.inf, "measured"), 40, [own])[1]
        for own in ({}, config)
    )
    ratio = (abs(loud.received) ** 2).sum(axis=1) / (abs(quiet.received) ** 2).sum(axis=1)
    np.testing.assert_allclose(ratio, [100] * 40 + [rest] * 560, rtol=1e-4)
    np.testing.assert_array_equal(loud.gains, quiet.gains)


def test_antennas_clip_one_by_one():
    channel = SimulatedChannel(-20, antennas=4, adc_limit=0.01)
    (block,) = hear("sumcomp", constant([3], 20_000), channel)[1]
    assert block.received.real.var() == pytest.approx(0.01**2 / 4, rel=0.05)


def test_orthogonal_uploads_ignore_power_and_refuse_rivals():
    uplink, loud = OrthogonalUplink(10), [{"transmit-power-db": 20}, {}]
    counts, _ = hear("generic", constant([1, 5], 10), uplink, configs=loud)
    assert (counts == [0, 1, 0, 0, 0, 1, 0]).all()
    with pytest.raises(ValueError, match="never add up in the air"):
        check_uplink(as_scheme("obda"), uplink)


def test_an_uplink_that_knows_no_schemes_sends_only_the_generic_one():
    check_uplink(as_scheme("generic"), object())
    with pytest.raises(ValueError, match="cannot send the scheme sumcomp"):
        check_uplink(as_scheme("sumcomp"), object())


class Ramp(Scheme):
    name, yields, peak = "ramp", "sum", 1

    def modulate(self):
        return np.linspace(0, self.peak, self.levels)

    def detect(self, received, senders):
        return np.rint(received[:, 0].real * (self.levels - 1))


def test_a_scheme_from_an_entry_point(tmp_path, monkeypatch):
    (info := tmp_path / "ramp-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: ramp\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[oacfl.schemes]\nramp = ramp_plugin:Ramp\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "ramp_plugin", type("Module", (), {"Ramp": Ramp}))
    assert registry.scheme_names()[-1] == "ramp"
    assert hear("ramp", constant([1, 6], 5), SimulatedChannel(50))[0].tolist() == [7] * 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"peak": 3}, "mean power of 3.25"),
        ({"yields": "mean"}, "set yields to one of"),
        ({"modulate": lambda self: [0, 1]}, "each of its 7 levels"),
        ({"detect": lambda self, received, senders: received}, r"must return shape \(5,\)"),
    ],
)
def test_a_faulty_scheme_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        hear(type("Faulty", (Ramp,), change), constant([1], 5), SimulatedChannel())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--scheme obad", "did you mean 'obda'"),
        ("--scheme obda --function mean", "only the majority"),
        ("--scheme obda --levels 4", "has 2 levels"),
        ("--scheme obda --group-size 4", "do not add up"),
        ("--scheme sumcomp --function median", "nothing but the sum"),
        ("--scheme sumcomp --digits 2", "digits belong"),
        ("--scheme non-coherent --screen", "screening belongs"),
        ("--scheme simplex --digits 2", "digits belong"),
        ("--scheme simplex --decoder joint", "joint decoder belongs"),
        ("--scheme analog", "has no error rate"),
        ("--antennas 0", "antennas must be"),
        ("--group-size 0", "group_size must be"),
    ],
)
def test_refusals(oacfl_cli, flags, message):
    result = oacfl_cli("cer", *flags.split())
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_four_antennas_gain_six_decibels(oacfl_cli):
    one, four = (
        json.loads(oacfl_cli("cer", "--json", "--trials", 20_000, *flags).out)[0]
        for flags in (["--snr", 0], ["--snr=-6.0206", "--antennas", 4])
    )
    assert four["cer"] == pytest.approx(one["cer"], rel=0.02)
    assert four["union_bound"] == pytest.approx(one["union_bound"], rel=1e-4)


def test_clients_load_no_scheme():
    code = (
        "import sys, oacfl.channel.uplink\n"
        "assert not {'oacfl.schemes', 'numba', 'pydantic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_example_errs_as_three_bpsk_sums_do(capsys):
    path = Path(__file__).parents[2] / "examples" / "custom_scheme.py"
    runpy.run_path(str(path), run_name="__main__")
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "bit-slices" in line)
    slip = 2 * stats.norm.sf((2 * 10**0.5) ** 0.5)  # of one count, at 5 dB
    assert_rate(float(line.split()[-1]) * 100_000, 100_000, 1 - (1 - slip) ** 3)
    assert len(path.read_text().splitlines()) <= 60


@pytest.mark.parametrize("name", NAMES)
def test_evaluate_refuses_shapes_that_do_not_fit(name):
    scheme = as_scheme(name, SEVEN)
    function, levels = Function.named("majority" if name == "obda" else "mean"), scheme.levels
    detected = np.ones((4, levels) if scheme.yields == "histogram" else 4, np.int32)
    short, right, long = (np.linspace(-1, 1, levels + more) for more in (-1, 0, 1))
    for pair in (detected, short), (detected, long), (detected, right[None]), (detected[0], right):
        with pytest.raises(ValueError, match=r"alphabet.*got shapes"):
            scheme.evaluate(function, *pair, 3)


def test_the_audit_refuses_histograms_that_were_not_sent():
    detected, (block,) = hear("generic", constant([1, 2], 10), SimulatedChannel(np.inf))
    for first, rows in (1, detected), (0, np.hstack([detected, detected])):
        with pytest.raises(ValueError, match="what was detected has shape"):
            block.audit(first, rows, [Function.named("mean")], np.arange(7.0))
