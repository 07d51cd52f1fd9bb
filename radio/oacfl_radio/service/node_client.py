"""A node service's calls and its client. The mod imports this for every message, so it is light."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import InstanceOf

from oacfl.channel.uplink import Transmission
from oacfl.core.constellation import Constellation
from oacfl_radio.service import rpc
from oacfl_radio.service.rpc import Empty, Method
from oacfl_radio.service.testbed import Host

_LOAD_TIMEOUT_S = 60.0


@dataclass(frozen=True)
class NodeState:
    """What a node's service knows about itself. It never reveals symbols."""

    name: str
    number: int
    #: The oacfl version of the service.
    version: str
    radio: str
    frequency_hz: float
    connected: bool
    #: Why the radio is away, or why the last command was refused; otherwise empty.
    error: str
    #: The version of the FPGA core, or of stock firmware, while the radio is connected.
    core_version: tuple[int, int] | None
    tx_gain_db: float
    rx_gain_db: int
    #: The whole frequency correction in force.
    correction_hz: float
    #: The commands obeyed since the service started.
    commands: int
    #: The transmissions whose symbols it holds, oldest first.
    jobs: tuple[str, ...]
    firmware: str = "oacfl"


@dataclass(frozen=True, order=True)
class JobName:
    """Which transmission it is. As text it names a job at the nodes and, hashed, on the air."""

    run: int = 0
    round: int = 0
    attempt: int = 0

    @classmethod
    def of(cls, transmission: Transmission) -> "JobName":
        return cls(transmission.run, transmission.round, transmission.attempt)

    def __str__(self) -> str:
        return f"run {self.run}, round {self.round}, transmission {self.attempt}"


@dataclass(frozen=True, eq=False)
class Load:
    """Symbols for node `number` to hold until the fusion node asks for `job` over the air."""

    number: int
    job: JobName
    symbols: NDArray[Any]
    constellation: InstanceOf[Constellation]
    #: See `NodeAgent.load`.
    ticket: int = 0
    power_db: float = 0.0
    loud_symbols: int | None = None


STATUS = Method(rpc.NODE, "Status", Empty, NodeState)
LOAD = Method(rpc.NODE, "Load", Load, Empty)


def check_length(length: int) -> None:
    if length > rpc.MAX_SYMBOLS:
        raise ValueError(
            f"a transmission over the radio holds at most {rpc.MAX_SYMBOLS:,} symbols, about one "
            f"for each parameter; got {length:,}"
        )


@dataclass(frozen=True)
class NodeClient:
    """Calls one node's service. It holds no connection, and any thread may use it."""

    host: Host

    def status(self, timeout_s: float = rpc.QUERY_TIMEOUT_S) -> NodeState:
        return rpc.call(self.host, STATUS, Empty(), timeout_s)

    def load(
        self,
        job: JobName,
        symbols: NDArray[np.uint8],
        constellation: Constellation,
        *,
        ticket: int = 0,
        power_db: float = 0.0,
        loud_symbols: int | None = None,
    ) -> None:
        """Hand over (M,) symbols. Raises ServiceError if the node's radio is away."""
        check_length(len(symbols))
        if self.host.number is None:
            raise ValueError("the fusion node sends no symbols")
        request = Load(
            self.host.number, job, symbols, constellation, ticket, power_db, loud_symbols
        )
        rpc.call(self.host, LOAD, request, _LOAD_TIMEOUT_S)
