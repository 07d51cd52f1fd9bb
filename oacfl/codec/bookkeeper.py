"""A round's dealings with the run's account of airtime."""

from __future__ import annotations

from collections.abc import Sequence

from oacfl.codec.account import Outlook
from oacfl.codec.costs import Costs
from oacfl.codec.layout import ArraySpec
from oacfl.codec.low_rank import LowRank
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.planner import Planner
from oacfl.codec.report import RoundReport
from oacfl.codec.settings import Budget

_CHEAP_VOTES = 0.1  # of the airtime that they may save


class Bookkeeper:
    """Sets the first ranks if there are none. It works on the planner's copy of the state."""

    def __init__(self, planner: Planner, budget: Budget, nodes: int) -> None:
        self._planner, self._budget, self._nodes = planner, budget, nodes
        self._account, self._known = planner.state.account, set(planner.state.ranges.limits)
        self._symbols, method = 0, planner.settings.compression
        if budget.sets_ranks and isinstance(method, LowRank) and not self._account.ranks:
            specs = [spec for spec in planner.expected if not planner.is_exact(spec)]
            outlook = self._outlook(specs, sum(spec.size for spec in planner.expected))
            ranks = outlook.next_ranks(self._known)
            self._account.ranks = {name: min(rank, method.rank) for name, rank in ranks.items()}

    def should_vote_first(self, plan: Plan) -> bool:
        """Whether a wrong range would cost more than has been saved, and a vote little."""
        at_stake = sum(stream.length for stream in plan.streams if not stream.part)
        is_covered = at_stake * self._uses_per_symbol() <= self._account.balance
        return not is_covered and plan.votes < _CHEAP_VOTES * at_stake

    def note_aired(self, plan: Plan) -> None:
        self._symbols += plan.length

    def close(
        self, report: RoundReport, moving: Sequence[ArraySpec], accepted: Sequence[Stream]
    ) -> None:
        """Charge the round, and set the next one's ranks."""
        account, planner, spent = self._account, self._planner, self._spent(report)
        before = {spec.name for spec in planner.state.layout}
        recurs = planner.settings.exact or before.issuperset(report.exact)
        outlook = self._outlook(moving, report.parameters, report.exact_uses if recurs else 0)
        once = outlook.costs.of_streams(accepted, self._known) if accepted else 0
        account.charge(outlook.granted, spent, (spent - report.exact_uses) / once if once else None)
        report.ranks = {n: account.ranks[n] for n in outlook.sketched if n in account.ranks}
        report.warnings += outlook.warnings(report.round)
        account.ranks |= outlook.next_ranks(planner.state.ranges.limits)

    def write_off(self, report: RoundReport) -> None:
        """Charge a round that gave no aggregate."""
        parameters = sum(spec.size for spec in self._planner.expected)
        self._account.charge(self._budget.airtime * parameters, self._spent(report))

    def _spent(self, report: RoundReport) -> float:
        if has_protocol_time(self._planner.settings.uplink):
            return self._symbols * self._uses_per_symbol() + report.exact_uses
        return report.channel_uses

    def _uses_per_symbol(self) -> float:
        settings = self._planner.settings
        return settings.scheme.uses * settings.receiver.count_groups(self._nodes)

    def _outlook(self, specs: Sequence[ArraySpec], parameters: int, uploads: int = 0) -> Outlook:
        costs = Costs(self._planner.settings, specs, self._nodes)
        ranks = costs.fixed_ranks(self._planner.settings.compression)
        free, fixed = (ranks, {}) if self._budget.sets_ranks else ({}, ranks)
        return Outlook(self._account, self._budget, costs, parameters, free, fixed, uploads)


def has_protocol_time(uplink: object) -> bool:
    """Whether an uplink's airtime is mostly pilots and waiting, which no budget can steer.

    Such an uplink says so with an attribute of this name. Its budget counts the symbols alone.
    """
    return bool(getattr(uplink, "has_protocol_time", False))
