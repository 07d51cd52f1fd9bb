"""A node's service: it takes symbols from the Flower client, and sends them when it is asked."""

import threading

import oacfl
from oacfl_radio.device import RadioError
from oacfl_radio.protocol.hosts import make_agent
from oacfl_radio.protocol.stock import Reply, StockAgent
from oacfl_radio.service.errors import ServiceError
from oacfl_radio.service.network import ORDER, Delivery
from oacfl_radio.service.node_client import LOAD, STATUS, JobName, Load, NodeState, check_length
from oacfl_radio.service.rpc import MAX_SYMBOLS, Empty
from oacfl_radio.service.server import Service
from oacfl_radio.service.testbed import Host


class NodeService(Service):
    """Owns the radio of one of a testbed's nodes. A context manager, or `start` and `stop`."""

    def __init__(self, host: Host) -> None:
        if host.number is None:
            raise ValueError(f"{host.name} is the fusion node, which needs a FusionService")
        super().__init__(
            host,
            {STATUS: lambda _: self._status(), LOAD: self._load, ORDER: self._obey},
            calls=8,
            request_bytes=MAX_SYMBOLS + (1 << 16),
        )
        self._agent = make_agent(host.number, host.radio, host.read_command_key())
        self._jobs: set[JobName] = set()
        self._loading = threading.Lock()

    def _status(self) -> NodeState:
        status, running = self._agent.status, self._agent.running
        return NodeState(
            name=self.host.name,
            number=status.node,
            version=oacfl.__version__,
            radio=self.host.radio.uri,
            frequency_hz=self.host.radio.frequency_hz,
            connected=running and status.connected,
            error=status.error if running else self._radio_error or status.error,
            core_version=status.core_version,
            tx_gain_db=status.tx_gain_db,
            rx_gain_db=status.rx_gain_db,
            correction_hz=status.correction_hz,
            commands=status.commands,
            jobs=status.jobs,
            firmware=self.host.radio.firmware,
        )

    def _obey(self, request: Delivery) -> Reply:
        if not isinstance(self._agent, StockAgent) or request.number != self._agent.node:
            raise ValueError(
                f"it is node {self._agent.node} with the firmware {self.host.radio.firmware}, and "
                f"was given an order for the stock node {request.number}; use the same testbed "
                "file on every host"
            )
        return self._agent.obey(request.order)

    def _load(self, request: Load) -> Empty:
        state = self._status()
        if request.number != state.number:
            raise ValueError(
                f"it is node {state.number} and was given the symbols of node {request.number}; "
                "use the same testbed file on every host"
            )
        check_length(request.symbols.size)
        if not state.connected:
            raise ServiceError(state.error or "its radio is not connected")
        job = request.job
        with self._loading:
            self._agent.load(
                str(job),
                request.symbols,
                request.constellation,
                ticket=request.ticket,
                power_db=request.power_db,
                loud_symbols=request.loud_symbols,
            )
            # A run never returns to an earlier transmission, so nobody should be able to hear it.
            for earlier in self._jobs:
                if earlier.run == job.run and earlier < job:
                    self._agent.discard(str(earlier))
            held = self._agent.status.jobs
            self._jobs = {name for name in (*self._jobs, job) if str(name) in held}
        return Empty()

    def _tend(self) -> None:
        # A running agent reconnects by itself.
        if self._agent.running:
            return
        self._agent.stop()
        try:
            self._agent.start()
            self._report("")
        except RadioError as error:
            self._report(str(error))

    def _healthy(self) -> bool:
        return self._status().connected

    def _release(self) -> None:
        self._agent.stop()
