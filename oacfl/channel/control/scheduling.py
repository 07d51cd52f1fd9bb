"""Scheduling: which of the nodes that are ready may send in a round."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.control.estimation import Estimator
from oacfl.channel.models.base import Nodes
from oacfl.core.checks import real_number, unknown, whole_number

_EXAMPLES = {
    "all": "all",
    "random": "random:10",
    "nearest": "nearest:10",
    "within": "within:60",
    "strongest": "strongest:10",
    "above": "above:10",
}
_SOUNDED = 64  # bursts over which a round's channel is judged
_STREAM = 13  # keeps this random stream apart from the others of a seed


@dataclass(frozen=True)
class Scheduling:
    """A rule that keeps all of any nodes that it has chosen, so it can be applied twice.

    Attributes:
        limit: A number of nodes, or metres for "within", or a mean SNR in dB for "above".
    """

    kind: str = "all"
    limit: float = 0

    @classmethod
    def parse(cls, text: object) -> Scheduling:
        kind, colon, rest = (part.strip() for part in str(text).partition(":"))
        if kind not in _EXAMPLES:
            raise ValueError(unknown("scheduling", kind, _EXAMPLES))
        if kind == "all" and not colon:
            return cls()
        try:
            limit = float("" if kind == "all" else rest)
        except ValueError:
            raise ValueError(f"scheduling must look like {_EXAMPLES[kind]}; got {text!r}") from None
        if kind == "within":
            return cls(kind, real_number("the metres of the scheduling within", limit, 1, 1e6))
        if kind == "above":
            return cls(kind, real_number("the dB of the scheduling above", limit, -300, 300))
        count = limit if limit % 1 else int(limit)
        return cls(kind, whole_number(f"the clients of the scheduling {kind}", count, 1))

    def __str__(self) -> str:
        return "all" if self.kind == "all" else f"{self.kind}:{self.limit:g}"

    @property
    def needs_distances(self) -> bool:
        return self.kind in ("nearest", "within")

    def choose(self, estimator: Estimator, nodes: Nodes, number: int) -> NDArray[np.bool_]:
        """Which of `nodes`, in ascending order, send in the round of this number."""
        if self.kind == "within":
            # A distance is the modulus of a position, which can round up.
            return estimator.distances(nodes) <= self.limit * (1 + 1e-12)
        if self.kind == "above":
            return estimator.mean_power(nodes) >= estimator.noise * 10 ** (self.limit / 10)
        if self.kind == "all" or len(nodes) <= self.limit:
            return np.ones(len(nodes), bool)
        rng = np.random.default_rng([estimator.seed, _STREAM, number])
        if self.kind == "random":
            ranks = rng.random(len(nodes))
        elif self.kind == "nearest":
            ranks = estimator.distances(nodes).round(6)
        else:
            _, estimates = estimator.draw(nodes, number, np.arange(_SOUNDED), 0, rng)
            ranks = -np.sum(abs(estimates) ** 2, axis=(0, 2))
        return np.asarray(np.argsort(np.argsort(ranks, kind="stable")) < self.limit)
