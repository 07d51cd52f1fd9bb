"""What a simulated uplink has cost each node, and how well each was heard."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

#: A client that is heard in less than this share of its chances is reported.
HARDLY = 0.1
_BIAS, _SCATTER = 0.05, 0.5  # in votes; smaller errors are like those of the measured radios
_PATIENCE = 3  # rounds; a single one may be so short that one fade covers it
_NAMED = 8


class Entry(NamedTuple):
    """One node's totals.

    Attributes:
        asked: The symbols that it had to send.
        heard: Those that the server counted, and that arrived with at least half a vote.
        sent: Those that it radiated.
        bursts: The bursts that they took.
        votes: The sum over them of the in-phase amplitude that arrived.
        planned: Likewise the amplitude that power control aimed at.
        errors: The sum over them of the squared distance of the gain from 1.
    """

    asked: float = 0.0
    heard: float = 0.0
    sent: float = 0.0
    bursts: float = 0.0
    votes: float = 0.0
    planned: float = 0.0
    errors: float = 0.0
    joules: float = 0.0


class Remedies(NamedTuple):
    """What a user of this uplink can do about noise, unequal votes and clients that go unheard."""

    noise: str = "Raise the SNR"
    unequal: str = ""
    unheard: str = ""


@dataclass
class Ledger:
    """Totals over some transmissions, by the nodes' indices. The radios' errors are not in them.

    Attributes:
        seconds: The time on the air; None, as the joules are, where there is no cell.
        signal: The power with which the nodes that were heard arrived, summed over their symbols.
        noise: Likewise the noise that they met.
    """

    entries: dict[int, Entry] = field(default_factory=dict)
    seconds: float | None = None
    signal: float = 0.0
    noise: float = 0.0
    remedies: Remedies = field(default_factory=Remedies)

    @classmethod
    def of(cls, nodes: Iterable[int], rows: NDArray[np.float64]) -> Ledger:
        """From a row of `Entry` for each node."""
        ledger = cls()
        for node, row in zip(nodes, rows.tolist(), strict=True):
            ledger._enter(int(node), Entry(*row))
        return ledger

    def add(self, other: Ledger) -> None:
        for node, entry in other.entries.items():
            self._enter(node, entry)
        if other.seconds is not None:
            self.seconds = (self.seconds or 0.0) + other.seconds
        self.signal, self.noise = self.signal + other.signal, self.noise + other.noise
        self.remedies = other.remedies

    def leave_out(self, nodes: Iterable[int]) -> None:
        """The server has discarded what these nodes sent. Only their energy stays on record."""
        for node in self.entries.keys() & set(nodes):
            self.entries[node] = Entry(joules=self.entries[node].joules)

    def _enter(self, node: int, entry: Entry) -> None:
        before = self.entries.get(node)
        self.entries[node] = Entry(*map(sum, zip(before, entry, strict=True))) if before else entry

    @property
    def receive_snr_db(self) -> float | None:
        """Of one node that is heard, after beamforming; None if there was no noise or no signal."""
        return 10 * math.log10(self.signal / self.noise) if self.signal and self.noise else None

    @property
    def participation(self) -> dict[int, float]:
        """The share of each node's symbols that were heard."""
        return {node: e.heard / e.asked for node, e in sorted(self.entries.items()) if e.asked}

    @property
    def joules(self) -> dict[int, float]:
        """What each node radiated; empty where there is no cell."""
        entries = sorted(self.entries.items()) if self.seconds is not None else []
        return {node: entry.joules for node, entry in entries}

    def unequal_warning(self, result: str) -> list[str]:
        """A sentence, if some nodes arrived with more or less than a vote, other than by chance."""
        votes = {}
        for node, entry in sorted(self.entries.items()):
            if entry.sent:
                mean, square = entry.votes / entry.sent, entry.errors / entry.sent
                chance = 3 * math.sqrt(max(square - (mean - 1) ** 2, 0) / entry.bursts)
                bias = max(abs(entry.planned / entry.sent - 1), abs(mean - 1) - chance)
                if bias > _BIAS or square > _SCATTER**2:
                    votes[node] = mean
        if not votes:
            return []
        low, high = (f"{round(end(votes.values()), 2) + 0:.2f}" for end in (min, max))
        return [
            f"clients count unequally: {name_clients(votes)} did not arrive with one vote each, "
            f"but with {low}{f' to {high}' * (low != high)} on average, so the result is not the "
            f"{result} of those who were heard. {self.remedies.unequal}"
        ]

    def unheard_warning(self, shares: Mapping[int, float]) -> list[str]:
        """A sentence, if some of the nodes' `shares` of their chances are small."""
        if not (rare := [node for node, share in shares.items() if share < HARDLY]):
            return []
        return [
            f"some data is hardly ever heard: the server got less than {HARDLY:.0%} of the values "
            f"of {name_clients(rare)}, so the result leaves them out. {self.remedies.unheard}"
        ]


@dataclass
class Attendance:
    """Each client's totals over a run, by its index.

    Attributes:
        asked: The rounds in which it took part, or was passed over other than by chance.
        present: The rounds in which it was heard at all.
        heard: The sum of its participation in those.
    """

    rounds: int = 0
    asked: dict[int, int] = field(default_factory=dict)
    present: dict[int, int] = field(default_factory=dict)
    heard: dict[int, float] = field(default_factory=dict)
    joules: dict[int, float] = field(default_factory=dict)

    def add(self, ledger: Ledger) -> list[str]:
        """Take in one round, and return the warning that the rounds so far call for, if any."""
        self.rounds += 1
        for node, share in ledger.participation.items():
            if share:
                self.present[node] = self.present.get(node, 0) + 1
            self.asked[node] = self.asked.get(node, 0) + 1
            self.heard[node] = self.heard.get(node, 0.0) + share
        for node, joules in ledger.joules.items():
            self.joules[node] = self.joules.get(node, 0.0) + joules
        return ledger.unheard_warning(self.shares(_PATIENCE))

    def restore(self, stored: Mapping[str, Any]) -> None:
        """From `dataclasses.asdict`, after JSON has made text of its keys."""
        for name, value in stored.items():
            is_table = isinstance(value, dict)
            setattr(self, name, {int(k): v for k, v in value.items()} if is_table else value)

    def shares(self, least_rounds: int = 1) -> dict[int, float]:
        """For each client that was asked so often, the share of its values that were heard."""
        asked = sorted(self.asked.items())
        return {node: self.heard[node] / rounds for node, rounds in asked if rounds >= least_rounds}


def name_clients(nodes: Iterable[int]) -> str:
    """For a message.

    >>> name_clients([3]), name_clients(range(10))
    ('client 3', 'clients 0, 1, 2, 3, 4, 5, 6, 7 and 2 more')
    """
    names = list(map(str, nodes))
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return f"client{'s' * (len(names) > 1)} {', '.join(names[:_NAMED])}{more}"
