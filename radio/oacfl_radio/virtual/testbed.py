"""A room of emulated Plutos on 127.0.0.1."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Self

import numpy as np

from oacfl.core.checks import real_number, unknown, whole_number
from oacfl_radio.device import RadioSettings
from oacfl_radio.device.settings import Firmware, as_firmware
from oacfl_radio.fpga import Core, Program, Stage
from oacfl_radio.protocol.commands import check_node_count
from oacfl_radio.protocol.hosts import Hosts, run_hosts
from oacfl_radio.virtual.clock import Clock, Wait
from oacfl_radio.virtual.environment import Environment
from oacfl_radio.virtual.faults import FAULTS
from oacfl_radio.virtual.iiod import Server
from oacfl_radio.virtual.medium import Medium

#: The paper's carrier. Nothing is radiated, so it is a safe default here and only here.
FREQUENCY_HZ = 920_000_000
#: The release of ADI's firmware that a stock radio plays.
STOCK_RELEASE = "v0.39"


class VirtualTestbed:
    """One emulated Pluto for the fusion node and one for each of `nodes` nodes.

    Hosts, in this process or others, open the radios by their URIs and see nothing else. Where a
    method takes a `node`, None means the fusion node. The same seed gives the same room.
    `ports` fixes the radios' ports, the fusion node's first; by default they take free ones.

    >>> with VirtualTestbed(nodes=2, seed=0) as testbed, testbed.hosts() as (fusion, _):
    ...     fusion.synchronise([0, 1])
    (0, 1)
    """

    def __init__(
        self,
        nodes: int,
        *,
        seed: int = 0,
        environment: Environment | None = None,
        ports: Sequence[int] | None = None,
        firmware: Firmware = "oacfl",
    ):
        check_node_count(nodes)
        self._ports = [0] * (nodes + 1) if ports is None else list(ports)
        if len(self._ports) != nodes + 1:
            raise ValueError(f"ports must have {nodes + 1} entries; got {len(self._ports)}")
        self.nodes, self.firmware = nodes, as_firmware(firmware)
        self.environment = environment or Environment()
        self._seed = whole_number("seed", seed, 0)
        self._servers: list[Server] = []
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self._servers:
            raise RuntimeError("the virtual testbed is already running")
        _compile()
        shared, *own = np.random.default_rng(self._seed).spawn(self.nodes + 2)
        self._medium = Medium(self.environment, shared, own)
        if self.firmware == "stock":
            for board in self._medium.boards:
                board.power(True, STOCK_RELEASE)
        with ExitStack() as exits:
            self._clock = Clock(self._medium)
            exits.callback(self._clock.stop)
            exits.callback(self._servers.clear)
            for place, port in enumerate(self._ports):
                (random,) = own[place].spawn(1)
                self._servers.append(Server(place, self._clock, self.environment, random, port))
                exits.callback(self._servers[-1].close)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def uri(self, node: int | None = None) -> str:
        """Return a radio's address, ip:127.0.0.1:PORT."""
        return self._server(node).uri

    def settings(self, node: int | None = None) -> RadioSettings:
        """Return the default settings for a radio."""
        return RadioSettings(self.uri(node), FREQUENCY_HZ, firmware=self.firmware)

    def hosts(self) -> AbstractContextManager[Hosts]:
        """Run a fusion controller and every node's agent in this process, with a new key."""
        return run_hosts(self.settings(), [self.settings(node) for node in range(self.nodes)])

    @property
    def now(self) -> float:
        """The emulator's clock, in seconds since the start."""
        return self._server(None).clock.medium.now

    def wait(self, seconds: float) -> None:
        """Let time pass, in which oscillators, gains and echoes drift."""
        real_number("seconds", seconds, 0, 1e6)
        with self._server(None).clock.lock:
            moment = self.now + seconds
            self._clock.wait(Wait(None, lambda: moment, lambda: None))

    def unplug(self, node: int | None) -> None:
        """Pull a radio's cable: its connections break and it loses power."""
        server = self._server(node)
        with self._clock.lock:
            server.disconnect()
            server.board.power(False)

    def plug(self, node: int | None, *, stock_firmware: bool | str | None = None) -> None:
        """Power a radio up afresh at the same URI, by default with the testbed's firmware.

        `stock_firmware` may name a release of ADI's, such as "v0.37".
        """
        stock = self.firmware == "stock" if stock_firmware is None else stock_firmware
        if isinstance(stock, str) and not re.fullmatch(r"v0\.\d\d", stock):
            raise ValueError(f"stock_firmware must be a release such as 'v0.37'; got {stock!r}")
        server = self._server(node)
        with self._clock.lock:
            server.disconnect()
            server.board.power(True, STOCK_RELEASE if stock is True else stock or None)

    def stall(self, node: int | None, seconds: float, *, after_s: float = 0.0) -> None:
        """Hold up a host's first request that comes `after_s` from now or later."""
        real_number("seconds", seconds, 0, 1e3)
        server = self._server(node)
        with self._clock.lock:
            server.stalls.append((self.now + real_number("after_s", after_s, 0, 1e6), seconds))

    def warm(self, node: int | None, ppm_per_s: float) -> None:
        """From now on, move a radio's oscillator at this rate, as a change of temperature does."""
        transceiver = self._server(node).board.transceiver
        with self._clock.lock:
            transceiver.drift_to(self.now)
            transceiver.ramp = real_number("ppm_per_s", ppm_per_s, -10, 10) * 1e-6

    def spoil(self, node: int | None, fault: str) -> None:
        """Give a radio or its host one of the `FAULTS`. Do so before the radio is opened."""
        if fault not in FAULTS:
            raise ValueError(unknown("fault", fault, FAULTS))
        server = self._server(node)
        with self._clock.lock:
            FAULTS[fault](server)

    def deafen(self, node: int | None, transmissions: int = 1, *, after: int = 0) -> None:
        """Make a radio miss some transmissions, after it has heard `after` more.

        A command is one transmission, and each sounding or burst that it announces is another.
        """
        whole_number("transmissions", transmissions, 0, 10**6)
        board = self._server(node).board
        with self._clock.lock:
            first = self._medium.transmissions + after
            board.deaf_for.update(range(first, first + transmissions))

    def _server(self, node: int | None) -> Server:
        if not self._servers:
            raise RuntimeError("the virtual testbed is not running; use it in a with statement")
        if node is not None and node not in range(self.nodes):
            raise ValueError(f"node must be from 0 to {self.nodes - 1} or None; got {node!r}")
        return self._servers[0 if node is None else node + 1]


def _compile() -> None:
    """Run a small medium once, so that no host times out while numba compiles."""
    random = np.random.default_rng(0)
    medium = Medium(Environment(), random, [random, random])
    Core(medium.boards[0].core).start(Program(Stage(), (Stage(2), Stage(2, capture=True))))
    while not medium.at_rest:
        medium.step(1.0)
