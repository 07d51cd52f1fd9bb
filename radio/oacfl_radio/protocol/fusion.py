"""The fusion node with the oacfl core: it gives the four commands and measures what comes back."""

import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from oacfl.core.constellation import Constellation
from oacfl_radio.device import Pluto, RadioSettings
from oacfl_radio.fpga.registers import TRIGGER_LENGTH
from oacfl_radio.fpga.triggers import DEFAULT_THRESHOLD
from oacfl_radio.phy import ofdm, sounding, spread
from oacfl_radio.protocol import burst, commands, links, slips, timing
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.commands import Aggregation, checked_nodes
from oacfl_radio.protocol.controller import Controller
from oacfl_radio.protocol.corrections import Corrector
from oacfl_radio.protocol.downlink import Downlink
from oacfl_radio.protocol.pace import Pace
from oacfl_radio.protocol.records import (
    DEAD_BAND_DB,
    MAX_CFO_HZ,
    TARGET_LEVEL,
    Airtime,
    Link,
    Recording,
    Segment,
)
from oacfl_radio.times import TURNAROUND_S, Times

# For each attempt to synchronise, how much more time a node gets that has not been heard.
_SYNC_SLOWDOWNS = (1, 1, 2, 2, 2)
# The soundings that narrow down how much more, and the margin on the least that has sufficed.
_PROBES, _PROBE_MARGIN = 3, 1.15
# An older measurement says too little about a node's frequency.
_FRESH_S = 2.0
_PATTERN_OFDM_SYMBOLS = 12
# Below this the fusion node would take the edge of its own reply for a pilot.
_MIN_PILOT_THRESHOLD = 0.13


def headroom_db(nodes: int) -> int:
    """Return the cut in RX gain that lets `nodes` nodes send full scale in phase without clipping.

    Turning the nodes down instead would cost as much in signal-to-noise ratio.

    >>> headroom_db(1), headroom_db(10), headroom_db(32)
    (0, 11, 21)
    """
    peak = nodes * TARGET_LEVEL / timing.TRIGGER_AMPLITUDE * ofdm.amplitude(DEAD_BAND_DB + 0.5)
    return max(0, math.ceil(20 * math.log10(peak)))


class FusionController(Controller[Pluto]):
    """Owns the fusion node's radio. One thread at a time may give commands.

    `turnaround_s` is the time that the nodes' hosts are given after each transmission; `times` has
    the others. They get more if they prove to need it. `key` seals the commands. Setting
    `calibration`, `power_control` or `pilots` to False takes that part out of the protocol, to show
    what it does. Methods raise RadioError if this radio fails, and reconnect when next called.
    """

    # The first train measures the frequencies better than a sounding can, for the longer ones.
    first_train = 2
    # A node that has missed a trigger is a burst behind for the rest of the train.
    patience = 2

    def __init__(
        self,
        settings: RadioSettings,
        *,
        turnaround_s: float = TURNAROUND_S,
        calibration: bool = True,
        power_control: bool = True,
        pilots: bool = True,
        key: bytes | None = None,
        times: Times | None = None,
    ) -> None:
        super().__init__(Pluto(settings), Pace(turnaround_s, times))
        self.calibration = calibration
        self.power_control = power_control
        self.pilots = pilots
        self._downlink = Downlink(self._radio, self.pace, key)
        self._corrector = Corrector()
        self._round_trip: int | None = None
        self._dc_offset = 0.0
        self._bursts = 0

    @property
    def sent(self) -> Recording | None:
        return self._downlink.sent

    @property
    def airtime(self) -> Airtime:
        return self._downlink.airtime

    def is_fresh(self, link: Link) -> bool:
        return link.in_sync and link.age_s < _FRESH_S

    def calibrate(self, nodes: Iterable[int]) -> None:
        """Have the nodes correct their frequency and their RX gain."""
        nodes = checked_nodes(nodes)
        if self.calibration:
            with self.operation():
                self._downlink.command(commands.Calibration(nodes))

    def sound(self, nodes: Iterable[int]) -> tuple[Link, ...]:
        """Measure each node's uplink."""
        nodes, found = checked_nodes(nodes), []
        groups = math.ceil(len(nodes) / timing.SOUNDING_SLOTS)
        with self.operation():
            for group in np.array_split(nodes, groups):
                found += self._sound(tuple(group.tolist()))
        return tuple(found)

    def feedback(
        self, measured: Iterable[Link] | Burst | Sequence[Burst], *, dead_band: bool = True
    ) -> tuple[int, ...]:
        """Correct the level, frequency and shape of the nodes that need it, and return those.

        Errors within their dead bands cause no command, and after a sounding are left alone. A
        burst or a train measures so precisely that, once a command must go out, every node heard
        shares it. Without `dead_band` every level is brought to the nearest step.
        """
        items = [measured] if isinstance(measured, Burst) else list(measured)
        train = [item.links for item in items if isinstance(item, Burst)]
        found = links.summarise(train) or [item for item in items if isinstance(item, Link)]
        allowed = (
            replace(
                link,
                level_error_db=link.level_error_db * self.power_control,
                cfo_hz=link.cfo_hz * self.calibration,
            )
            for link in found
        )
        wanted = self._corrector.corrections(allowed, from_bursts=bool(train), dead_band=dead_band)
        nodes = tuple(sorted(wanted))
        with self.operation():
            for start in range(0, len(nodes), commands.MAX_CORRECTIONS):
                group = nodes[start : start + commands.MAX_CORRECTIONS]
                self._downlink.command(
                    commands.Feedback(group, tuple(map(wanted.__getitem__, group)))
                )
        return nodes

    def synchronise(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """Calibrate, sound and correct until the nodes are in sync. Returns those that are.

        Nodes that are not heard get more time, and if that brings one back, the pace stays slower.
        """
        nodes, pace = checked_nodes(nodes), self.pace
        with self.operation():
            first, before = pace.slowdowns, None
            while pace.slowdowns != before:
                before = pace.slowdowns
                self._synchronise(nodes)
            if pace.slowdowns != first:
                self._find_turnaround(nodes, first.commands)
        known = self.links
        return tuple(node for node in nodes if known[node].in_sync)

    def _synchronise(self, nodes: tuple[int, ...]) -> None:
        waiting, unsteady, needed = nodes, list(nodes), self.pace.slowdowns
        missing: set[int] = set()
        try:
            for slowdown in _SYNC_SLOWDOWNS:
                if missing:
                    self.pace.slowdowns = self.pace.slowdowns.times(slowdown, slowdown)
                if unsteady:
                    self.calibrate(unsteady)
                measured = self.sound(waiting)
                if any(link.heard and link.node in missing for link in measured):
                    needed = self.pace.slowdowns
                self.feedback(measured, dead_band=False)
                missing = {link.node for link in measured if not link.heard}
                unsteady = [link.node for link in measured if _needs_calibration(link)]
                # A large correction is measured again, because it may not have been exact.
                waiting = tuple(link.node for link in measured if not _settled(link))
                if not waiting:
                    break
        finally:
            self.pace.slowdowns = needed

    def _find_turnaround(self, nodes: tuple[int, ...], least: float) -> None:
        """Find the least time in which the nodes answer a sounding, which needs no retuning.

        Hosts that are slow at that are likely to be as slow with their bursts.
        """
        pace, known = self.pace, self.links
        heard, ample = [node for node in nodes if known[node].heard], pace.slowdowns
        recovery_s, enough, tried = 2 * pace.turnaround_s, ample.commands, least
        try:
            for _ in range(_PROBES if heard else 0):
                pace.slowdowns = ample._replace(commands=tried)
                if not all(link.heard for link in self.sound(heard)):
                    least = tried
                    self.sleep_until(self.now() + recovery_s)
                elif (enough := tried) == least:
                    return
                tried = math.sqrt(least * enough)
            enough = min(enough * _PROBE_MARGIN, ample.commands)
        finally:
            pace.slowdowns = ample._replace(commands=enough, bursts=max(ample.bursts, enough))
        if heard:
            self._synchronise(tuple(heard))

    def capacity(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        """Return the most parameters in a burst of `nodes` nodes with `blocks` precoders."""
        commands.check_node_count(nodes)
        values = timing.oac_capacity(nodes, triangles=False) * len(spread.subcarriers(blocks))
        return int(values // constellation.uses)

    def train(
        self, command: Aggregation, constellation: Constellation, stop: int | None = None
    ) -> Generator[Burst, None, None]:
        """Announce a train, and yield each burst, up to parameter `stop`, while later ones arrive.

        The command's delay, number and period are filled in here. Closing the generator ends it.
        """
        constellation.check(len(command.nodes))
        rate, dimensions = self.settings.sample_rate_hz, constellation.uses
        with self.operation():
            if self._round_trip is None:
                self.sound(command.nodes)
            round_trip, number = self._round_trip or 0, (self._bursts + 1) % 256
            self._bursts += len(command.pieces)
            command = replace(command, delay=round_trip // 2, number=number, pilots=self.pilots)
            headroom = headroom_db(len(command.nodes))
            self._radio.rx_gain_db = self.settings.rx_gain_db - headroom
            self._radio.set_threshold(1, _pilot_threshold(self._dc_offset, headroom))
            layout = timing.BurstLayout(command, dimensions)
            segments, start = layout.received_segments(round_trip), layout.payload_start(round_trip)
            heard: list[tuple[Link, ...]] = []
            try:
                with closing(self._downlink.train(layout)) as captures:
                    for capture, part in zip(captures, command.bursts(), strict=True):
                        self.received = self._downlink.recording(capture, segments)
                        result = burst.receive(
                            capture[start:],
                            timing.BurstLayout(part, dimensions),
                            constellation,
                            headroom_db=headroom,
                            late=self._downlink.dither,
                            rate_hz=rate,
                            count=stop and min(part.count, stop - part.first),
                        )
                        heard.append(result.links)
                        yield result
            finally:
                self._remember(links.summarise(heard))

    def _pattern_size(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        symbols = min(timing.oac_capacity(nodes, triangles=True), _PATTERN_OFDM_SYMBOLS)
        return symbols * len(spread.subcarriers(blocks)) // len(constellation.matrix)

    def _sound(self, nodes: tuple[int, ...]) -> list[Link]:
        self._radio.rx_gain_db = self.settings.rx_gain_db
        self._downlink.command(commands.Sounding(nodes))
        program = timing.sounding_fusion_program(len(nodes))
        trigger = Segment("trigger", 0, TRIGGER_LENGTH)
        capture = self._downlink.transmit(
            program, timing.triggered(np.zeros(0, complex)), (trigger,)
        )
        self._dc_offset = float(abs(capture.mean()))
        # The latency belongs to the hardware: once it is known, the nodes are steered to it.
        rate, late = self.settings.sample_rate_hz, self._downlink.dither
        for known in (self._round_trip, None):
            delay = links.find_round_trip(capture, len(nodes)) if known is None else known
            measured = links.measure_sounding(capture, nodes, delay + late, rate)
            if any(link.heard for link in measured):
                self._round_trip = delay
                break
        starts = range(delay, len(capture), sounding.LONG)
        segments = (
            Segment("sounding", start, start + sounding.LONG, node)
            for start, node in zip(starts, nodes, strict=False)
        )
        self.received = self._downlink.recording(capture, tuple(segments))
        self._remember(measured)
        return measured


def _pilot_threshold(dc_offset: float, headroom_db: float) -> float:
    """A DC offset adds to the power by which the detector divides, and the pilots are weak."""
    pilot = TARGET_LEVEL * ofdm.amplitude(-headroom_db)
    share = pilot**2 / (pilot**2 + dc_offset**2)
    return max(round(DEFAULT_THRESHOLD * share, 2), _MIN_PILOT_THRESHOLD)


def _needs_calibration(link: Link) -> bool:
    """A node that is far too loud is also close enough for the command to have clipped its ADC."""
    return not link.heard or abs(link.cfo_hz) >= MAX_CFO_HZ or link.level_error_db > 10


def _settled(link: Link) -> bool:
    return link.in_sync and abs(link.shape.delay) < 2 * slips.TOLERANCE
