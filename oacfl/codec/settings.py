"""What a round is told by whoever runs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from oacfl.channel.uplink import Uplink
from oacfl.codec import votes
from oacfl.codec.compression import Compression
from oacfl.codec.layout import Returns
from oacfl.core.functions import Function
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import Scheme


@dataclass(frozen=True)
class Budget:
    """The airtime that a run may take.

    Attributes:
        airtime: In channel uses per parameter, on average over the rounds.
        sets_ranks: Each array's rank follows the budget. The compression's own rank then only
            decides which arrays are sketched.
        rounds: The number of the run's last round, if it is known.
    """

    airtime: float
    sets_ranks: bool = False
    rounds: int | None = None


@dataclass(frozen=True)
class Settings:
    """What stays the same for all exchanges of a round.

    Attributes:
        partial: Nodes may return different arrays; each is aggregated over those that return it.
        error_feedback: None turns it on for whole arrays under a linear function.
        exact: The names and patterns of the arrays that are uploaded unrounded.
        replaces_model: The aggregate is known to become the next model.
        repeats_model: The nodes are sent the same model as in the round before.
        may_screen: Bursts are screened strictly if the arrays carry running sums.
        wired: Every array is uploaded, at no cost in airtime.
        alphabet: If set, the ascending values that the replies hold.
    """

    aggregator: Function
    scheme: Scheme
    uplink: Uplink
    receiver: Receiver = field(default_factory=Receiver)
    statistics: Sequence[Function] = ()
    compression: Compression | None = None
    error_feedback: bool | None = False
    seed: int = 0
    partial: bool = False
    returns: Returns | None = None
    exact: tuple[str, ...] = ()
    replaces_model: bool = False
    repeats_model: bool = False
    may_screen: bool = False
    wired: bool = False
    budget: Budget | None = None
    alphabet: tuple[float, ...] = ()

    @property
    def without_compression(self) -> str:
        """What a user does to have every array sent whole."""
        if self.budget and self.budget.sets_ranks:
            return "drop airtime, or set compression='none' and raise it"
        return "drop compression"

    @property
    def vote_levels(self) -> int:
        """How many levels a range vote uses. Two means the lowest and the highest."""
        is_countable = self.scheme.yields == "histogram"
        return min(self.scheme.levels, votes.MOST_LEVELS) if is_countable else 2
