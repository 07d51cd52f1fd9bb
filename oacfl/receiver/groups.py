"""Nodes that send in groups, one group after another. Histograms of disjoint groups add up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block, SummableAudit, Transmission, UplinkError, scheme_of
from oacfl.receiver.options import count_groups
from oacfl.schemes import Detected

Heard = tuple[Block, Detected]

_WINDOW_ENTRIES = 1 << 21  # histogram entries that are held while the groups take turns
_WINDOW_SYMBOLS = 1 << 26  # and symbols, over all nodes
_UNIT = 1024


def form_groups(payloads: Sequence[bytes], size: int | None) -> list[list[int]]:
    """The payloads' positions in the fewest groups, whose sizes differ by at most one.

    The same payloads meet in a group whatever order they come in.

    >>> form_groups([b"e", b"d", b"c", b"b", b"a"], size=4)
    [[4, 2, 0], [3, 1]]
    """
    groups = count_groups(len(payloads), size)
    if groups == 1:
        return [list(range(len(payloads)))]
    order = sorted(range(len(payloads)), key=payloads.__getitem__)
    return [order[first::groups] for first in range(groups)]


def add_groups(
    transmission: Transmission,
    groups: list[list[int]],
    hear: Callable[[Transmission, list[int]], list[Heard]],
) -> Iterator[Heard]:
    """Hear every group on one window after another, and yield the sums as blocks of all nodes.

    A group of which nothing gets through is dropped. If that is true of all, the error is raised.
    """
    scheme, nodes = scheme_of(transmission), sum(map(len, groups))
    width = scheme.levels if scheme.yields == "histogram" else scheme.signals.shape[1]
    size = max(min(_WINDOW_ENTRIES // width, _WINDOW_SYMBOLS // nodes) // _UNIT, 1) * _UNIT
    start, end = transmission.window or (0, transmission.length)
    failed: dict[int, UplinkError] = {}
    while start < end:
        window: tuple[int, int] = (start, min(start + size, end))
        total = None
        for index, group in enumerate(groups):
            if index in failed:
                continue
            whole = window == (0, transmission.length)
            part = (*transmission.part, index, window[0])
            try:
                own = replace(
                    transmission.among(group), window=None if whole else window, part=part
                )
                heard = hear(own, group)
            except UplinkError as cause:
                failed[index] = cause
                continue
            if total is None:
                # An uplink may widen the window; asking it twice for that stretch wastes airtime.
                block, detected = heard[-1]
                window = (start, min(max(window[1], block.start + len(detected)), end))
                total = _Total(window, nodes, heard[0])
            total.add(group, heard)
        if total is None:
            raise next(iter(failed.values()))
        total.dropped.update({k: str(cause) for g, cause in failed.items() for k in groups[g]})
        yield from total.blocks()
        start = window[1]


class _Total:
    """The running sum over the groups, on one window. The groups' bursts need not line up."""

    def __init__(self, window: tuple[int, int], nodes: int, like: Heard) -> None:
        block, detected = like
        self.start, self.stop = window
        self.nodes = nodes
        self.detected, self.received = self._zeros(detected), self._zeros(block.received)
        self.auditor = block.audit if isinstance(block.audit, SummableAudit) else None
        self.truth = self._zeros(detected)
        self.dropped: dict[int, str] = {}
        self.airtime: list[tuple[int, int]] = []
        # For each group: its nodes, where its bursts start, and their senders and gains.
        self.bursts: list[tuple[list[int], NDArray[Any], NDArray[Any], NDArray[Any] | None]] = []

    def _zeros(self, like: NDArray[Any]) -> NDArray[Any]:
        return np.zeros((self.stop - self.start, *like.shape[1:]), like.dtype)

    def add(self, group: list[int], heard: list[Heard]) -> None:
        for block, detected in heard:
            self.airtime.append((block.start, block.channel_uses))
            self.dropped.update({group[k]: cause for k, cause in block.dropped.items()})
            first, last = max(block.start, self.start), min(block.start + len(detected), self.stop)
            if first >= last:
                continue
            ours = slice(first - self.start, last - self.start)
            theirs = slice(first - block.start, last - block.start)
            self.detected[ours] += detected[theirs]
            self.received[ours] += block.received[theirs]
            if isinstance(block.audit, SummableAudit):
                self.truth[ours] += block.audit.truth[theirs]
        blocks = [block for block, _ in heard]
        starts = np.concatenate(
            [b.start + b.burst_length * np.arange(len(b.active)) for b in blocks]
        )
        measured = [block.gains for block in blocks if block.gains is not None]
        gains = np.concatenate(measured) if len(measured) == len(blocks) else None
        self.bursts.append((group, starts, np.concatenate([b.active for b in blocks]), gains))

    def blocks(self) -> Iterator[Heard]:
        """Cut the window wherever any group's burst starts; equal pieces in a row make a block."""
        cuts = np.concatenate([[self.start, self.stop], *(starts for _, starts, *_ in self.bursts)])
        edges = np.unique(cuts.clip(self.start, self.stop))
        active = np.zeros((len(edges) - 1, self.nodes), bool)
        gains = np.zeros(active.shape, complex)
        measured = all(own is not None for *_, own in self.bursts)
        for group, starts, own_active, own_gains in self.bursts:
            bursts = np.searchsorted(starts, edges[:-1], side="right") - 1
            active[:, group] = own_active[bursts]
            if own_gains is not None:
                gains[:, group] = own_gains[bursts]
        lengths = np.diff(edges)
        runs = [0, *(np.flatnonzero(np.diff(lengths)) + 1).tolist(), len(lengths)]
        places, uses = np.array(self.airtime).T
        places = places.clip(self.start, self.stop - 1)
        for first, last in pairwise(runs):
            start, stop, length = int(edges[first]), int(edges[last]), int(lengths[first])
            rows, senders = slice(start - self.start, stop - self.start), active[first:last]
            counts = senders.sum(axis=1)
            audit = self.auditor and self.auditor.against(self.truth[rows], counts, length)
            block = Block(
                start,
                self.received[rows],
                length,
                senders,
                gains[first:last] if measured else None,
                int(uses[(places >= start) & (places < stop)].sum()),
                audit,
                self.dropped,
            )
            yield block, self.detected[rows]
