"""What is told about a round."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.ledger import Ledger


@dataclass
class RoundReport:
    """One round, all its exchanges together.

    Attributes:
        aggregator: The name of the round's function.
        nodes: How many clients the update comes from.
        left_out: The cause for each client that was left out, by node id.
        channel_uses: The airtime, range votes and repeated arrays included.
        results: How many aggregates were computed.
        errors: How many of them were wrong; None if the channel cannot know.
        ranges: The quantiser's range for each array that changed, or for each part of its sketch.
        outer_shares: For each of those, the share of the symbols in the two outermost levels.
        statistics: By function name and array name, that function of the clients' updates.
        samples: Some received symbols, shape (M, N).
        parameters: The number of entries in the aggregate.
        exchanges: How many times the clients were asked. They train only the first time.
        vote_uses: The part of the airtime that range votes took.
        downlink_bytes: What the server sent to one client for training, in all exchanges.
        basis_bytes: The part of that which compression adds.
        exact: The arrays that the clients uploaded unrounded: those named by `exact`, and new ones.
        exact_uses: The part of the airtime that those uploads took.
        warnings: What has spoilt the aggregate or had no effect, each with its remedy.
        ledger: From a simulated channel, the round's `receive_snr_db` and `seconds`, and each
            client's `participation` and `joules`, by its partition id.
        ranks: The rank that the budget of airtime gave each array that was sketched.
        histograms: With an alphabet, by array, how many clients hold each member: `(*shape, Q)`.
    """

    round: int
    aggregator: str
    nodes: int = 0
    left_out: dict[int, str] = field(default_factory=dict)
    channel_uses: int = 0
    results: int = 0
    errors: int | None = None
    ranges: dict[str, float] = field(default_factory=dict)
    outer_shares: dict[str, float] = field(default_factory=dict)
    statistics: dict[str, dict[str, NDArray[Any]]] = field(default_factory=dict, repr=False)
    samples: NDArray[Any] = field(default_factory=lambda: np.empty((0, 1), complex), repr=False)
    parameters: int = 0
    exchanges: int = 0
    vote_uses: int = 0
    downlink_bytes: int | None = None
    basis_bytes: int = 0
    warnings: list[str] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger, repr=False)
    exact: list[str] = field(default_factory=list)
    exact_uses: int = 0
    ranks: dict[str, int] = field(default_factory=dict)
    histograms: dict[str, NDArray[Any]] = field(default_factory=dict, repr=False)

    def light(self) -> "RoundReport":
        """A copy without the bulky parts."""
        return replace(self, statistics={}, histograms={}, samples=self.samples[:0].copy())

    @property
    def cer(self) -> float | None:
        """The aggregator's computation error rate, where it is known."""
        return None if self.errors is None or not self.results else self.errors / self.results

    def metrics(self) -> dict[str, int | float]:
        """The entries that join the round's MetricRecord."""
        metrics: dict[str, int | float] = {
            "oac-nodes": self.nodes,
            "oac-left-out": len(self.left_out),
            "oac-channel-uses": self.channel_uses,
        }
        if self.downlink_bytes is not None:
            metrics["oac-downlink-bytes"] = self.downlink_bytes
        if self.exact:
            metrics["oac-exact-uses"] = self.exact_uses
        if self.ledger.seconds is not None:
            metrics["oac-seconds-on-air"] = self.ledger.seconds
            metrics["oac-joules"] = sum(self.ledger.joules.values(), 0.0)
        if self.cer is not None:
            metrics["oac-cer"] = self.cer
        for name, by_array in self.statistics.items():
            heard = [values[np.isfinite(values)] for values in by_array.values()]
            if count := sum(values.size for values in heard):
                total = sum(float(values.sum(dtype=np.float64)) for values in heard)
                metrics[f"oac-statistic-{name}"] = total / count
        return metrics
