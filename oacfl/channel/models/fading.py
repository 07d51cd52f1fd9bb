"""Fading of unit mean power, drawn anew for each node, burst and antenna."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.base import Gains, Nodes, complex_normal
from oacfl.core.checks import real_number

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # spreads any number of nodes around the server


class Unfaded:
    """Every node reaches every antenna with the gain 1."""

    fades_alike = True

    def __init__(self, *, antennas: int = 1) -> None:
        self.antennas = antennas

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def mean_power(self, nodes: Nodes) -> NDArray[np.float64]:
        return np.ones(len(nodes))

    def gains(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        return np.ones((bursts, len(nodes), self.antennas), complex)


class Rayleigh(Unfaded):
    """Scattered paths alone: every gain is CN(0, 1)."""

    name = "rayleigh"
    power_control = "truncated"

    def gains(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        return complex_normal((bursts, len(nodes), self.antennas), rng)


class Rician(Rayleigh):
    """A line of sight that is `factor_db` stronger than the scattered paths."""

    name = "rician"

    def __init__(self, factor_db: float = 6.0, *, antennas: int = 1) -> None:
        super().__init__(antennas=antennas)
        self.factor_db = real_number("the Rician factor in dB", factor_db, -100, 100)

    def __repr__(self) -> str:
        return f"Rician({self.factor_db:g})"

    def gains(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        scattered = super().gains(nodes, bursts, rng)
        return with_line_of_sight(scattered, _GOLDEN_ANGLE * nodes, self.factor_db)


def with_line_of_sight(scattered: Gains, bearings: NDArray[Any], factor_db: float) -> Gains:
    """Mix `scattered` (B, K, A) with plane waves from `bearings` (K,), keeping the mean power.

    The antennas stand in a row, half a wavelength apart.
    """
    direct = np.exp(1j * np.pi * np.outer(np.sin(bearings), np.arange(scattered.shape[2])))
    share = 1 / (1 + 10 ** (-factor_db / 10))
    return np.asarray(math.sqrt(share) * direct + math.sqrt(1 - share) * scattered)
