"""The simulator's only access to a channel model: its gains, checked, and their estimates."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.base import ChannelModel, Gains, Nodes, Reals, complex_normal
from oacfl.channel.models.cell import Cell

_CALLS = 64  # a model may hold its gains for a whole call, so a sample takes many
_DRAWS = 1 << 14  # give a mean power to 1 % under Rayleigh fading
_STREAM = 14  # keeps this random stream apart from the others of a seed
_LARGEST = 1e15  # squares and sums of gains must stay far from overflowing


@dataclass(frozen=True)
class Estimator:
    """A model with the server's antennas.

    Attributes:
        noise: The noise power at an antenna, in units of a node's power limit.
        csi_error: The power of an estimate's error, relative to that node's mean gain.
    """

    model: ChannelModel
    antennas: int
    noise: float
    csi_error: float
    seed: int
    _means: dict[int, float] = field(default_factory=dict, repr=False)

    @property
    def fades_alike(self) -> bool:
        return bool(getattr(self._described, "fades_alike", False))

    @property
    def _described(self) -> Any:
        """The model, unless it is a cell with gains of its own, which `Cell` does not describe."""
        is_altered = isinstance(self.model, Cell) and type(self.model).gains is not Cell.gains
        return None if is_altered else self.model

    def __post_init__(self) -> None:
        if self._described is None and getattr(self.model, "csi_age_ms", None):
            raise ValueError("csi_age_ms needs the cell's own gains, which this subclass replaces")

    def distances(self, nodes: Nodes) -> Reals:
        assert isinstance(self.model, Cell)
        return np.asarray(abs(self.model.positions(nodes)))

    def mean_power(self, nodes: Nodes) -> Reals:
        """Each node's mean power gain at one antenna, shape (K,)."""
        if known := getattr(self._described, "mean_power", None):
            return np.asarray(known(nodes), np.float64)
        for node in sorted(set(nodes.tolist()) - self._means.keys()):
            self._means[node] = float(np.mean(abs(self.sample(np.array([node]), _DRAWS)) ** 2))
        return np.array([self._means[node] for node in nodes.tolist()])

    def draw(
        self,
        nodes: Nodes,
        number: int,
        bursts: NDArray[np.intp],
        uses: float,
        rng: np.random.Generator,
    ) -> tuple[Gains, Gains]:
        """The true and the estimated gains (B, K, A) in a round's `bursts` of `uses` uses each."""
        if not isinstance(cell := self._described, Cell):
            known = gains = self._ask(nodes, len(bursts), rng)
        else:
            seconds, subbands = cell.place_bursts(number, bursts, uses)
            known = gains = self._checked(
                cell.gains_at(nodes, seconds, subbands, rng), nodes, len(bursts)
            )
            if cell.csi_age_ms:
                known = cell.gains_at(nodes, seconds - cell.csi_age_ms / 1000, subbands, rng)
        return gains, self.estimate(nodes, known, rng)

    def estimate(self, nodes: Nodes, gains: Gains, rng: np.random.Generator) -> Gains:
        if not self.csi_error:
            return gains
        deviations = np.sqrt(self.csi_error * self.mean_power(nodes))[:, None]
        return np.asarray(gains + deviations * complex_normal(gains.shape, rng))

    def sample(self, nodes: Nodes, count: int) -> Gains:
        """About `count` draws (S, K, A) of the gains, which are the same at every call."""
        rng = np.random.default_rng([self.seed, _STREAM])
        if isinstance(cell := self._described, Cell):
            return cell.typical_gains(nodes, count, rng)
        return np.concatenate([self._ask(nodes, -(-count // _CALLS), rng) for _ in range(_CALLS)])

    def _ask(self, nodes: Nodes, bursts: int, rng: np.random.Generator) -> Gains:
        return self._checked(self.model.gains(nodes.copy(), bursts, rng), nodes, bursts)

    def _checked(self, given: object, nodes: Nodes, bursts: int) -> Gains:
        name, shape = type(self.model).__name__, (bursts, len(nodes), self.antennas)
        gains = np.asarray(given)
        if gains.shape != shape or gains.dtype.kind not in "biufc":
            raise ValueError(
                f"the channel model {name} must give complex gains of shape (bursts, nodes, "
                f"antennas), here {shape}; got {gains.dtype} of shape {gains.shape}"
            )
        gains = gains.astype(np.complex128)
        if not (sound := abs(gains) <= _LARGEST).all():
            burst, node, antenna = np.argwhere(~sound)[0]
            raise ValueError(
                f"the channel model {name} must give finite gains, of at most {_LARGEST:g}; got "
                f"{gains[burst, node, antenna]} for the node {nodes[node]}"
            )
        return gains
