"""The seam for a user's model, and the cell against the formulas of its physics."""

import copy
import pickle

import numpy as np
import pytest
from scipy import special, stats

from oacfl import Cell, ChannelModel, Constellation, SimulatedChannel, compute
from oacfl.channel.models.fading import Rician
from oacfl.schemes import as_scheme

SYMBOLS = np.random.default_rng(0).integers(4, size=(3, 2000))


class Given:
    def __init__(self, make):
        self.gains = lambda nodes, bursts, rng: make(nodes, bursts)


def by_node(values):
    return Given(lambda nodes, bursts: np.tile(np.array(values)[nodes, None], (bursts, 1, 1)))


@pytest.mark.parametrize("scheme", ["generic", "sumcomp"])
def test_without_power_control_the_gains_multiply_the_signals(send, scheme):

    values, nodes = [0.1, 0.5j, 9, -2, 0, 1 + 1j], (5, 1, 3)
    assert isinstance(by_node(values), ChannelModel)
    received, gains, _ = send(
        SimulatedChannel(np.inf, model=by_node(values)), SYMBOLS, scheme, nodes=nodes
    )
    signals, own = as_scheme(scheme, Constellation(4)).signals, np.take(values, nodes)
    np.testing.assert_allclose(received, np.einsum("k,kmn->mn", own, signals[SYMBOLS]), atol=1e-5)
    np.testing.assert_allclose(gains, np.tile(own, (2000, 1)))


def test_a_scheme_that_is_not_coherent_meets_each_antennas_gain(send):
    model = Given(lambda nodes, bursts: np.tile([0.5, 3j], (bursts, len(nodes), 1)))
    received, *_ = send(
        SimulatedChannel(np.inf, model=model, antennas=2), [[1] * 9], "non-coherent"
    )
    np.testing.assert_allclose(abs(received), [[0, 1, 0, 0, 0, 6, 0, 0]] * 9, atol=1e-6)


@pytest.mark.parametrize("scheme", ["generic", "non-coherent"])
@pytest.mark.parametrize("power_control", ["none", "truncated"])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda k, b: np.ones((b, len(k))), r"shape \(bursts, nodes, antennas\)"),
        (lambda k, b: np.ones((1, len(k), 1)), "shape"),
        (lambda k, b: np.ones((b, len(k) + 1, 1)), "shape"),
        (lambda k, b: np.ones((b, len(k), 2)), "shape"),
        (lambda k, b: None, "got object"),
        (lambda k, b: np.full((b, len(k), 1), np.nan), "finite"),
        (lambda k, b: np.full((b, len(k), 1), 1j * 1e300), "finite"),
        (lambda k, b: np.where(k == 2, np.inf, np.ones((b, 1)))[..., None], "for the node 2"),
    ],
)
def test_bad_gains_are_refused(send, scheme, power_control, make, message):
    channel = SimulatedChannel(model=Given(make), power_control=power_control)
    with pytest.raises(ValueError, match=message):
        send(channel, SYMBOLS, scheme)


class Drifting:
    """It has state, which threads must not scramble."""

    turn = 0

    def gains(self, nodes, bursts, rng):
        self.turn += 1
        return np.full((bursts, len(nodes), 1), self.turn) * (1 + nodes[:, None])


@pytest.mark.parametrize(
    "model", [Drifting, lambda: Cell(doppler_hz=9, delay_spread_ns=100, shadowing_db=6)]
)
def test_results_depend_on_neither_threads_nor_order(send, model):
    symbols, order = np.random.default_rng(1).integers(4, size=(4, 500_000)), [2, 0, 3, 1]

    def hear(order, threads):
        channel = SimulatedChannel(None, "measured", model=model(), threads=threads)
        return send(channel, symbols[order], nodes=tuple(order), round=3)[0], channel.ledger

    (expected, ledger), (again, same) = hear([0, 1, 2, 3], 1), hear(order, 4)
    np.testing.assert_array_equal(again, expected)
    assert same == ledger


def test_compute_keeps_each_node_in_its_place_across_gaps_and_groups():
    values = np.where(np.random.default_rng(0).random((5, 300)) < 0.3, np.nan, 1 + np.eye(5, 300))
    for receiver in {}, {"group_size": 2}:
        channel = SimulatedChannel(
            np.inf, model=by_node([1, 0, 1, 1, 0]), power_control="truncated"
        )
        with pytest.warns(RuntimeWarning, match="hardly ever heard.*clients 1, 4"):
            result = compute(values, range(4), "sum", channel, **receiver)
        np.testing.assert_array_equal(result["sum"], np.nansum(values[[0, 2, 3]], axis=0))


def test_path_loss_and_shadowing():
    nodes = np.arange(4000)
    cell = Cell(radius=200, path_loss_exponent=3.2, reference_loss_db=35, shadowing_db=7, seed=4)
    places = cell.positions(nodes)
    assert stats.kstest(abs(places) ** 2, stats.uniform(20**2, 200**2 - 20**2).cdf).pvalue > 1e-3
    assert stats.kstest(np.angle(places), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-3
    shadowing = -10 * np.log10(cell.mean_power(nodes)) - 35 - 32 * np.log10(abs(places))
    assert stats.kstest(shadowing, stats.norm(0, 7).cdf).pvalue > 1e-3
    # A node's place is its own, whoever else is asked for.
    np.testing.assert_array_equal(cell.positions(np.array([7, 3000])), places[[7, 3000]])
    assert (Cell(radius=200, seed=5).positions(nodes) != places).all()


@pytest.mark.parametrize("memory", [{}, {"doppler_hz": 30, "delay_spread_ns": 500}])
@pytest.mark.parametrize("factor_db", [None, 0, 9])
def test_fading_has_its_distribution(factor_db, memory):
    fading = "rayleigh" if factor_db is None else f"rician:{factor_db}"
    cell = Cell(distances=50, reference_loss_db=30, path_loss_exponent=2, fading=fading, **memory)
    gains = cell.gains(np.arange(3000), 1, np.random.default_rng(0)) * 50 * 10**1.5
    factor = 0 if factor_db is None else 10 ** (factor_db / 10)
    law = stats.rice((2 * factor) ** 0.5, scale=(2 * (1 + factor)) ** -0.5)
    assert stats.kstest(abs(gains).ravel(), law.cdf).pvalue > 1e-3
    if factor_db is not None:
        alone = Rician(factor_db, antennas=2).gains(np.arange(3), 999, np.random.default_rng(0))
        assert stats.kstest(abs(alone).ravel(), law.cdf).pvalue > 1e-3


def correlation(cell, seconds, subbands):
    nodes, rng = np.arange(2000), np.random.default_rng(0)
    gains = cell.gains_at(nodes, np.array([5, 5 + seconds]), np.array([2, 2 + subbands]), rng)
    first, second = gains[..., 0] / np.sqrt(cell.mean_power(nodes))
    return np.mean(second * first.conj())


@pytest.mark.parametrize(("seconds", "subbands"), [(0.01, 0), (0.05, 0), (0, 1), (0, 6), (0.02, 3)])
def test_correlation_in_time_and_frequency(seconds, subbands):
    in_time = special.j0(2 * np.pi * 10 * seconds)  # Clarke
    in_band = 1 / (1 + 2j * np.pi * 300e-9 * 180e3 * subbands)  # an exponential delay profile
    for options, expected in [
        ({"doppler_hz": 10, "delay_spread_ns": 300}, in_time * in_band),
        ({"doppler_hz": 10}, in_time * (subbands == 0)),
        ({"delay_spread_ns": 300}, (seconds == 0) * in_band),
        ({}, 0),
    ]:
        assert correlation(Cell(**options), seconds, subbands) == pytest.approx(expected, abs=0.07)


def test_slow_fading_carries_over_from_round_to_round(send):
    def gains(number, round_seconds):
        cell = Cell(distances=30, doppler_hz=1, delay_spread_ns=0, round_seconds=round_seconds)
        channel = SimulatedChannel(model=cell, power_control="none")
        return send(channel, np.zeros((1500, 8)), round=number)[1][0]

    for seconds in 0.05, 0.6:
        measured = np.mean(gains(4, seconds) * gains(5, seconds).conj())
        assert measured == pytest.approx(special.j0(2 * np.pi * seconds), abs=0.08)


def test_a_cell_takes_the_channels_seed_and_antennas_and_can_be_copied(send):
    channel = SimulatedChannel(seed=3, model=Cell(), antennas=2)
    assert (channel.model.seed, channel.model.antennas) == (3, 2)
    assert SimulatedChannel(seed=3, model=Cell(seed=0, antennas=4)).model == Cell(antennas=4)
    expected = send(channel, SYMBOLS, round=1)[0]
    for twin in copy.deepcopy(channel), pickle.loads(pickle.dumps(channel)):
        np.testing.assert_array_equal(send(twin, SYMBOLS, round=1)[0], expected)
    with pytest.warns(UserWarning, match="snr_db has no effect"):
        SimulatedChannel(20, model=Cell())


def test_a_subclass_of_cell_with_gains_of_its_own_is_asked_for_them(send):
    class Blocked(Cell):
        def gains(self, nodes, bursts, rng):
            return super().gains(nodes, bursts, rng) * (nodes != 1)[:, None]

    active = send(SimulatedChannel(model=Blocked()), SYMBOLS)[2]
    assert active.any(axis=0).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Cell(radius=-5), "radius must be"),
        (lambda: Cell(distances=[10, np.nan]), "distances must be"),
        (lambda: Cell(distances=[]), "distances"),
        (lambda: Cell(distances="10;20"), "commas between"),
        (lambda: Cell(fading="rice"), "fading must be rayleigh"),
        (lambda: Cell(fading="rician:nan"), "fading must be rayleigh"),
        (lambda: Cell(csi_age_ms=5), "needs doppler_hz"),
        (lambda: Cell(radious=5), "did you mean 'radius'"),
        (lambda: SimulatedChannel(model=Cell), "must be an object"),
        (lambda: SimulatedChannel(model="cell"), "method gains"),
        (lambda: SimulatedChannel(model=Cell(), fading="rayleigh"), "one of the two"),
        (
            lambda: compute(
                SYMBOLS, range(4), "sum", SimulatedChannel(model=Cell(distances=[5, 9]))
            ),
            "none for the client 2",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
