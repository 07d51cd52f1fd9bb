"""Max-min beams against closed forms, a grid, and SciPy's SLSQP from random starts."""

import numpy as np
import pytest
from scipy.optimize import minimize

from oacfl.channel.control.beamforming import max_min_beams


def rayleigh(*shape, seed=0):
    rng = np.random.default_rng([seed, *shape])
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def weakest_db(gains):
    responses = np.einsum("ba,bka->bk", max_min_beams(gains).conj(), gains)
    return 20 * np.log10(abs(responses).min(axis=1))


def slsqp_db(gains, starts=60):
    """The shortest w with |w^H h| >= 1 for all h in `gains` (K, A) has the gain 1 / |w|^2."""
    lengths = np.linalg.norm(gains, axis=1)
    unit, needs = gains / lengths[:, None], (lengths.min() / lengths) ** 2
    real, imag = np.hstack([unit.real, unit.imag]), np.hstack([unit.imag, -unit.real])

    def powers(x):
        return (real @ x) ** 2 + (imag @ x) ** 2

    served = {
        "type": "ineq",
        "fun": lambda x: powers(x) - needs,
        "jac": lambda x: 2 * ((real @ x)[:, None] * real + (imag @ x)[:, None] * imag),
    }
    ends = (
        minimize(lambda x: (x @ x, 2 * x), x, jac=True, constraints=served, tol=1e-4).x
        for x in np.random.default_rng(0).normal(size=(starts, real.shape[1]))
    )
    return 10 * np.log10(max((powers(x) * lengths**2).min() / (x @ x) for x in ends))


@pytest.mark.parametrize(
    ("draws", "nodes", "antennas", "spread_db"),
    [
        (3, 10, 2, 0),
        (6, 10, 4, 0),
        (6, 10, 8, 0),
        (2, 3, 4, 0),
        (4, 50, 8, 0),
        (1, 100, 4, 0),
        (3, 10, 4, 50),
    ],
)
def test_every_draw_is_within_half_a_db_of_sixty_starts(draws, nodes, antennas, spread_db):
    gains = rayleigh(draws, nodes, antennas) * np.logspace(0, -spread_db / 20, nodes)[:, None]
    assert (np.array([slsqp_db(h) for h in gains]) - weakest_db(gains)).max() < 0.5


@pytest.mark.parametrize("nodes", [10, 50])
def test_two_antennas_against_a_grid_of_all_beams(nodes):
    # With two antennas, |w^H h|^2 = (|h|^2 + s . p) / 2, for h's Stokes vector s and a point p on
    # the unit sphere.
    points = np.random.default_rng(0).normal(size=(3, 5000))
    points /= np.linalg.norm(points, axis=0)
    gains = rayleigh(200, nodes, 2)
    grid = []
    for first, second in gains.transpose(0, 2, 1):
        a, b, cross = abs(first) ** 2, abs(second) ** 2, 2 * first * second.conj()
        stokes = np.stack([a - b, cross.real, cross.imag], axis=1)
        grid.append(((a + b)[:, None] + stokes @ points).min(axis=0).max() / 2)
    assert (10 * np.log10(grid) - weakest_db(gains)).max() < 0.5


@pytest.mark.parametrize(("antennas", "median_db"), [(1, -11.6), (2, -5.3), (4, -0.9), (8, 2.4)])
def test_median_for_ten_rayleigh_nodes(antennas, median_db):
    # One antenna: ln(2) / 10. The others: a separate NumPy ascent from 60 starts, on 150 draws.
    assert np.median(weakest_db(rayleigh(600, 10, antennas))) == pytest.approx(median_db, abs=0.5)


@pytest.mark.parametrize(("nodes", "antennas"), [(1, 2), (1, 256), (4, 4), (10, 256)])
def test_orthogonal_nodes_reach_the_closed_form(nodes, antennas):
    # The beam shares its power in inverse proportion to the nodes' powers.
    powers = np.logspace(0, -5, nodes)
    gains = np.linalg.qr(rayleigh(antennas, nodes))[0].T * np.sqrt(powers)[:, None]
    best_db = -10 * np.log10(np.sum(1 / powers))
    assert weakest_db(gains[None])[0] == pytest.approx(best_db, abs=0.05)


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e200])
def test_the_scale_does_not_matter(scale):
    gains = rayleigh(5, 10, 4)
    assert weakest_db(gains * scale) - 20 * np.log10(scale) == pytest.approx(
        weakest_db(gains), abs=0.01
    )


def test_a_beam_depends_only_on_the_set_of_its_own_nodes():
    gains = rayleigh(6, 10, 4)
    beams = max_min_beams(gains)
    assert np.array_equal(gains, rayleigh(6, 10, 4))
    assert np.array_equal(max_min_beams(gains[[4, 1]]), beams[[4, 1]])
    assert np.array_equal(max_min_beams(gains[:, ::-1]), beams)
    assert np.array_equal(max_min_beams(np.insert(gains, [0, 3], 0, axis=1)), beams)


@pytest.mark.parametrize("shape", [(0, 3, 4), (2, 0, 4), (2, 1, 1), (2, 3, 4), (2, 3, 256)])
@pytest.mark.parametrize("fill", [0, 1j])
def test_degenerate_gains_give_unit_beams(shape, fill):
    beams = max_min_beams(np.full(shape, fill, np.complex128))
    assert (beams.shape, beams.dtype) == (shape[::2], np.complex128)
    assert np.allclose(np.linalg.norm(beams, axis=1), 1, rtol=0, atol=1e-12)
