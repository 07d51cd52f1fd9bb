"""The grid of frames that the fusion node and the nodes share: how it is found, and kept."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from oacfl_radio.device import StockPluto
from oacfl_radio.device.tdd import TX_DEPTH
from oacfl_radio.phy import beacon, ofdm, tones
from oacfl_radio.phy.beacon import Beacon
from oacfl_radio.phy.ofdm import SYMBOL
from oacfl_radio.phy.precoder import Shape
from oacfl_radio.protocol.commands import Correction
from oacfl_radio.protocol.pace import Pace
from oacfl_radio.protocol.records import TARGET_LEVEL, Airtime
from oacfl_radio.protocol.stock.orders import (
    GUARD,
    MAX_FRAME,
    MAX_LEAD,
    RETUNE_ABOVE,
    Beacons,
    Network,
    Order,
    Reply,
)
from oacfl_radio.protocol.stock.reception import MARGIN

# A frame is so much longer than the slowest host took to rehearse one.
_SPARE = 1.15
# A new frame length costs every node its place, so frames shrink only to below this share.
_WORTH_SHRINKING = 0.85
# A host's clock and a radio's may differ by 100 ppm, which is 3 ms after this time.
_RETIME_S = 30.0
# How long a node may take over an order, a retuning included, and how often it is asked.
_PATIENCE_S, _POLL_S = 8.0, 0.02
# The searches for beacons in one alignment, and those in a row after which a node is given up.
_SEARCHES, _MISSES = 12, 4
# Radios on one desk drive the ADC into clipping, until a beacon has shown by how much.
_CUT_DB = 20
# A lead must leave room for the sample clocks to drift.
_LEAD_ROOM = 1000


class Grid:
    """Gives the nodes their orders, and knows which of their frames is which of the fusion node's.

    Attributes:
        offsets: For each aligned node, its number of a frame less the fusion node's.
        corrections: What goes out with each node's next order.
        airtime: That of the beacons.
    """

    def __init__(self, radio: StockPluto, pace: Pace, network: Network) -> None:
        self._radio, self._pace, self._network = radio, pace, network
        self._rate = radio.settings.sample_rate_hz
        self.offsets: dict[int, int] = {}
        self.corrections: dict[int, Correction] = {}
        self.airtime = Airtime()
        self._rehearsals: dict[int, float] = {}
        self._serial = 0
        # When each host last set its count of frames by its radio. None is the fusion node.
        self._timed: dict[int | None, float] = {}
        # What the last orders took to deliver, per node.
        self._delivery_s = 0.0

    def serials(self, count: int) -> int:
        """Return the first of so many new serial numbers."""
        first, self._serial = self._serial, (self._serial + count) % tones.SERIALS
        return first

    def first_frame(self, nodes: int, interrupts: bool) -> int:
        """The first frame that so many nodes can reach on an order that is given now.

        A node that is still sending takes up to a frame to notice the order.
        """
        frame_s = self._radio.frame_s
        wait_s = nodes * self._delivery_s + max(self._pace.turnaround_s, 1.25 * frame_s)
        return self._radio.frame_at(self._radio.now() + wait_s) + 1 + interrupts

    def await_clear_phase(self) -> None:
        """Close to the start of a frame, the host could not tell which one it captures first."""
        radio = self._radio
        frame = radio.frame_at(radio.now() + radio.frame_s / 3)
        radio.sleep_until(max(radio.start_of(frame) + GUARD * radio.frame_s, radio.now()))

    def tell(self, orders: Mapping[int, Order | None]) -> Mapping[int, Reply]:
        """Deliver orders, with the corrections. A node that does not answer is off the grid."""
        if not orders:
            return {}
        orders = {
            node: order and replace(order, correction=self.corrections.pop(node, None))
            for node, order in orders.items()
        }
        before = self._radio.now()
        self._radio.use_network(len(orders), 0)
        replies = self._network(orders)
        if len(replies) == len(orders):
            self._delivery_s = (self._radio.now() - before) / len(orders)
        for node in replies:
            if (order := orders[node]) and (order.beacons or order.train or order.retime):
                self._timed[node] = before
        for node in orders.keys() - replies.keys():
            self.offsets.pop(node, None)
            self._rehearsals.pop(node, None)
        return replies

    def keep(self, nodes: tuple[int, ...]) -> None:
        """Follow the pace and the hosts' clocks, and align those of `nodes` that are not."""
        radio = self._radio
        new = [node for node in nodes if node not in self._rehearsals]
        for node, reply in self._complete(dict.fromkeys(new, Order(rehearse=True))).items():
            self._rehearsals[node] = reply.frame_s
        wanted = self._frame_samples()
        if not _WORTH_SHRINKING * radio.frame_samples < wanted <= radio.frame_samples:
            radio.restart(wanted)
            self.offsets, self._timed = {}, {None: radio.now()}
        now = radio.now()
        stale = {host for host, then in self._timed.items() if not 0 <= now - then < _RETIME_S}
        self._complete({node: Order(retime=True) for node in self.offsets if node in stale})
        if None in stale:
            radio.retime()
            self._timed[None] = now
        lost = [node for node in nodes if node in self._rehearsals and node not in self.offsets]
        for start in range(0, len(lost), beacon.SLOTS):
            self._align(lost[start : start + beacon.SLOTS])

    def _frame_samples(self) -> int:
        assumed_s = self._pace.upload_s(tones.FRAME_SYMBOLS * SYMBOL + MAX_LEAD // 2)
        rehearsed_s = max(self._rehearsals.values(), default=0) * self._pace.slowdowns.bursts
        samples = round(max(assumed_s, _SPARE * rehearsed_s) * self._rate)
        # The longest block ends well before the next frame, and beacons leave a frame mostly quiet.
        return min(max(samples, 3 * TX_DEPTH // 2), MAX_FRAME)

    def _complete(self, orders: Mapping[int, Order]) -> dict[int, Reply]:
        """Give orders, and return the replies of the nodes that get ready in time."""
        radio, ready = self._radio, dict[int, Reply]()
        deadline, replies = radio.now() + _PATIENCE_S, self.tell(orders)
        while replies and (now := radio.now()) < deadline:
            radio.sleep_until(now + _POLL_S)
            replies = self.tell(dict.fromkeys(replies))
            ready |= {node: reply for node, reply in replies.items() if reply.ready}
            replies = {node: reply for node, reply in replies.items() if not reply.ready}
        return ready

    def _align(self, nodes: list[int]) -> None:
        """Each search corrects a node's frequency, or else moves its frames, or is its last."""
        radio, length = self._radio, self._radio.frame_samples
        moves: dict[int, int | None] = dict.fromkeys(nodes)
        misses, done, cut_db = dict.fromkeys(nodes, 0), list[int](), 0
        for _ in range(_SEARCHES):
            serial = self.serials(1)
            orders = {
                node: Order(beacons=Beacons(length, nodes.index(node), serial, move))
                for node, move in moves.items()
            }
            self.tell(dict.fromkeys(done, Order()))
            began, sending = radio.now(), self._complete(orders)
            frame, found, clipped = self._search(sending, serial, cut_db)
            cut_db = min(cut_db + _CUT_DB, radio.settings.rx_gain_db) if clipped else 0
            sent = len(sending) * round((radio.now() - began) / radio.frame_s)
            self.airtime += Airtime(sent * beacon.LENGTH / self._rate, 1)
            moves, done = {}, [node for node in orders if node not in sending]
            for node in sending:
                misses[node] = 0 if node in found else misses[node] + (not clipped)
                if node in found:
                    moves |= self._place(found[node], nodes.index(node), frame)
                elif misses[node] < _MISSES:
                    # Its beacon may have met another. After twice, it moves to anywhere.
                    share = (serial + node) * math.sqrt(2) % 1 if misses[node] > 1 else 0
                    moves[node] = round(length * share)
                done += [node] * (node not in moves)
            if not moves:
                break
        self.tell(dict.fromkeys([*done, *moves], Order()))

    def _search(
        self, nodes: Iterable[int], serial: int, cut_db: int
    ) -> tuple[int, dict[int, Beacon], bool]:
        """Capture a whole frame with the RX gain lowered by `cut_db`.

        Returns its number, the nodes' beacons in it, and whether the ADC clipped.
        """
        radio = self._radio
        if not (nodes := set(nodes)):
            return 0, {}, False
        radio.rx_gain_db = radio.settings.rx_gain_db - cut_db
        self.await_clear_phase()
        with radio.capturing(radio.frame_samples + beacon.PITCH, 1) as captures:
            frame, capture = next(captures)
        found = {
            one.node: replace(one, level=one.level * ofdm.amplitude(cut_db))
            for one in beacon.search(capture)
            if one.node in nodes and one.serial == serial
        }
        clipped = int(np.count_nonzero(np.abs(capture.real) > 0.99))
        return frame, found, clipped > beacon.LENGTH / 100

    def _place(self, heard: Beacon, slot: int, frame: int) -> dict[int, int | None]:
        """Correct a node by its beacon. Returns its next move, or nothing once it is aligned."""
        length, node = self._radio.frame_samples, heard.node
        offset_hz = heard.rotation * self._rate
        level_db = 20 * math.log10(heard.level / TARGET_LEVEL)
        self.corrections[node] = correction = Correction(level_db, offset_hz)
        if abs(offset_hz) > RETUNE_ABOVE * self._radio.settings.frequency_hz:
            return {node: None}
        # The node's frame starts `lead` samples before its samples are due, `ahead` frames on.
        lead = MARGIN - (heard.arrival - slot * beacon.PITCH)
        ahead = round((MAX_LEAD / 2 - lead) / length)
        lead += ahead * length
        if not _LEAD_ROOM <= lead <= MAX_LEAD - _LEAD_ROOM:
            return {node: round(lead - MAX_LEAD / 2)}
        self.corrections[node] = replace(correction, shape=Shape(-lead))
        self.offsets[node] = heard.frame - (frame + ahead)
        return {}
