"""The guard against nodes that send louder than they were sounded, and the search for them."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block, Transmission, Uplink, UplinkError, scheme_of
from oacfl.receiver.loudness import Stretch, far_stretches, power_alone

_PROBE, _LONGEST = 256, 1024  # the symbols that a probe asks for, and the most that it judges
_CONFIRMATIONS = 3  # a node is named only if it is loud alone this many times in a row
_TRIES = 12  # under fading, it may stay silent in some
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
        return not far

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
            message = f"{_HEARD}, because {len(found)} of the nodes sent too loudly"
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
        for _ in range(_TRIES):
            for block in self._probe([node], window)[:1]:
                rows = slice(max(window[0] - block.start, 0), window[1] - block.start)
                if block.dropped:
                    return {}
                if measured := power_alone(block, self._scheme, rows):
                    if not measured[1]:
                        return {}
                    powers.append(measured[0])
            if len(powers) == _CONFIRMATIONS:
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
