"""What a node is under either firmware: its jobs, its corrections and its thread."""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.device import RadioError
from oacfl_radio.device.radio import Radio
from oacfl_radio.device.settings import TX_GAIN_RANGE_DB
from oacfl_radio.phy.precoder import Shape
from oacfl_radio.protocol import commands
from oacfl_radio.protocol.commands import Aggregation

logger = logging.getLogger(__name__)

R = TypeVar("R", bound=Radio[Any], covariant=True)

#: A node keeps the jobs it was given last, and forgets older ones.
MAX_JOBS = 4

_RECONNECT_S = 0.2


@dataclass(frozen=True)
class NodeStatus:
    """What a node knows about itself."""

    node: int
    connected: bool
    #: Why the radio was last lost or a command refused; empty once that is over.
    error: str
    tx_gain_db: float
    rx_gain_db: int
    #: The whole frequency correction in force.
    correction_hz: float
    #: The commands obeyed since the start.
    commands: int
    jobs: tuple[str, ...]
    #: The version of the FPGA core, or of stock firmware, while the radio is connected.
    core_version: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class HeldJob:
    name: str
    symbols: NDArray[np.unsignedinteger[Any]]
    constellation: Constellation
    ticket: int = 0
    power_db: float = 0.0
    loud_symbols: int = 0


class Agent(ABC, Generic[R]):
    """Owns the radio of node number `node`, and serves the fusion node from a thread."""

    def __init__(self, node: int, radio: R) -> None:
        (self.node,) = commands.checked_nodes([node])
        self._radio = radio
        self._rate = radio.settings.sample_rate_hz
        self._precoder = Shape()
        self._tuned_hz = 0.0
        self._fine_hz = 0.0
        self._jobs: dict[int, HeldJob] = {}
        self._jobs_lock = threading.Lock()
        self._obeyed = 0
        self._error = ""
        self._core_version: tuple[int, int] | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        if self._thread is not None:
            raise RuntimeError(f"node {self.node} is already running")
        self._radio.open()
        self._core_version, self._error = self._radio.firmware_version, ""
        self._begin()
        self._stopping.clear()
        name = f"oacfl-node-{self.node}"
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop serving, and leave the radio as it was found."""
        self._stopping.set()
        self._wake()
        if self._thread is not None:
            self._thread.join()
        self._thread = None

    def load(
        self,
        job_id: str,
        symbols: ArrayLike,
        constellation: Constellation,
        *,
        ticket: int = 0,
        power_db: float = 0.0,
        loud_symbols: int | None = None,
    ) -> None:
        """Hold a job's (M,) symbol indices until the fusion node asks for them by `job_id`.

        A command must name the `ticket`, so a new one shuts out every recorded command. To play an
        attacker, `power_db` sends the first `loud_symbols`, or all, that much above the soundings.
        """
        whole_number("ticket", ticket, 0, commands.MAX_TICKET)
        real_number("power_db", power_db, -100, 100)
        indices, levels = np.asarray(symbols), constellation.levels
        if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
            raise ValueError(
                f"symbols must be a flat, non-empty array of integers; got {indices.dtype} "
                f"with shape {indices.shape}"
            )
        if indices.min() < 0 or indices.max() >= levels:
            raise ValueError(
                f"symbols must be from 0 to {levels - 1}; got {indices.min()} to {indices.max()}"
            )
        tag = commands.job_tag(job_id, len(indices), constellation)
        loud = (
            len(indices) if loud_symbols is None else whole_number("loud_symbols", loud_symbols, 0)
        )
        indices = indices.astype(np.min_scalar_type(levels - 1))
        job = HeldJob(job_id, indices, constellation, ticket, power_db, loud)
        with self._jobs_lock:
            kept = [item for item in self._jobs.items() if item[1].name != job_id]
            self._jobs = dict([*kept, (tag, job)][-MAX_JOBS:])

    def discard(self, job_id: str) -> None:
        """Forget a job, if it is held."""
        with self._jobs_lock:
            self._jobs = {tag: job for tag, job in self._jobs.items() if job.name != job_id}

    @property
    def running(self) -> bool:
        """Whether the agent has been started, and neither `stop` nor a defect has ended it."""
        return self._thread is not None and self._thread.is_alive()

    @property
    def status(self) -> NodeStatus:
        return NodeStatus(
            node=self.node,
            connected=self._radio.connected,
            error=self._error,
            tx_gain_db=self._radio.tx_gain_db,
            rx_gain_db=self._radio.rx_gain_db,
            correction_hz=self._tuned_hz + self._fine_hz,
            commands=self._obeyed,
            jobs=tuple(job.name for job in self._jobs.values()),
            core_version=self._core_version if self._radio.connected else None,
        )

    @abstractmethod
    def _work(self) -> None:
        """Wait for one command, or for a while, and obey it."""

    @abstractmethod
    def _wake(self) -> None:
        """Make `_work` return. It is called from another thread."""

    def _begin(self) -> None:
        """Get ready for the first command, before the thread starts."""

    def _serve(self) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    self._work()
                except RadioError as error:
                    self._report(str(error))
                    self._stopping.wait(_RECONNECT_S)
                except ValueError as error:
                    self._report(f"refused a command: {error}")
        except BaseException as error:
            self._error = f"stopped by {error!r}"
            raise
        finally:
            self._radio.close()
            self._radio.attend(False)

    def _check_radio(self) -> None:
        """Raise RadioError unless the radio answers, and connect again if it was lost."""
        reconnects = not self._radio.connected
        self._core_version = self._radio.firmware_version
        if reconnects:
            logger.info("node %d: the radio is back", self.node)
            self._error = ""

    def _report(self, message: str) -> None:
        if message != self._error:
            logger.warning("node %d: %s", self.node, message)
        self._error = message

    def _correct(self, correction: commands.Correction) -> None:
        self._precoder = self._precoder.without(correction.shape)
        self._radio.tx_gain_db -= correction.level_db
        self._fine_hz -= correction.cfo_hz

    def _set_offset(self, offset_hz: float, retune_above: float) -> None:
        """Send `offset_hz` above the present carrier from now on.

        Up to `retune_above` parts of the carrier are turned out of the samples, with no retuning.
        """
        tuned = 0.0
        if abs(offset_hz) > retune_above * self._radio.settings.frequency_hz:
            tuned = self._radio.retune(offset_hz)
        self._tuned_hz += tuned
        self._fine_hz = offset_hz - tuned

    def _asked_for(self, command: Aggregation, slot: int) -> HeldJob:
        if command.levels:
            symbols = commands.pattern(command.job, self.node, command.count, command.levels)
            constellation = Constellation(command.levels, command.digits)
            return HeldJob("pattern", symbols.astype(np.uint16), constellation)
        job = self._jobs.get(command.job)
        if job is None:
            raise ValueError("it asks for a job that this node does not hold")
        if job.ticket != (command.tickets[slot] if command.tickets else 0):
            raise ValueError("it lacks the ticket that came with the job's symbols")
        if command.first + max(command.pieces) * command.count >= len(job.symbols):
            raise ValueError("it asks for parameters past the end of the job")
        return job

    @contextmanager
    def _louder(self, job: HeldJob | None) -> Iterator[float]:
        """Raise an attacker's gain, and give the decibels by which to turn its samples down."""
        gain_db, wanted_db = self._radio.tx_gain_db, job.power_db if job else 0.0
        self._radio.tx_gain_db += min(max(wanted_db, 0), TX_GAIN_RANGE_DB[1] - gain_db)
        try:
            yield self._radio.tx_gain_db - gain_db
        finally:
            self._radio.tx_gain_db = gain_db
