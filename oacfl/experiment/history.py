"""What a run records about each round."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from oacfl.flower.local import FIRST_NODE_ID
from oacfl.flower.report import RoundReport


def partition_of(node: int) -> str:
    """The name of a node of `run_local` in reports."""
    return str(node - FIRST_NODE_ID)


@dataclass(frozen=True)
class RoundRecord:
    """One entry of `history` in summary.json. Its fields are those of `RoundReport`, and:

    Attributes:
        accuracy: On the test set, after the round; None if an app did not measure it.
        loss: Likewise; None if it is not finite.
        left_out: The cause for each client that was left out, by its partition id.
        downlink_bytes: What the server sent to one client; None where that was not recorded.
        basis_bytes: The part of it that compression adds.
        exchanges: How often the server and the clients exchanged messages; 0 if not recorded.
        vote_uses: The part of `channel_uses` that the range votes took.
        metrics: An app's other evaluation results, or a regression's `rmse`, `mae` and `r2`.
        receive_snr_db: Of a client that is heard, on a simulated channel with noise.
        seconds_on_air: In a cell.
        joules: What all clients radiated, in a cell.
    """

    round: int
    accuracy: float | None
    loss: float | None
    clients: int
    channel_uses: int
    results: int
    errors: int | None
    left_out: dict[str, str] = field(default_factory=dict)
    ranges: dict[str, float] = field(default_factory=dict)
    outer_shares: dict[str, float] = field(default_factory=dict)
    downlink_bytes: int | None = None
    basis_bytes: int = 0
    exchanges: int = 0
    vote_uses: int = 0
    warnings: list[str] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    receive_snr_db: float | None = None
    seconds_on_air: float | None = None
    joules: float | None = None

    @classmethod
    def of(
        cls,
        report: RoundReport,
        accuracy: float | None,
        loss: float | None,
        name_node: Callable[[int], str] = partition_of,
    ) -> Self:
        ledger = report.ledger
        return cls(
            report.round,
            accuracy,
            loss,
            report.nodes,
            report.channel_uses,
            report.results,
            report.errors,
            {name_node(node): cause for node, cause in sorted(report.left_out.items())},
            report.ranges,
            report.outer_shares,
            report.downlink_bytes,
            report.basis_bytes,
            report.exchanges,
            report.vote_uses,
            list(report.warnings),
            receive_snr_db=ledger.receive_snr_db,
            seconds_on_air=ledger.seconds,
            joules=None if ledger.seconds is None else sum(ledger.joules.values()),
        )

    @property
    def tested(self) -> dict[str, float]:
        """Every result of the round's test, the most telling first."""
        results = {} if self.accuracy is None else {"accuracy": self.accuracy}
        results |= {name: value for name, value in self.metrics.items() if name not in results}
        if self.loss is not None and self.loss not in self.metrics.values():  # under an app's name
            results.setdefault("loss", self.loss)
        return results

    @property
    def cer(self) -> float | None:
        return error_rate([self])


def error_rate(history: list[RoundRecord]) -> float | None:
    """The CER over the rounds in which the channel could count errors."""
    counted = [(r.errors, r.results) for r in history if r.errors is not None and r.results]
    return sum(e for e, _ in counted) / sum(n for _, n in counted) if counted else None


def format_cer(cer: float | None, unknown: str = "unknown") -> str:
    """Always as a fraction of the aggregates, never in per cent."""
    return unknown if cer is None else f"{cer:.1e}" if cer else "0"
