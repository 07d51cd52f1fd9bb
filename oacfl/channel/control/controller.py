"""From a model's gains to the gains with which the nodes' signals arrive.

Beamforming and power control see only the estimates. The true gains then decide what arrives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.control.estimation import Estimator
from oacfl.channel.control.power import ChannelState, PowerControl, is_built_in
from oacfl.channel.models.base import Gains, Nodes, Reals
from oacfl.channel.models.cell import Cell

#: The amplitude, in votes, from which a node counts as heard.
HEARD = 0.5

# The draws from which a policy learns the law of the fading. These keep truncated inversion within
# 0.2 dB of its closed form. A beam takes long to find, and leaves far less fading to learn.
_DRAWS, _ALL_DRAWS, _BEAMED_DRAWS = 1 << 18, 1 << 21, 512
_REMEMBERED = 16  # sets of nodes, such as a round's groups
_STREAM = 15  # keeps this random stream apart from the others of a seed


@dataclass(frozen=True)
class Arrivals:
    """How K nodes reach A antennas in B bursts, in units in which a vote has the amplitude 1.

    Attributes:
        gains: Shape (B, K), after beamforming; the RMS amplitude if the scheme is not coherent.
        at_antennas: Shape (B, K, A). If the scheme is not coherent, it has a row for each symbol.
        weights: Shape (B, A): the factors with which the server adds up its antennas.
        noise: Shape (B,): the noise power at one antenna.
        powers: Shape (B, K): each node's transmit power over its limit.
        planned: Shape (B, K): the amplitudes that the server expects.
    """

    gains: Gains
    at_antennas: Gains
    weights: Gains
    noise: Reals
    powers: Reals
    planned: Reals

    @classmethod
    @lru_cache(maxsize=8)
    def ideal(cls, bursts: int, rows: int, nodes: int, antennas: int, noise: float) -> Arrivals:
        """Every node reaches every antenna with the gain 1."""
        return cls(
            np.broadcast_to(1 + 0j, (bursts, nodes)),
            np.broadcast_to(1 + 0j, (rows, nodes, antennas)),
            np.broadcast_to(complex(1 / antennas), (bursts, antennas)),
            np.broadcast_to(noise, bursts),
            np.broadcast_to(1.0, (bursts, nodes)),
            np.broadcast_to(1.0, (bursts, nodes)),
        )

    @property
    def active(self) -> NDArray[np.bool_]:
        """The nodes that the server counts on hearing, shape (B, K)."""
        return self.planned >= HEARD

    def of(self, bursts: NDArray[np.intp], rows: NDArray[np.intp]) -> Arrivals:
        """Those of some bursts, which have these `rows` of `at_antennas`."""
        return Arrivals(
            **{name: a[rows if name == "at_antennas" else bursts] for name, a in vars(self).items()}
        )


class Controller:
    """Applies a power policy, and beamforming with it. Without a policy, nobody adapts."""

    def __init__(self, estimator: Estimator, policy: PowerControl | None) -> None:
        self.estimator, self.policy = estimator, policy
        self._laws: dict[bytes | None, tuple[Reals, Reals]] = {}
        self._checked: set[bool] = set()

    def coherent(
        self,
        nodes: Nodes,
        number: int,
        bursts: NDArray[np.intp],
        uses: float,
        rng: np.random.Generator,
    ) -> Arrivals:
        """Nodes that send in phase in these `bursts` of a round, of `uses` channel uses each."""
        gains, estimates = self.estimator.draw(nodes, number, bursts, uses, rng)
        weights, known = self._combine(estimates)
        powers, target = self._control(nodes, np.square(np.abs(known)), coherent=True)
        factors = np.sqrt(powers / target[:, None]) + 0j
        if self.policy:
            factors *= np.exp(-1j * np.angle(known))
        at_antennas = gains * factors[..., None]
        arriving = np.einsum("bka,ba->bk", at_antennas, weights)
        planned = self._planned(np.abs(known * factors))
        return Arrivals(arriving, at_antennas, weights, self._noise(target), powers, planned)

    def non_coherent(
        self,
        nodes: Nodes,
        number: int,
        rows: range,
        burst_length: int,
        uses: float,
        rng: np.random.Generator,
    ) -> Arrivals:
        """Nodes that know only their mean gain. Each symbol, of `uses` channel uses, fades anew."""
        gains, _ = self.estimator.draw(nodes, number, np.array(rows), uses, rng)
        bursts = np.arange(len(rows)) // burst_length
        known = np.tile(self.estimator.mean_power(nodes), (bursts[-1] + 1, 1))
        powers, target = self._control(nodes, known, coherent=False)
        factors = np.sqrt(powers / target[:, None])
        arriving, weights = np.sqrt(known) * factors, np.ones((len(known), gains.shape[2]), complex)
        at_antennas, planned = gains * factors[bursts, :, None], self._planned(arriving)
        return Arrivals(arriving + 0j, at_antennas, weights, self._noise(target), powers, planned)

    def _noise(self, target: Reals) -> Reals:
        return np.asarray(self.estimator.noise / target)

    def _planned(self, amplitudes: Reals) -> Reals:
        """Without a policy, the server takes every node that has a path for one vote."""
        return amplitudes if self.policy else np.sign(amplitudes)

    @property
    def _beamforms(self) -> bool:
        return self.policy is not None and self.estimator.antennas > 1

    def _combine(self, estimates: Gains) -> tuple[Gains, Gains]:
        """The antennas' weights (B, A), whose squares add up to 1 / A, and the gains (B, K)."""
        bursts, _, antennas = estimates.shape
        weights = np.full((bursts, antennas), 1 / antennas, complex)
        if self._beamforms:
            from oacfl.channel.control.beamforming import max_min_beams

            weights = max_min_beams(estimates).conj() / antennas**0.5
        return weights, np.einsum("bka,ba->bk", estimates, weights)

    def _control(self, nodes: Nodes, known: Reals, coherent: bool) -> tuple[Reals, Reals]:
        """The transmit powers (B, K), and the received power of a vote (B,)."""
        if self.policy is None:
            # A cell's gains are tiny, so the server scales them by their mean.
            is_cell = isinstance(self.estimator.model, Cell)
            target = self.estimator.mean_power(nodes).mean() if is_cell else 1.0
            return np.ones(known.shape), np.full(len(known), target or 1.0)
        if coherent not in self._checked and not is_built_in(self.policy):
            self._check_limit(nodes, coherent)
            self._checked.add(coherent)
        return self._ask(nodes, known, coherent)

    def _ask(self, nodes: Nodes, known: Reals, coherent: bool) -> tuple[Reals, Reals]:
        assert self.policy is not None
        noise = self.estimator.noise / (self.estimator.antennas if coherent else 1)
        law = partial(self._law, nodes, coherent)
        answer = self.policy.powers(ChannelState(known.copy(), noise, nodes.copy(), law))
        try:
            powers, target = (
                np.broadcast_to(np.asarray(part).astype(np.float64, casting="same_kind"), shape)
                for part, shape in zip(answer, (known.shape, known.shape[:1]), strict=True)
            )
        except (TypeError, ValueError) as cause:
            raise ValueError(
                f"the power policy {type(self.policy).__name__} must give a pair of real arrays: "
                f"transmit powers {known.shape} and received powers {known.shape[:1]} ({cause})"
            ) from None
        if not ((powers >= 0) & (powers < np.inf) & (target > 0)[:, None]).all() or (
            not np.isfinite(target).all()
        ):
            raise ValueError(
                f"the power policy {type(self.policy).__name__} must give finite transmit powers "
                "of at least 0, and finite received powers above 0"
            )
        return powers, target

    def _check_limit(self, nodes: Nodes, coherent: bool) -> None:
        """Try a user's policy on a sample, since it would otherwise win by spending more."""
        known = self._sample(nodes, 1 << 14) if coherent else self.estimator.mean_power(nodes)[None]
        powers = self._ask(nodes, known, coherent)[0]
        # Allow for the errors of this sample, and of the one that the policy has learnt from.
        excess = powers.mean(axis=0) - 1.02 - 5 * powers.std(axis=0) / len(powers) ** 0.5
        if excess.max() > 0:
            worst = excess.argmax()
            raise ValueError(
                f"the power policy {type(self.policy).__name__} gives the node {nodes[worst]} a "
                f"mean power of {powers[:, worst].mean():.3g}, and every node is limited to 1; "
                "lower the received power, or keep nodes silent in deep fades"
            )

    def _law(self, nodes: Nodes, coherent: bool) -> tuple[Reals, Reals]:
        """See `ChannelState.mean_gains` and `ChannelState.fading`."""
        if not coherent:
            return self.estimator.mean_power(nodes), np.ones((1, 1))
        pooled = self.estimator.fades_alike and not self._beamforms
        sampled, key = (np.zeros(1, np.intp), None) if pooled else (nodes, nodes.tobytes())
        if key not in self._laws:
            if len(self._laws) == _REMEMBERED:
                del self._laws[next(iter(self._laws))]
            gains = self._sample(sampled, _DRAWS if pooled else _DRAWS // 4)
            means = gains.mean(axis=0)
            self._laws[key] = means, np.sort(gains / np.where(means > 0, means, 1), axis=0)
        means, fading = self._laws[key]
        if pooled:
            means = means * self.estimator.mean_power(nodes) / self.estimator.mean_power(sampled)
        return means, fading

    def _sample(self, nodes: Nodes, most: int) -> Reals:
        """Draws (S, K) of the power gains as a policy is told them."""
        count = _BEAMED_DRAWS if self._beamforms else max(min(most, _ALL_DRAWS // len(nodes)), 1024)
        rng = np.random.default_rng([self.estimator.seed, _STREAM])
        estimates = self.estimator.estimate(nodes, self.estimator.sample(nodes, count), rng)
        return np.asarray(abs(self._combine(estimates)[1]) ** 2)
