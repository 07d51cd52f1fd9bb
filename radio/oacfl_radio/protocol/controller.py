"""What the fusion node is under either firmware: its pace, its links, and what a job needs."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.device import RadioError
from oacfl_radio.device.radio import Radio
from oacfl_radio.device.settings import FUSION_RX_GAIN_RANGE_DB
from oacfl_radio.phy import spread
from oacfl_radio.protocol import commands
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.commands import Aggregation, checked_nodes
from oacfl_radio.protocol.pace import Pace
from oacfl_radio.protocol.records import Airtime, Link, Recording

R = TypeVar("R", bound=Radio[Any], covariant=True)

#: The most parameters that a command can address.
MAX_PARAMETERS = 2**32 - 1


class Controller(ABC, Generic[R]):
    """Owns the fusion node's radio. One thread at a time may give commands.

    Methods raise RadioError if this radio fails, and reconnect when next called.
    """

    #: The most bursts in a train that follows a synchronisation.
    first_train: int
    #: A train is broken off once a node has been missed in so many bursts in a row.
    patience: int

    def __init__(self, radio: R, pace: Pace) -> None:
        self.settings, self.pace = radio.settings, pace
        gain_db = self.settings.rx_gain_db
        real_number("the fusion node's rx_gain_db", gain_db, *FUSION_RX_GAIN_RANGE_DB)
        #: This radio's last capture of a sounding or a burst.
        self.received: Recording | None = None
        self._radio = radio
        # Each node's last measurement, with its time. The dictionary is replaced, never changed.
        self._links: dict[int, tuple[Link, float]] = {}
        self._operations = 0
        self._job: int | None = None

    @property
    def turnaround_s(self) -> float:
        return self.pace.base_s

    @turnaround_s.setter
    def turnaround_s(self, seconds: float) -> None:
        self.pace.base_s = seconds

    @property
    def links(self) -> dict[int, Link]:
        """The last measurement of each node, and its age."""
        now = self._radio.last_time()
        known = self._links.items()
        return {node: replace(link, age_s=now - then) for node, (link, then) in known}

    @property
    def emulated(self) -> bool:
        """Whether `now` is an emulator's time."""
        return self._radio.emulated

    @property
    def sent(self) -> Recording | None:
        """What this radio last sent, if it ever sends."""
        return None

    @property
    @abstractmethod
    def airtime(self) -> Airtime:
        """Everything that has been on the air."""

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self) -> None:
        """Connect now instead of at the first command."""
        self._radio.open()

    def close(self) -> None:
        """Leave the radio as it was found, and let go of it."""
        self._radio.close()

    def core_version(self) -> tuple[int, int]:
        """Ask the radio for its FPGA core's or stock firmware's version, to see that it answers."""
        self.now()
        return self._radio.firmware_version

    def now(self) -> float:
        """Return the host's time in seconds. With an emulated radio it is the emulator's."""
        return self._radio.now()

    def sleep_until(self, moment: float) -> None:
        self._radio.sleep_until(moment)

    @contextmanager
    def operation(self) -> Iterator[None]:
        """Mark commands that follow each other at once. Between operations an emulator rests."""
        self._operations += 1
        try:
            if self._operations == 1:
                with suppress(RadioError):  # the first command will find that out, or reconnect
                    self._radio.attend(True)
            yield
        finally:
            self._operations -= 1
            if not self._operations:
                with suppress(RadioError):
                    self._radio.attend(False)

    def begin_job(self, tag: int) -> None:
        """Before every job but the first comes a round of training, unless it is the same job."""
        if self._job not in (None, tag):
            self._radio.next_round()
        self._job = tag

    def use_network(self, calls: int, size: int) -> None:
        """Say that a job's data crosses the network, so that an emulator counts the time."""
        self._radio.use_network(calls, size)

    @abstractmethod
    def is_fresh(self, link: Link) -> bool:
        """Whether a job may start on this measurement, without synchronising its node."""

    @abstractmethod
    def calibrate(self, nodes: Iterable[int]) -> None:
        """Have the nodes correct their frequency."""

    @abstractmethod
    def sound(self, nodes: Iterable[int]) -> tuple[Link, ...]:
        """Measure each node's uplink."""

    @abstractmethod
    def feedback(
        self, measured: Iterable[Link] | Burst | Sequence[Burst], *, dead_band: bool = True
    ) -> tuple[int, ...]:
        """Correct the nodes that need it, and return those."""

    @abstractmethod
    def synchronise(self, nodes: Iterable[int]) -> tuple[int, ...]:
        """Calibrate, sound and correct until the nodes are in sync. Returns those that are."""

    @abstractmethod
    def capacity(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        """Return the most parameters in a burst of `nodes` nodes with `blocks` precoders."""

    @abstractmethod
    def train(
        self, command: Aggregation, constellation: Constellation, stop: int | None = None
    ) -> Generator[Burst, None, None]:
        """Have a train sent, and yield at least one burst. Closing the generator ends it."""

    def aggregate(
        self,
        nodes: Iterable[int],
        job_id: str,
        parameters: int,
        constellation: Constellation,
        *,
        first: int = 0,
        count: int | None = None,
        blocks: int = spread.MAX_BLOCKS,
    ) -> Burst:
        """Aggregate `count` parameters, by default as many as fit, of a job that the nodes hold."""
        nodes = checked_nodes(nodes)
        whole_number("parameters", parameters, 1, MAX_PARAMETERS)
        whole_number("first", first, 0, parameters - 1)
        room = min(self.capacity(len(nodes), constellation, blocks), parameters - first)
        count = room if count is None else count
        whole_number("count", count, 1, room)
        tag = commands.job_tag(job_id, parameters, constellation)
        return self._aggregate(Aggregation(nodes, tag, first, count, blocks, 0, 0), constellation)

    def aggregate_pattern(
        self, nodes: Iterable[int], *, seed: int, levels: int = 8, digits: int = 1, blocks: int = 1
    ) -> tuple[Burst, NDArray[np.int64]]:
        """Aggregate symbols that the nodes derive from `seed`, and return them too, as (K, M).

        With the oacfl core, the burst carries the triangle test waveform, and is short enough, if
        it can be, for the pilot exchange to show in `received`.
        """
        nodes = checked_nodes(nodes)
        whole_number("seed", seed, 0, 2**64 - 1)
        constellation = Constellation(levels=levels, digits=digits)
        count = self._pattern_size(len(nodes), constellation, blocks)
        command = Aggregation(nodes, seed, 0, count, blocks, 0, 0, True, True, levels, digits)
        sent = np.array([commands.pattern(seed, node, count, levels) for node in nodes])
        return self._aggregate(command, constellation), sent

    @abstractmethod
    def _pattern_size(self, nodes: int, constellation: Constellation, blocks: int) -> int:
        """Return the parameters in a test pattern."""

    def _aggregate(self, command: Aggregation, constellation: Constellation) -> Burst:
        before = self.airtime
        (result,) = self.train(command, constellation)
        return replace(result, airtime=self.airtime - before)

    def _remember(self, measured: Iterable[Link]) -> None:
        now = self._radio.last_time()
        self._links = self._links | {link.node: (link, now) for link in measured}


AnyController = Controller[Radio[Any]]
