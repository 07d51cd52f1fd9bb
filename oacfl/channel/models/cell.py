"""A cell: each node has a place, and its gain is path loss times shadowing times fading."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from oacfl.channel.models.base import Gains, Nodes, Reals, complex_normal
from oacfl.channel.models.cell_options import CellOptions
from oacfl.channel.models.fading import Rician, with_line_of_sight
from oacfl.channel.models.multipath import scatter
from oacfl.options import Arguments

#: A burst keeps to one subband of this width: twelve subcarriers of 15 kHz, as in LTE.
SUBBAND_HZ = 180e3
_USUAL_BURST = 2048  # channel uses, at the default of 256 symbols of 8 levels
_PLACE = 11  # keeps this random stream apart from the others of a seed


class Cell(CellOptions, Arguments):
    """Nodes around one server, with the mean power gain 10^(-reference_loss_db / 10) r^-exponent.

    A node's place and shadowing depend on the seed and on its index alone. Random places are
    uniform over the ring from a tenth of the radius to the radius. The cell's powers set the SNR,
    in place of the channel's `snr_db`. The arguments are the options of ``--channel cell``.

    Args:
        antennas: By default, those of the `SimulatedChannel`.
        seed: Likewise.

    >>> cell = Cell(distances=[10, 100], path_loss_exponent=3, reference_loss_db=30)
    >>> (10 * np.log10(cell.mean_power(np.arange(2)))).round(6).tolist()
    [-60.0, -90.0]
    """

    name: ClassVar[str] = "cell"
    power_control: ClassVar[str] = "truncated"
    #: The options that this kind of cell does not read.
    replaced: ClassVar[tuple[str, ...]] = ("carrier_hz",)

    antennas: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._rician_db()
        if self.csi_age_ms and self.doppler_hz is None:
            raise ValueError(
                "csi_age_ms needs doppler_hz, which says how fast an estimate goes stale"
            )
        return self

    def __repr__(self) -> str:
        chosen = self.model_dump(exclude_defaults=True).items()
        return f"{type(self).__name__}({', '.join(f'{name}={v!r}' for name, v in chosen)})"

    __str__ = __repr__

    @property
    def snr_db(self) -> float:
        """Of a node at its power limit on a path without loss."""
        return self.max_power_dbm - self.noise_dbm

    @property
    def joules_per_use(self) -> float:
        """What a node radiates in one channel use at its power limit."""
        return float(10 ** (self.max_power_dbm / 10 - 3) / self.bandwidth_hz)

    @property
    def fades_alike(self) -> bool:
        """A node that never moves keeps its own fades, and must meet its power limit on those."""
        return self.doppler_hz != 0 or not self.has_memory

    @property
    def has_memory(self) -> bool:
        """Whether the fading of one burst says anything about another's."""
        return self.fading != "none" and (self.doppler_hz, self.delay_spread_ns) != (None, None)

    @property
    def subbands(self) -> int:
        return max(int(self.bandwidth_hz // SUBBAND_HZ), 1)

    def positions(self, nodes: Nodes) -> Gains:
        """x + iy in metres, with the server at 0, shape (K,)."""
        area, turn, _ = self._lots(nodes)
        if self.distances is None:
            distances = self.radius * np.sqrt(0.01 + 0.99 * area)
        elif len(self.distances) == 1:
            distances = np.full(len(nodes), self.distances[0])
        elif len(nodes) and max(nodes) >= len(self.distances):
            raise ValueError(
                f"distances has {len(self.distances)} entries, and so none for the client "
                f"{max(nodes)}; give one distance for each client, or one for all"
            )
        else:
            distances = np.array(self.distances)[nodes]
        return np.asarray(distances * np.exp(2j * np.pi * turn))

    def mean_power(self, nodes: Nodes) -> Reals:
        """Each node's power gain at one antenna, averaged over the fading, shape (K,)."""
        loss_db = 10 * self.path_loss_exponent * np.log10(abs(self.positions(nodes)))
        loss_db += self.reference_loss_db + self.shadowing_db * self._lots(nodes)[2]
        return np.asarray(10 ** (-loss_db / 10))

    def gains(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        """The first bursts of a round that starts at a random time; see `ChannelModel`."""
        seconds, subbands = self.place_bursts(rng.integers(1 << 20), np.arange(bursts))
        return self.gains_at(nodes, seconds, subbands, rng)

    def place_bursts(
        self, number: Any, bursts: NDArray[np.intp], uses: float = _USUAL_BURST
    ) -> tuple[Reals, NDArray[np.intp]]:
        """The time and the subband of each of `bursts` (B,) of `uses` channel uses, in a round.

        The bursts fill the band side by side, and then go on in the next time slot.
        """
        slots, subbands = np.divmod(bursts, self.subbands)
        slot_seconds = uses * self.subbands / self.bandwidth_hz
        return number * self.round_seconds + slots * slot_seconds, subbands

    def gains_at(
        self, nodes: Nodes, seconds: Reals, subbands: NDArray[np.intp], rng: np.random.Generator
    ) -> Gains:
        """The gains (B, K, A) at B times and subbands. With `doppler_hz`, `rng` is not used."""
        if not self.has_memory:
            return self.typical_gains(nodes, len(seconds), rng)
        spread = None if self.delay_spread_ns is None else self.delay_spread_ns * 1e-9 * SUBBAND_HZ
        scattered = scatter(
            nodes, self.antennas, seconds, self.doppler_hz, subbands, spread, self.seed, rng
        )
        return self._over_paths(nodes, scattered)

    def typical_gains(self, nodes: Nodes, count: int, rng: np.random.Generator) -> Gains:
        """Independent draws (count, K, A) from the law of a burst's gains."""
        if not self.fades_alike:
            return self.gains_at(
                nodes, np.zeros(count), rng.integers(self.subbands, size=count), rng
            )
        return self._over_paths(nodes, complex_normal((count, len(nodes), self.antennas), rng))

    def _over_paths(self, nodes: Nodes, fading: Gains) -> Gains:
        if (factor_db := self._rician_db()) > -math.inf:
            fading = with_line_of_sight(fading, np.angle(self.positions(nodes)), factor_db)
        return np.asarray(fading * np.sqrt(self.mean_power(nodes))[:, None])

    def _rician_db(self) -> float:
        kind, colon, factor = (part.strip() for part in self.fading.partition(":"))
        try:
            if kind == "rician":
                return (Rician(float(factor)) if colon else Rician()).factor_db
            return {"rayleigh": -math.inf, "none": math.inf}[self.fading]
        except (KeyError, ValueError):
            raise ValueError(
                "fading must be rayleigh, none, or rician with a factor from -100 to 100 dB, as in "
                f"rician:6; got {self.fading!r}"
            ) from None

    def _lots(self, nodes: Nodes) -> Reals:
        return np.reshape([_draw_lots(self.seed, int(node)) for node in nodes], (-1, 3)).T


@lru_cache(maxsize=1 << 14)
def _draw_lots(seed: int, node: int) -> tuple[float, float, float]:
    """Two uniform numbers for a node's place, and a normal one for its shadowing."""
    rng = np.random.default_rng([seed, _PLACE, node])
    return rng.random(), rng.random(), rng.standard_normal()
