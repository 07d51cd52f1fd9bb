"""A whole model over the air: trains of bursts, repeats, recalibration and the loss of nodes."""

import logging
import math
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace

from oacfl.core.checks import whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.device import RadioError
from oacfl_radio.phy import spread
from oacfl_radio.phy.ofdm import SYMBOL
from oacfl_radio.protocol import commands, links
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.commands import MAX_TRAIN, Aggregation, checked_nodes
from oacfl_radio.protocol.controller import MAX_PARAMETERS, AnyController
from oacfl_radio.protocol.pace import Slowdowns
from oacfl_radio.protocol.repeats import Piece

logger = logging.getLogger(__name__)

# Trains in a row that one node has spoilt.
_STRIKES_TO_DROP = 5
# Trains that lost a node, with no longer one in between that kept them all.
_BREAKS_TO_SLOW_DOWN = 2
# Trains in a row with no accepted piece. Twice as many if one node is to blame, which may pass.
_TRAINS_TO_UNSTACK = 2
# Bursts for one piece of the job.
_FAILURES_TO_GIVE_UP = 32
_RADIO_FAILURES = 4
_RECONNECT_S = 0.5
# How far the nodes' phases may drift apart during the sum.
_MAX_DRIFT_RAD = 0.25
_MIN_OFDM_SYMBOLS = 4
_SHORT_TRAIN = 8


class SyncError(RuntimeError):
    """Too few nodes could be brought into sync to finish a job."""


def run_job(
    fusion: AnyController,
    nodes: Iterable[int],
    job_id: str,
    parameters: int,
    constellation: Constellation,
    *,
    min_nodes: int = 1,
    restart: bool = True,
    blocks: int = spread.MAX_BLOCKS,
    window: tuple[int, int] | None = None,
    tickets: Mapping[int, int] | None = None,
    deliver_loud: bool = False,
) -> Generator[Burst, None, None]:
    """Aggregate a job that the nodes hold, and yield each accepted burst in order.

    A node that stays out of sync is dropped. With `restart` the job then begins again, so that the
    last pass comes from one set of nodes, and earlier bursts are to be forgotten. Without it the
    job goes on, and each burst names its own nodes. Raises SyncError if fewer than `min_nodes`
    remain or no burst gets through, and RadioError if the fusion node's radio stays away.

    Args:
        blocks: The most precoders to stack.
        window: The parameters from start up to stop, if not all are wanted.
        tickets: By node, the ticket with which it was given the job.
        deliver_loud: A node that is louder in the sum than in its soundings gives sums that cannot
            occur, and the same in every repeat. Yield those, marked `loud`, for others to judge.
    """
    nodes = checked_nodes(nodes)
    whole_number("parameters", parameters, 1, MAX_PARAMETERS)
    whole_number("min_nodes", min_nodes, 1, len(nodes))
    start, stop = window or (0, parameters)
    whole_number("the window's start", start, 0, parameters - 1)
    whole_number("the window's stop", stop, start + 1, parameters)
    for ticket in (tickets := dict(tickets or {})).values():
        whole_number("a ticket", ticket, 0, commands.MAX_TICKET)
    spread.subcarriers(blocks)
    constellation.check(len(nodes))
    fusion.capacity(len(nodes), constellation, blocks)
    tag = commands.job_tag(job_id, parameters, constellation)
    order = _Order(tag, constellation, start, stop, tickets, min_nodes, restart, deliver_loud)
    return _Job(fusion, order, nodes, blocks, start, fusion.first_train).bursts()


@dataclass(frozen=True)
class _Order:
    tag: int
    constellation: Constellation
    start: int
    stop: int
    tickets: Mapping[int, int]
    min_nodes: int
    restart: bool
    deliver_loud: bool


@dataclass
class _Job:
    """The job is cut into pieces of `count` parameters. Those before `first` have been yielded."""

    fusion: AnyController
    order: _Order
    nodes: tuple[int, ...]
    blocks: int
    first: int
    #: The most bursts in the next train.
    length: int
    count: int = 0
    pieces: dict[int, Piece] = field(default_factory=lambda: defaultdict(Piece))
    #: What the spread of the frequencies allows of each burst.
    ofdm_symbols: int = 10**6
    #: The last train as it was heard, and the trains in a row in which no piece was accepted.
    heard: list[Burst] = field(default_factory=list)
    fruitless: int = 0
    strikes: Counter[int] = field(default_factory=Counter)
    #: After how many bursts each of the last trains lost a node.
    breaks: list[int] = field(default_factory=list)
    #: The bursts that each accepted piece took.
    tries: list[int] = field(default_factory=list)
    #: The pace's slowdowns when all nodes were last heard. A node that is dropped was not slow.
    _slowdowns: Slowdowns = field(default_factory=Slowdowns)

    def bursts(self) -> Generator[Burst, None, None]:
        fusion, radio_failures, started = self.fusion, 0, False
        with fusion.operation():
            while self.first < self.order.stop:
                try:
                    if not started:
                        fusion.begin_job(self.order.tag)
                        counted, since, started = fusion.airtime, fusion.now(), True
                        self._slowdowns = fusion.pace.slowdowns
                        # The clients load their nodes side by side, and the server asks for it.
                        fusion.use_network(2, self.order.stop - self.order.start)
                    self._prepare()
                    with closing(self._train()) as train:
                        for burst in train:
                            fusion.use_network(1, burst.received.nbytes)
                            airtime = fusion.airtime - counted
                            counted, before, since = fusion.airtime, since, fusion.now()
                            self.first += len(burst.received)
                            radio_failures = 0
                            yield replace(burst, airtime=replace(airtime, elapsed_s=since - before))
                except RadioError as error:
                    radio_failures += 1
                    if radio_failures > _RADIO_FAILURES:
                        raise
                    logger.warning("%s; trying again", error)
                    time.sleep(_RECONNECT_S * radio_failures)
                    self.heard, self.length = [], fusion.first_train

    def _train(self) -> Generator[Burst, None, None]:
        """Send one train, and yield the pieces that are accepted and next in order."""
        order, accepted, self.heard = self.order, len(self.tries), []
        command = Aggregation(
            self.nodes,
            order.tag,
            self.first,
            self.count,
            self.blocks,
            delay=0,
            number=0,
            pieces=self._choose(),
            tickets=tuple(order.tickets.get(node, 0) for node in self.nodes),
        )
        with closing(self.fusion.train(command, order.constellation, order.stop)) as train:
            for burst in train:
                self.heard.append(burst)
                if burst.first >= self.first and not (piece := self.pieces[burst.first]).accepted:
                    piece.add(burst, order.constellation, deliver_loud=order.deliver_loud)
                    self.tries += [piece.tries] * bool(piece.accepted)
                # The last piece waits for the end of the train, whose time it accounts for.
                while self.first + self.count < order.stop and (ready := self._pop()):
                    yield ready
                absent = [set(last.absent) for last in self.heard[-self.fusion.patience :]]
                if len(absent) == self.fusion.patience and set.intersection(*absent):
                    break
        self.fruitless = 0 if len(self.tries) > accepted else self.fruitless + 1
        if ready := self._pop():
            yield ready

    def _pop(self) -> Burst | None:
        return self.pieces.pop(self.first).accepted if self.pieces[self.first].accepted else None

    def _choose(self) -> tuple[int, ...]:
        """Return the piece, counted from `first`, that each burst of the next train carries."""
        starts = range(self.first, self.order.stop, self.count)[: commands.MAX_PIECES]
        open_pieces = {
            index: self.pieces[start].tries
            for index, start in enumerate(starts)
            if not self.pieces[start].accepted
        }
        usual = statistics.fmean(self.tries[-MAX_TRAIN:] or [1])

        def plan(new: int, again: int) -> list[int]:
            return [i for i, tries in open_pieces.items() for _ in range(again if tries else new)]

        if self.fruitless:
            return tuple(plan(_SHORT_TRAIN // 2, _SHORT_TRAIN // 2)[:_SHORT_TRAIN])
        # At the end of a job, spare bursts cost less than another train.
        generous = plan(round(usual + 0.3), 2)
        if len(generous) <= self.length:
            return tuple(generous)
        return tuple(plan(max(round(0.8 * usual), 1), 1)[: self.length])

    def _prepare(self) -> None:
        """Do the least that is likely to make the next train good."""
        fusion, heard = self.fusion, self.heard
        if not heard:
            fresh = {link.node for link in fusion.links.values() if fusion.is_fresh(link)}
            self._synchronise([node for node in self.nodes if node not in fresh])
        else:
            self._judge(heard)
            if lost := [node for node in heard[-1].absent if node in self.nodes]:
                self.length = fusion.first_train
                fusion.feedback(heard)
                self._synchronise(lost)
            elif self.fruitless and self.fruitless % 2 == 0:
                self._synchronise(list(self.nodes))
            else:
                if heard[0].coherent:
                    self._follow_drift(heard)
                fusion.feedback(heard)
        if not self.count:
            self._cut()

    def _judge(self, heard: list[Burst]) -> None:
        """Find what keeps failing: the job as a whole, its precoders, the pace or some nodes."""
        worst = max(self.pieces.values(), key=lambda piece: piece.failures, default=Piece())
        if worst.failures >= _FAILURES_TO_GIVE_UP:
            digits = self.order.constellation.digits
            advice = f"; fewer digits than {digits} would tolerate more" if digits > 1 else ""
            raise SyncError(
                f"{_FAILURES_TO_GIVE_UP} bursts in a row failed, the last because "
                f"{worst.fault}{advice}"
            )
        narrower = [burst.fewer_blocks for burst in heard if burst.fewer_blocks]
        always = set.intersection(*(set(burst.suspects) for burst in heard))
        patience = _TRAINS_TO_UNSTACK * (2 if always else 1)
        if self.fruitless >= patience and 2 * len(narrower) >= len(heard):
            self.blocks, self.count = statistics.median_low(narrower), 0
            logger.warning("bursts keep failing; going on with %d precoders", self.blocks)

        culprits, pace = set(heard[-1].absent), self.fusion.pace
        if culprits:
            self.breaks.append(len(heard))
        else:
            self.breaks = [length for length in self.breaks if length > len(heard)]
            pace.note_clean_train()
            self._slowdowns = pace.slowdowns
            if self.fruitless:
                culprits = always
        self.strikes = Counter({node: self.strikes[node] + 1 for node in culprits})
        if hopeless := [node for node in self.nodes if self.strikes[node] >= _STRIKES_TO_DROP]:
            pace.slowdowns, self.breaks = self._slowdowns, []
            self._drop(hopeless)
        elif len(self.breaks) >= _BREAKS_TO_SLOW_DOWN:
            pace.note_broken_train(statistics.fmean(self.breaks))
            self.breaks = []
            logger.info("nodes fall behind; bursts get %.1f times the time", pace.slowdowns.bursts)

    def _follow_drift(self, heard: list[Burst]) -> None:
        """Shorten the trains, and then the bursts, until the frequencies stay close enough."""
        offsets = [link.cfo_hz for link in links.summarise([burst.links for burst in heard])]
        seconds = _MAX_DRIFT_RAD / (2 * math.pi * max(statistics.pstdev(offsets), 1e-3))
        allowed = seconds * self.fusion.settings.sample_rate_hz / SYMBOL
        values = math.ceil(len(heard[0].received) * self.order.constellation.uses)
        margin = allowed / spread.ofdm_symbols(values, heard[0].blocks)
        if margin < 2 / 3 and len(heard) <= _SHORT_TRAIN:
            self.ofdm_symbols, self.count = max(int(allowed), _MIN_OFDM_SYMBOLS), 0
        # The offsets walk at random, so they grow with the root of the time since the feedback.
        fitting = (len(heard) + _SHORT_TRAIN) * margin**2
        self.length = int(min(max(fitting, _SHORT_TRAIN), MAX_TRAIN))

    def _synchronise(self, stale: list[int]) -> None:
        if stale:
            self.fusion.synchronise(stale)
            # A node that is heard but off target is left to the bursts, which measure far better.
            known = self.fusion.links
            self._drop([node for node in stale if not known[node].heard])

    def _drop(self, lost: list[int]) -> None:
        if not lost:
            return
        logger.warning("dropping nodes %s, which stay out of sync", lost)
        self.nodes = tuple(node for node in self.nodes if node not in lost)
        if len(self.nodes) < self.order.min_nodes:
            raise SyncError(
                f"nodes {lost} stay out of sync, which leaves {len(self.nodes)}; "
                f"the job needs {self.order.min_nodes}"
            )
        self.count = 0
        if self.order.restart:
            self.first = self.order.start

    def _cut(self) -> None:
        """Cut what is left into equal pieces, and forget the bursts of any earlier cut."""
        constellation, left = self.order.constellation, self.order.stop - self.first
        most = min(
            max(int(self.ofdm_symbols * self.blocks * spread.BLOCK // constellation.uses), 1),
            self.fusion.capacity(len(self.nodes), constellation, self.blocks),
        )
        self.count = math.ceil(left / math.ceil(left / most))
        self.pieces.clear()
        self.fruitless = 0
