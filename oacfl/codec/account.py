"""Keeps a run within its airtime: what has been spent, and the ranks that it can afford next."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from oacfl.codec.costs import Costs, Ranks
from oacfl.codec.settings import Budget

#: The share of a round's budget that is planned, until the rest has paid for one spare round.
PLANNED = 0.95
#: Below this rank, a sketch falls so far behind the updates that training stalls.
LOW_RANK = 4
_REMEMBERED = 8  # rounds, whose overheads predict the next one's


@dataclass
class Account:
    """All in channel uses.

    Attributes:
        allowed: What the budget has granted so far.
        overheads: Of the latest rounds, the airtime over that of sending everything once.
        ranks: By array, the rank of its present basis.
        has_been_solvent: The votes that found the first ranges have been paid for.
    """

    allowed: float = 0.0
    spent: float = 0.0
    rounds: int = 0
    overheads: list[float] = field(default_factory=list)
    ranks: dict[str, int] = field(default_factory=dict)
    has_been_solvent: bool = False

    @property
    def balance(self) -> float:
        return self.allowed - self.spent

    @property
    def overhead(self) -> float:
        """What to expect of the next round. One bad round is paid for, but predicts nothing."""
        usual = sorted(self.overheads)[:-1] or self.overheads
        return max(sum(usual) / len(usual), 1.0) if usual else 1.0

    def charge(self, granted: float, spent: float, overhead: float | None = None) -> None:
        self.allowed, self.spent = self.allowed + granted, self.spent + spent
        self.rounds += 1
        self.has_been_solvent |= self.rounds >= 2 and self.balance >= 0
        if overhead is not None:
            self.overheads = [*self.overheads, overhead][-_REMEMBERED:]


@dataclass(frozen=True)
class Outlook:
    """What the coming rounds can afford.

    Attributes:
        sketched: The arrays whose ranks are free.
        fixed: The ranks that are not.
        uploads: What exact arrays take of each round.
    """

    account: Account
    budget: Budget
    costs: Costs
    parameters: int
    sketched: Collection[str]
    fixed: Ranks
    uploads: float = 0.0

    @property
    def granted(self) -> float:
        return self.budget.airtime * self.parameters

    def next_ranks(self, known: Collection[str]) -> Ranks:
        """A debt is paid at once, as far as `_lowest` allows. `known` is as for `Costs.of`."""
        balance = self.account.balance
        target = PLANNED * self.granted + min(balance, 0)
        ranks = self._within(self.granted if balance >= self.granted else target, known)
        return {name: max(ranks[name], lowest) for name, lowest in self._lowest().items()}

    def warnings(self, number: int) -> list[str]:
        """After the round of this number has been charged."""
        account, airtime, found = self.account, self.budget.airtime, []
        enough = {name: min(LOW_RANK, self.costs.highest[name]) for name in self.sketched}
        if short := [rank for name, rank in self._steady.items() if rank < enough[name]]:
            wanted = rounded_up(self._cost(enough) / PLANNED / self.parameters)
            found.append(
                f"the airtime leaves too low a rank to learn well: {airtime:g} per parameter "
                f"affords rank {min(short)}, and training may stall below rank {LOW_RANK}. Raise "
                f"airtime to {wanted:g}"
            )
        saved = max(self.granted - self._cost({**self.fixed, **self._lowest()}), 0)
        if account.balance + saved * max((self.budget.rounds or 0) - number, 0) < 0:
            average = rounded_up(airtime * account.spent / account.allowed)
            found.append(
                f"the run is over its airtime so far: with votes, repeats and uploads it has taken "
                f"{average:g} channel uses per parameter and round, and the budget is {airtime:g}. "
                + ("Run more rounds, or raise airtime" if saved else "Raise airtime")
            )
        return found

    @cached_property
    def _steady(self) -> Ranks:
        return self._within(PLANNED * self.granted)

    def _lowest(self) -> Ranks:
        """Once the nodes hold residuals, a sudden low rank would cost more than it saves."""
        if not self.account.has_been_solvent:
            return dict.fromkeys(self.sketched, 1)
        return {name: (rank + 1) // 2 for name, rank in self._steady.items()}

    def _within(self, uses: float, known: Collection[str] | None = None) -> Ranks:
        once = (uses - self.uploads) / self.account.overhead
        return self.costs.ranks_within(once, self.sketched, known)

    def _cost(self, ranks: Ranks) -> float:
        return self.costs.of(ranks) * self.account.overhead + self.uploads


def rounded_up(value: float) -> float:
    """To two digits, so that a budget that is quoted is enough.

    >>> rounded_up(0.10001), rounded_up(0.1), rounded_up(123)
    (0.11, 0.1, 130.0)
    """
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / step - 1e-9) * step:.2g}")
