"""Power control, scheduling and beams, measured on the samples and compared with closed forms."""

import numpy as np
import pytest
from scipy import optimize, special

from oacfl import Cell, Constellation, SimulatedChannel, compute
from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.uplink import Transmission
from oacfl.schemes import as_scheme

#: Zhu, Wang and Huang's cell: -10 dBm, an exponent of 3 and a noise of -80 dBm.
TEXTBOOK = {"path_loss_exponent": 3, "reference_loss_db": 0, "max_power_dbm": -10, "noise_dbm": -80}
SIGNALS = Constellation(4).matrix.T


def symbols_of(nodes, length, levels=4):
    return np.random.default_rng(2).integers(levels, size=(nodes, length))


def noise_power(received, gains, symbols):
    return np.mean(abs(received - np.einsum("mk,kmn->mn", gains, SIGNALS[symbols])) ** 2)


class Fixed:
    def __init__(self, gains):
        self.own = np.reshape(gains, (len(gains), -1))
        self.antennas = self.own.shape[1]

    def gains(self, nodes, bursts, rng):
        return np.tile(self.own[nodes], (bursts, 1, 1))


class Scattered:
    """Rayleigh fading that does not say so, and has to be sampled node by node."""

    def __init__(self, powers):
        self.amplitudes = np.sqrt(np.array(powers) / 2)

    def gains(self, nodes, bursts, rng):
        normals = rng.normal(size=(bursts, len(nodes), 1, 2)) @ [1, 1j]
        return normals * self.amplitudes[nodes, None]


@pytest.mark.parametrize("seed", [11, 12])
@pytest.mark.parametrize(
    ("distances", "share"),
    [([100, 20, 55], 0.1), ([100] * 30, 0.1), ([40, 70], 0.01), ([150, 10], 0.6)],
)
@pytest.mark.parametrize("is_cell", [True, False])
def test_truncated_inversion_has_the_closed_forms_snr(send, is_cell, distances, share, seed):
    options = {"power_control": f"truncated:{share}", "burst_length": 1, "seed": seed}
    if is_cell:
        channel = SimulatedChannel(model=Cell(distances=distances, **TEXTBOOK), **options)
    else:
        channel = SimulatedChannel(70, model=Scattered(np.power(distances, -3.0)), **options)
    symbols = symbols_of(len(distances), 20_000)
    received, gains, active = send(channel, symbols)
    expected = 70 - 10 * np.log10(max(distances) ** 3 * special.exp1(-np.log1p(-share)))
    assert -10 * np.log10(noise_power(received, gains, symbols)) == pytest.approx(expected, abs=0.2)
    assert channel.ledger.receive_snr_db == pytest.approx(expected, abs=0.2)
    np.testing.assert_allclose(gains, active, atol=1e-9)
    np.testing.assert_allclose(list(channel.ledger.participation.values()), 1 - share, atol=0.015)


@pytest.mark.parametrize("scheme", ["generic", "non-coherent", "obda", "sumcomp", "analog"])
@pytest.mark.parametrize("fading", ["rayleigh", "rician:5", "none"])
def test_every_scheme_spends_the_limit_at_the_edge_and_less_within(send, scheme, fading):
    cell = Cell(distances=[100, 50], bandwidth_hz=1e6, fading=fading, **TEXTBOOK)
    channel, levels = SimulatedChannel(model=cell, burst_length=2), as_scheme(scheme).levels
    symbols = symbols_of(2, 60_000, min(levels, 4))
    if scheme == "analog":  # the range of its converter is eight times the RMS value
        symbols = np.rint(np.random.default_rng(0).normal(127, 127 / 8, symbols.shape))
    send(channel, symbols, scheme)
    seconds = channel.channel_uses / 1e6
    assert channel.ledger.seconds == pytest.approx(seconds)
    watts = np.array(list(channel.ledger.joules.values())) / seconds
    np.testing.assert_allclose(watts, [1e-4, 1e-4 / 8], rtol=0.035)


def test_a_node_that_never_moves_keeps_to_the_limit_on_its_own_fades(send):
    cell = Cell(distances=100, doppler_hz=0, delay_spread_ns=0, **TEXTBOOK)
    send(channel := SimulatedChannel(model=cell), symbols_of(30, 1000), round=1)
    assert max(channel.ledger.joules.values()) / channel.ledger.seconds == pytest.approx(1e-4)


def test_rayleigh_charges_for_inversion(send):
    symbols = symbols_of(3, 50_000)
    received, gains, _ = send(SimulatedChannel(10, fading="rayleigh"), symbols)
    assert noise_power(received, gains, symbols) == pytest.approx(special.exp1(0.1) / 10, rel=0.02)


def squared_error(send, amplitudes, noise, policy):
    """Of a sum of unit-variance values: the nodes' misalignment, and the noise in the samples."""
    phases = np.exp(1j * np.arange(len(amplitudes)))
    channel = SimulatedChannel(
        -10 * np.log10(noise), model=Fixed(amplitudes * phases), power_control=policy
    )
    symbols = symbols_of(len(amplitudes), 40_000)
    received, gains, _ = send(channel, symbols)
    return np.sum(abs(gains[0] - 1) ** 2) + noise_power(received, gains, symbols)


@pytest.mark.parametrize(
    ("policy", "error"), [("optimal", 1.2), ("truncated", 10), ("full", 2.122)]
)
def test_the_policies_on_an_example_that_was_worked_out_separately(send, policy, error):
    amplitudes = np.array([1, 0.1, 2, 0.6, 0.3])
    assert squared_error(send, amplitudes, 0.1, policy) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_optimal_power_control_equals_a_numerical_search(send, seed):
    rng = np.random.default_rng(seed)
    amplitudes, noise = rng.rayleigh(size=3 + 3 * seed), 10 ** rng.uniform(-2.5, 0.5)

    def error(x):
        return np.sum((x[:-1] * amplitudes * x[-1] - 1) ** 2) + noise * x[-1] ** 2

    bounds = [(0, 1)] * len(amplitudes) + [(0, None)]
    starts = rng.random((10, len(bounds)))
    best = min(optimize.minimize(error, x, bounds=bounds, tol=1e-12).fun for x in starts)
    assert squared_error(send, amplitudes, noise, "optimal") == pytest.approx(best, rel=0.01)


def test_a_weak_node_is_not_counted_and_the_user_is_told():
    channel = SimulatedChannel(30, model=Fixed([1, 1e-3, 1j, -1]), power_control="optimal")
    with pytest.warns(RuntimeWarning) as caught:
        result = compute(np.tile([[1], [7], [2], [6]], 500), range(8), "mean", channel)
    assert (result["mean"] == 3).all()
    unequal, unheard = (str(warning.message) for warning in caught)
    assert "client 1 did not arrive with one vote" in unequal
    assert "values of client 1" in unheard


def test_a_planned_shortfall_is_never_put_down_to_chance(send):
    def powers(state):
        return np.where(np.arange(4)[:, None] == 0, 0.6**2, 1) if len(
            state.power_gains
        ) == 4 else 1, 1

    send(channel := SimulatedChannel(power_control=policy(powers)), symbols_of(1, 1024))
    assert "with 0.90 on average" in channel.ledger.unequal_warning("mean")[0]


@pytest.mark.parametrize("adc_limit", [None, 1e3])
@pytest.mark.parametrize("antennas", [2, 4, 8])
def test_a_beam_serves_orthogonal_nodes_as_the_closed_form_says(send, antennas, adc_limit):
    # The best beam shares its power in inverse proportion to the nodes' powers.
    rng, powers = np.random.default_rng(antennas), np.linspace(1, 4, antennas)
    basis = np.linalg.qr(rng.normal(size=(antennas, antennas, 2)) @ [1, 1j])[0]
    model = Fixed(basis * np.sqrt(powers)[:, None])
    channel = SimulatedChannel(15, model=model, power_control="truncated", adc_limit=adc_limit)
    symbols = symbols_of(antennas, 20_000)
    received, _, active = send(channel, symbols)
    expected = 10**-1.5 * np.sum(1 / powers)
    assert noise_power(received, active, symbols) == pytest.approx(expected, rel=0.03)


def test_noisy_and_stale_estimates_misalign_the_nodes(send):
    def mean_gain(cell, **options):
        channel = SimulatedChannel(model=cell, burst_length=1, **options)
        _, gains, active = send(channel, symbols_of(400, 100))
        return gains[active].mean(), channel.ledger.unequal_warning("mean")

    # With jointly Gaussian gains, the mean of gain / estimate is their regression coefficient.
    mean, (warning,) = mean_gain(Cell(), csi_snr_db=5)
    assert mean == pytest.approx(1 / (1 + 10**-0.5), abs=0.02)
    assert warning.endswith("raise csi_snr")
    mean, (warning,) = mean_gain(Cell(doppler_hz=20, csi_age_ms=10))
    assert mean == pytest.approx(special.j0(2 * np.pi * 20 * 0.01), abs=0.03)
    assert warning.endswith("lower csi_age_ms")
    assert mean_gain(Cell(), csi_snr_db=30)[1] == []


@pytest.mark.parametrize(
    ("scheduling", "expected"),
    [
        ("all", [0, 1, 2, 3, 4]),
        ("nearest:2", [1, 3]),
        ("nearest:9", [0, 1, 2, 3, 4]),
        ("within:60", [1, 2, 3]),
        ("strongest:3", [1, 2, 3]),
        ("above:12", [1, 2, 3, 4]),  # 70 - 30 log10(r) is 12 dB at 85.8 m
    ],
)
def test_scheduling(send, scheduling, expected):
    distances = [100, 10, 60, 30, 85]
    cell = Cell(distances=distances, **TEXTBOOK)
    channel = SimulatedChannel(model=cell, scheduling=scheduling, burst_length=8)
    assert np.flatnonzero(send(channel, symbols_of(5, 800))[2].any(axis=0)).tolist() == expected
    assert [node for node, joules in channel.ledger.joules.items() if joules] == expected
    edge = max(distances[node] for node in expected)
    closed_form = 70 - 10 * np.log10(edge**3 * 1.776)
    assert channel.ledger.receive_snr_db == pytest.approx(closed_form, abs=0.2)


def test_random_scheduling_gives_everyone_a_turn():
    channel = SimulatedChannel(scheduling="random:3")
    rounds = [
        channel.schedule(Transmission(Constellation(), 1, round=n), 10) for n in range(1, 999)
    ]
    assert {len(chosen) for chosen in rounds} == {3}
    np.testing.assert_allclose(np.bincount(np.ravel(rounds)) / 998, 0.3, atol=0.05)


def test_scheduling_by_channel_follows_the_fades(send):
    cell = Cell(distances=50, doppler_hz=0.5, delay_spread_ns=0)
    chosen = []
    for number in range(1, 5):
        plain = SimulatedChannel(model=cell, power_control="none")
        gains = send(plain, symbols_of(8, 8), round=number)[1][0]
        channel = SimulatedChannel(model=cell, scheduling="strongest:2")
        chosen.append(channel.schedule(Transmission(Constellation(), 8, round=number), 8))
        assert chosen[-1] == sorted(np.argsort(-abs(gains))[:2])
    assert len(set(map(tuple, chosen))) > 1


def test_uploads_run_at_each_nodes_ergodic_capacity():
    distances = np.array([30, 100, 200, 900])
    cell = Cell(distances=distances, bandwidth_hz=1e6, **TEXTBOOK)
    air = SimulatedChannel(model=cell, scheduling="within:500")
    values = symbols_of(4, 1000)
    with pytest.warns(RuntimeWarning, match="values of client 3"):
        result = compute(values, range(4), "sum", OrthogonalUplink(air=air))
    np.testing.assert_array_equal(result["sum"], values[:3].sum(axis=0))
    snrs = 1e7 / distances[:3] ** 3
    seconds = 2000 / (np.exp(1 / snrs) * special.exp1(1 / snrs) / np.log(2)) / 1e6
    assert air.ledger.seconds == pytest.approx(seconds.sum(), rel=0.03)
    np.testing.assert_allclose(list(air.ledger.joules.values()), [*seconds * 1e-4, 0], rtol=0.03)


def policy(answer):
    return type("Mine", (), {"powers": lambda self, state: answer(state)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"power_control": "optimum"}, "did you mean 'optimal'"),
        ({"power_control": "truncated:1"}, "below 1"),
        ({"power_control": "truncated:10%"}, "must be a number"),
        ({"power_control": "optimal:3"}, "cannot be built"),
        ({"power_control": 0.1}, "method powers"),
        ({"power_control": policy(lambda s: (1 / s.power_gains, 1))}, "limited to 1"),
        ({"power_control": policy(lambda s: (1.2, 1))}, "mean power of 1.2"),
        ({"power_control": policy(lambda s: s.power_gains)}, "a pair of real arrays"),
        ({"power_control": policy(lambda s: (1j, 1))}, "a pair of real arrays"),
        ({"power_control": policy(lambda s: (np.ones(7), 1))}, "a pair of real arrays"),
        ({"power_control": policy(lambda s: (np.nan, 1))}, "finite"),
        ({"power_control": policy(lambda s: (1, 0))}, "above 0"),
        ({"scheduling": "nearest:2"}, "only a cell has"),
        ({"scheduling": "random"}, "must look like random:10"),
        ({"scheduling": "random:0.5"}, "whole number"),
        ({"scheduling": "random:inf"}, "whole number"),
        ({"scheduling": "strongst:3"}, "did you mean 'strongest'"),
    ],
)
def test_bad_input(send, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        send(SimulatedChannel(fading="rayleigh", **options), symbols_of(3, 10))


def test_draw_gains_gives_one_vote_or_silence_under_inversion():
    rng = np.random.default_rng(5)
    assert np.array_equal(SimulatedChannel().draw_gains(3, 4, rng), np.ones((3, 4)))
    gains = SimulatedChannel(fading="rayleigh").draw_gains(20_000, 4, rng)
    assert np.allclose(gains[gains != 0], 1)
    assert np.mean(gains == 0) == pytest.approx(1 - np.exp(-0.1), abs=0.005)
