"""The guard against nodes that send louder than they were sounded, and the search for them.

A burst far from every valid sum raises the alarm, and its transmission is lost whoever is found. A
slight excess over many bursts raises a doubt: each node is then heard alone in a roll call, and the
transmission stands if none is loud.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from oacfl.channel.uplink import Block, Transmission, Uplink, UplinkError, scheme_of
from oacfl.receiver.loudness import Alone, Stretch, far_stretches, power_alone
from oacfl.receiver.mirror import Evidence
from oacfl.receiver.soft_counts import gather

_PROBE, _LONGEST = 256, 1024  # the symbols that a probe asks for, and the most that it judges
_CONFIRMATIONS = 3  # a node is named only if it is loud alone this many times in a row
_TRIES = 24  # a slight excess takes many to show, and under fading a node may stay silent in some
_SLIGHT, _SLIGHT_RISK = 1.15, 1e-4  # or if Student's test puts its power above this, at this risk
_SAMPLED = 4096  # about so many rows of a transmission's entries are pooled
_SEARCH = 1 << 31  # sets the probes' parts apart from the groups'
_HEARD = "a burst lay far from every valid sum"


class LoudNodesError(UplinkError):
    """A transmission held bursts that its senders cannot have sent at their sounded power.

    Whatever was consumed of it must be discarded.

    Attributes:
        nodes: The cause in words, by the position of each loud node's payload. It is empty if they
            could not be found, and the message then says why.
        channel_uses: All the airtime that was spent, the search included.
    """

    def __init__(
        self, message: str, nodes: Mapping[int, str] | None = None, channel_uses: int = 0
    ) -> None:
        super().__init__(message)
        self.nodes, self.channel_uses = dict(nodes or {}), channel_uses


class Guard:
    """Watches one transmission. Threads may call `passes`."""

    def __init__(self, uplink: Uplink, transmission: Transmission, payloads: Sequence[bytes]):
        self._uplink, self._transmission, self._payloads = uplink, transmission, payloads
        self._scheme = scheme_of(transmission)
        self._airtime: list[int] = []
        self._suspects: list[tuple[tuple[int, ...], Stretch]] = []
        self._probes = count()
        self._evidence: dict[tuple[int, ...], Evidence] = {}
        self._window = transmission.window or (0, transmission.length)

    @property
    def alarmed(self) -> bool:
        return bool(self._suspects)

    def passes(
        self, block: Block, group: Sequence[int], repeated: NDArray[np.intp] | None = None
    ) -> bool:
        """Judge what was heard from the nodes `group`, and count its airtime.

        `repeated` holds the positions of a repeat's rows in the transmission.
        """
        self._airtime.append(block.channel_uses)
        places = range(block.start, block.start + block.length) if repeated is None else repeated
        far = far_stretches(block, self._scheme, bisect_left(places, self._transmission.votes))
        for start, stop in far:
            self._suspects.append((tuple(group), (int(places[start]), int(places[stop - 1]) + 1)))
        if repeated is None and not far:
            votes, stride = self._transmission.votes - block.start, len(range(*self._window))
            evidence = self._evidence.setdefault(tuple(group), Evidence())
            gather(evidence, block, self._scheme, votes, stride // _SAMPLED | 1)
        return not far

    def conclude(self) -> int:
        """Raise `LoudNodesError`, or else return the airtime of a roll call that found nobody."""
        if self.alarmed:
            raise self.search()
        found: dict[int, str] = {}
        before, (start, stop), votes = sum(self._airtime), self._window, self._transmission.votes
        for group in sorted(self._evidence, key=self._order):
            evidence, own = self._evidence[group], dict[int, str]()
            # The votes come first, since a node that is heard alone gives least away on them.
            windows = [(start, min(votes, stop))] * evidence.votes.is_doubtful
            windows += [(max(start, votes), stop)] * evidence.doubts_entries
            for first, last in windows:
                for node in () if own else sorted(group, key=self._payloads.__getitem__):
                    with suppress(UplinkError):  # a doubt is no ground to give up the transmission
                        own |= self._alone(node, (first, min(last, first + _PROBE)))
            found |= own
        if found:
            message = f"the bursts held too much signal, {_because(found)}"
            raise LoudNodesError(message, dict(sorted(found.items())), sum(self._airtime))
        return sum(self._airtime) - before

    def search(self) -> LoudNodesError:
        """Look for the loud nodes in every group that failed, and return the error to raise."""
        found: dict[int, str] = {}
        why = (
            "no node was too loud when it was heard alone. The cause may be interference, or a "
            "node that is loud only among others"
        )
        try:
            for group in sorted({group for group, _ in self._suspects}, key=self._order):
                found |= self._search_group(sorted(group, key=self._payloads.__getitem__))
        except UplinkError as cause:
            why = f"the search for its source failed: {cause}"
        message = f"{_HEARD}, and {why}"
        if found:
            message = f"{_HEARD}, {_because(found)}"
        return LoudNodesError(message, dict(sorted(found.items())), sum(self._airtime))

    def _order(self, group: tuple[int, ...]) -> list[bytes]:
        return sorted(self._payloads[node] for node in group)

    def _search_group(self, nodes: list[int]) -> dict[int, str]:
        stretches = sorted(stretch for group, stretch in self._suspects if nodes[0] in group)
        # The votes come first, since a node that is heard alone gives least away on them.
        votes = [stretch for stretch in stretches if stretch[1] <= self._transmission.votes]
        rest = [stretch for stretch in stretches if stretch not in votes[:1]]
        for start, stop in votes[:1] + sorted(rest, key=lambda s: s[0] - s[1])[:1]:
            window = (start, min(stop, start + _LONGEST))
            cleared: set[int] = set()
            found = self._halve(nodes, window, cleared)
            if not found:  # several that are each a little loud can hide in every half
                for node in (node for node in nodes if node not in cleared):
                    found |= self._alone(node, window)
            if found:
                return found
        return {}

    def _halve(self, nodes: list[int], window: Stretch, cleared: set[int]) -> dict[int, str]:
        found: dict[int, str] = {}
        for half in nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]:
            if len(half) == 1:
                cleared.add(half[0])
                found |= self._alone(half[0], window)
            elif half and self._hints(half, window):
                found |= self._halve(half, window, cleared)
        return found

    def _hints(self, nodes: list[int], window: Stretch) -> bool:
        """Whether these nodes may hold a loud one. One that stayed silent has not been cleared."""
        for block in self._probe(nodes, window):
            votes = self._transmission.votes - block.start
            if not block.active.all() or far_stretches(block, self._scheme, votes, hint=True):
                return True
        return False

    def _alone(self, node: int, window: Stretch) -> dict[int, str]:
        powers: list[float] = []
        excesses, is_plain = list[float](), True
        for _ in range(_TRIES):
            for block in self._probe([node], window)[:1]:
                rows = slice(max(window[0] - block.start, 0), window[1] - block.start)
                if block.dropped:
                    return {}
                if measured := power_alone(block, self._scheme, rows):
                    powers.append(measured.power)
                    excesses.append(_slight_excess(measured, block, rows))
                    is_plain &= measured.is_loud
                    if not is_plain and not sum(excesses) > 0:
                        return {}
            if len(powers) >= _CONFIRMATIONS and (is_plain or _is_positive(excesses)):
                power_db = 10 * math.log10(sum(powers) / len(powers))
                return {node: f"it sent {power_db:.0f} dB louder than its sounding"}
        return {}

    def _probe(self, nodes: list[int], window: Stretch) -> list[Block]:
        """Have only these nodes send, and return the blocks that reach into `window`."""
        whole = self._transmission
        start, stop = whole.window or (0, whole.length)
        asked = (
            max(min(window[0], stop - _PROBE), start),
            min(max(window[1], window[0] + _PROBE), stop),
        )
        part = (*whole.part, _SEARCH, next(self._probes))
        probe = replace(whole.among(nodes), window=asked, part=part)

        def keep(block: Block) -> Block | None:
            self._airtime.append(block.channel_uses)
            return block if window[0] - block.length < block.start < window[1] else None

        blocks = self._uplink.receive(probe, [self._payloads[node] for node in nodes], keep)
        return [block for block in blocks if block]


def _slight_excess(alone: Alone, block: Block, rows: slice) -> float:
    """The logarithm of a lone node's power over what its sounding allows; NaN if unknown."""
    if block.gains is None or not alone.is_precise:
        return math.nan
    sounded = block.per_symbol(abs(block.gains[:, 0]))[rows][
        block.per_symbol(block.active[:, 0])[rows]
    ]
    return math.log(alone.power / _SLIGHT / max(float(np.mean(sounded**2)), 1e-12))


def _is_positive(samples: list[float]) -> bool:
    error = np.std(samples, ddof=1) / math.sqrt(len(samples))
    return bool(np.mean(samples) > -stdtrit(len(samples) - 1, _SLIGHT_RISK) * error)


def _because(found: Mapping[int, str]) -> str:
    return f"because {len(found)} of the nodes sent too loudly"
