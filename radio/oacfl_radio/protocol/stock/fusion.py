"""The fusion node with a stock Pluto: it orders trains of frames, and never transmits."""

import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from oacfl.core.checks import whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.device import RadioError, RadioSettings, StockPluto
from oacfl_radio.phy import tones
from oacfl_radio.protocol import commands, links
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.commands import MAX_TRAIN, Aggregation, Correction, checked_nodes
from oacfl_radio.protocol.controller import Controller
from oacfl_radio.protocol.pace import Pace
from oacfl_radio.protocol.records import Airtime, Link, Recording
from oacfl_radio.protocol.stock import reception
from oacfl_radio.protocol.stock.grid import Grid
from oacfl_radio.protocol.stock.orders import Network, Order, Train
from oacfl_radio.times import TURNAROUND_S, Times

# The frames of a sounding, over which the scatter of the levels averages.
_SOUNDING_FRAMES = 3
_SYNC_ATTEMPTS = 4
# For so long, a sample clock's random walk keeps a node well within the prefix.
_FRESH_S = 30.0
_PATTERN_PARAMETERS = 48
# The RX DMA gets a block for each frame of a train, and for so many around it.
_SPARE_BLOCKS = 8
# So many nodes at their target level stay 12 dB below the ADC's full scale.
_NODES_WITHOUT_HEADROOM = 10


class StockController(Controller[StockPluto]):
    """Owns the fusion node's radio, and reaches the nodes through `network`.

    Every measurement is fed back with the node's next order. `spreading` is the most OFDM symbols
    that a tone lasts. Up to so many nodes have a code each, and then their counts are nearly exact.
    """

    # Every frame measures all that a sounding does, and a train that goes wrong is broken off.
    first_train = MAX_TRAIN
    # A node whose host has stalled finds its way back into the train.
    patience = 8

    def __init__(
        self,
        settings: RadioSettings,
        network: Network,
        *,
        turnaround_s: float = TURNAROUND_S,
        times: Times | None = None,
        spreading: int = tones.SPREADING,
    ) -> None:
        super().__init__(StockPluto(settings), Pace(turnaround_s, times))
        self.spreading = whole_number("spreading", spreading, 1, tones.MAX_SPREADING)
        self._grid = Grid(self._radio, self.pace, network)
        self._airtime = Airtime()
        self._last_frame = -math.inf

    @property
    def airtime(self) -> Airtime:
        return self._airtime + self._grid.airtime

    def is_fresh(self, link: Link) -> bool:
        """What was wrong with it is corrected by the job's first order."""
        return link.heard and link.age_s < _FRESH_S and link.node in self._grid.offsets

    def calibrate(self, nodes: Iterable[int]) -> None:
        """Find the nodes by their beacons, and correct their frequency, level and frames."""
        nodes = checked_nodes(nodes)
        with self.operation():
            for node in nodes:
                self._grid.offsets.pop(node, None)
            self._keep(nodes)

    def sound(self, nodes: Iterable[int]) -> tuple[Link, ...]:
        """Measure each node's uplink. A node that is not on the grid is calibrated first."""
        nodes = checked_nodes(nodes)
        command = Aggregation(nodes, 0, 0, 0, 0, 0, 0, pieces=(0,) * _SOUNDING_FRAMES)
        with self.operation():
            for _ in self._frames(command, 0):
                pass
        known = self.links
        return tuple(known[node] for node in nodes)

    def feedback(
        self, measured: Iterable[Link] | Burst | Sequence[Burst], *, dead_band: bool = True
    ) -> tuple[int, ...]:
        """Return the nodes that get a correction with their next order. Nothing is sent now."""
        return tuple(sorted(self._grid.corrections))

    def synchronise(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """Sound and correct until the nodes are in sync, and calibrate those that are not heard."""
        waiting = nodes = checked_nodes(nodes)
        with self.operation():
            for _ in range(_SYNC_ATTEMPTS):
                aligned = set(self._grid.offsets)
                measured = self.sound(waiting)
                # A node that has just been searched for in vain is not worth another search.
                aligned |= self._grid.offsets.keys()
                for link in measured:
                    if not link.heard:
                        self._grid.offsets.pop(link.node, None)
                waiting = tuple(
                    link.node for link in measured if link.node in aligned and not _settled(link)
                )
                if not waiting:
                    break
        known = self.links
        return tuple(node for node in nodes if known[node].in_sync)

    def capacity(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        commands.check_node_count(nodes)
        if constellation != Constellation(constellation.levels):
            raise ValueError(
                "stock firmware sends one tone for each level, so it takes no digits, no simplex "
                "and no constellation of your own"
            )
        return tones.Frame(nodes, self.spreading, 0).room // constellation.levels

    def train(
        self, command: Aggregation, constellation: Constellation, stop: int | None = None
    ) -> Generator[Burst, None, None]:
        """Order a train, and yield a burst for each frame that is heard, up to parameter `stop`.

        A burst's place in the job is what its tags say, whenever it arrives.
        """
        parts, rate, rejected = command.bursts(), self.settings.sample_rate_hz, 0
        with self.operation(), closing(self._frames(command, constellation.levels)) as frames:
            for place, heard in frames:
                first = parts[place].first
                count = min(command.count, stop - first) if stop else command.count
                burst = reception.receive(heard, first, count, constellation.levels, rate)
                yield burst
                # Only the next order brings the correction.
                rejected = rejected + 1 if burst.fault == reception.ASTRAY else 0
                if rejected > 1:
                    return

    def _pattern_size(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        return min(self.capacity(nodes, constellation, blocks), _PATTERN_PARAMETERS)

    def _keep(self, nodes: tuple[int, ...]) -> None:
        before = self._grid.airtime
        self._grid.keep(nodes)
        if self._grid.airtime != before:  # the frames may have new numbers, and beacons just ended
            self._last_frame = self._radio.frame_at(self.now()) + 1

    def _frames(
        self, command: Aggregation, levels: int
    ) -> Generator[tuple[int, reception.Heard], None, None]:
        """Yield each frame with its place in the train, or else one in which nobody is heard."""
        radio, grid, nodes, runs = self._radio, self._grid, command.nodes, len(command.pieces)
        self._keep(nodes)
        headroom_db = max(math.ceil(10 * math.log10(len(nodes) / _NODES_WITHOUT_HEADROOM)), 0)
        radio.rx_gain_db = self.settings.rx_gain_db - headroom_db
        frame = tones.Frame(len(nodes), self.spreading, command.count * levels)
        rate, length = self.settings.sample_rate_hz, frame.samples + 2 * reception.MARGIN
        serial, segments = grid.serials(runs), reception.segments(frame, nodes)
        train: list[tuple[Link, ...]] = []
        if not frame.tones:
            grid.await_clear_phase()
        try:
            with radio.capturing(length, runs + _SPARE_BLOCKS) as captures:
                first = grid.first_frame(len(nodes), radio.frame_at(self.now()) < self._last_frame)
                self._last_frame = first + runs - 1
                starts = {
                    node: first + grid.offsets[node] for node in nodes if node in grid.offsets
                }
                grid.tell(
                    {
                        node: Order(train=Train(command, self.spreading, start, serial))
                        for node, start in starts.items()
                    }
                )
                for number, capture in captures:
                    due = (serial + number - first) % tones.SERIALS
                    heard = reception.hear(capture, frame, nodes, headroom_db, rate, due)
                    place = (
                        runs if heard.serial is None else (heard.serial - serial) % tones.SERIALS
                    )
                    if place < runs:
                        self._airtime += Airtime(frame.samples / rate, 1)
                        self.received = Recording(
                            capture, segments, rate, self.settings.frequency_hz
                        )
                        train.append(heard.links)
                        yield place, heard
                    if place == runs - 1 or number > self._last_frame:
                        break
            if not train:
                train.append(tuple(replace(link, heard=False) for link in heard.links))
                yield 0, replace(heard, links=train[0])
        except GeneratorExit:
            self._feed_back(train)
            with suppress(RadioError):
                if radio.frame_at(self.now()) < self._last_frame:
                    grid.tell(dict.fromkeys(starts, Order()))
            raise
        self._feed_back(train)

    def _feed_back(self, train: list[tuple[Link, ...]]) -> None:
        measured = []
        for link, history in zip(links.summarise(train), zip(*train, strict=True), strict=True):
            if link.heard:
                # Here a delay drifts through a train, and lasts.
                delay = float(np.median([one.shape.delay for one in history if one.heard][-3:]))
                link = replace(link, shape=replace(link.shape, delay=delay))
                self._grid.corrections[link.node] = Correction(
                    link.level_error_db, link.cfo_hz, link.shape
                )
            measured.append(link)
        self._remember(measured)


def _settled(link: Link) -> bool:
    return link.in_sync and abs(link.shape.delay) < reception.MAX_DELAY / 2
