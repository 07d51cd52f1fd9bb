"""A whole testbed in one process: emulated Plutos, and a real service in front of each."""

import secrets
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import tomli_w

from oacfl_radio.device.settings import EMULATED_URI, as_firmware
from oacfl_radio.ports import free_ports as free_ports
from oacfl_radio.protocol.commands import check_node_count
from oacfl_radio.service.fusion import FusionService
from oacfl_radio.service.node import NodeService
from oacfl_radio.service.requirements import require_driver
from oacfl_radio.service.server import Service
from oacfl_radio.service.testbed import (
    FIRST_PORT,
    Testbed,
    format_testbed,
    read_testbed,
    version_of,
    with_firmware,
)
from oacfl_radio.virtual import Environment, VirtualTestbed
from oacfl_radio.virtual.testbed import FREQUENCY_HZ

_FIRST_RADIO_PORT = FIRST_PORT + 100


class VirtualServices:
    """Runs a virtual testbed with all its services on 127.0.0.1, as a context manager.

    Where a method takes a `node`, None means the fusion node.

    Args:
        nodes: How many nodes, or their names, or a testbed whose radios are all ip:127.0.0.1:PORT.
            For the first two, a testbed file with free ports and secrets of its own is written to
            a temporary folder.
        firmware, spreading: Those keys of that file.

    Attributes:
        testbed: What clients need. Its `path` can be given to other processes.
        radios: The emulated Plutos, which can be unplugged or made to miss triggers.

    >>> from oacfl_radio.service import FusionClient
    >>> with VirtualServices(2) as virtual:
    ...     [link.in_sync for link in FusionClient(virtual.testbed.fusion).synchronise()]
    [True, True]
    """

    testbed: Testbed
    radios: VirtualTestbed

    def __init__(
        self,
        nodes: int | Sequence[str] | Testbed,
        *,
        seed: int = 0,
        environment: Environment | None = None,
        firmware: str | None = None,
        spreading: int | None = None,
    ) -> None:
        self._keys = with_firmware({} if spreading is None else {"spreading": spreading}, firmware)
        if self._keys and isinstance(nodes, Testbed):
            raise ValueError("a testbed has its own firmware and spreading")
        self._nodes, self._seed, self._environment = nodes, seed, environment
        self._services: dict[int | None, Service] = {}
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        require_driver()
        with ExitStack() as exits:
            if isinstance(self._nodes, Testbed):
                self.testbed = self._nodes
                radios = emulate(self.testbed, self._seed, self._environment)
                self.radios = exits.enter_context(radios)
            else:
                names = self._nodes if isinstance(self._nodes, Sequence) else _names(self._nodes)
                radios = VirtualTestbed(
                    len(names),
                    seed=self._seed,
                    environment=self._environment,
                    firmware=as_firmware(self._keys.get("firmware", "oacfl")),
                )
                self.radios = exits.enter_context(radios)
                folder = exits.enter_context(tempfile.TemporaryDirectory(prefix="oacfl-testbed-"))
                self.testbed = self._describe(Path(folder), names)
            for node in (*range(len(self.testbed.nodes)), None):
                exits.callback(self.stop, node)
                self.start(node)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def stop(self, node: int | None) -> None:
        """Stop a service, if it runs. It forgets its symbols and its calibration."""
        if service := self._services.pop(node, None):
            service.stop()

    def start(self, node: int | None) -> None:
        """Start a stopped service afresh, at the same address."""
        if node not in self._services:
            testbed = self.testbed
            service = FusionService(testbed) if node is None else NodeService(testbed.node(node))
            service.start()
            self._services[node] = service

    def _describe(self, folder: Path, names: Sequence[str]) -> Testbed:
        files = {"token-file": "token", "command-key-file": "command.key"}
        for name in files.values():
            (folder / name).write_text(secrets.token_hex(32))
        uris = [self.radios.uri(node) for node in (None, *range(len(names)))]
        entries = _entries(names, uris, free_ports(len(uris)))
        entries = files | self._keys | entries
        text = tomli_w.dumps({"format_version": version_of(entries), **entries})
        (folder / "testbed.toml").write_text(text, encoding="utf-8")
        return read_testbed(folder / "testbed.toml")


def emulate(
    testbed: Testbed, seed: int = 0, environment: Environment | None = None
) -> VirtualTestbed:
    """The emulated Plutos, not yet started, that answer at a testbed's radio URIs."""
    ports = []
    for host in (testbed.fusion, *testbed.nodes):
        port = host.radio.uri.removeprefix(EMULATED_URI)
        if not port.isdigit() or not 0 < int(port) < 65536:
            raise ValueError(
                f"{testbed.path}: the radio of {host.name} is {host.radio.uri!r}, and an emulated "
                f"one must be '{EMULATED_URI}PORT'"
            )
        ports.append(int(port))
    nodes, firmware = len(testbed.nodes), testbed.fusion.radio.firmware
    return VirtualTestbed(nodes, seed=seed, environment=environment, ports=ports, firmware=firmware)


def virtual_file(
    nodes: int, ports: Sequence[int] | None = None, firmware: str | None = None
) -> str:
    """A testbed file for emulated radios. `ports` are the services' and then the radios'."""
    names = _names(nodes)
    if ports is None:
        firsts = FIRST_PORT, _FIRST_RADIO_PORT
        ports = [first + place for first in firsts for place in range(nodes + 1)]
    uris = [f"{EMULATED_URI}{port}" for port in ports[nodes + 1 :]]
    return format_testbed(with_firmware(_entries(names, uris, ports[: nodes + 1]), firmware))


def _names(nodes: int) -> list[str]:
    check_node_count(nodes)
    return [f"node-{number}" for number in range(nodes)]


def _entries(names: Sequence[str], uris: Sequence[str], ports: Sequence[int]) -> dict[str, Any]:
    fusion, *nodes = (
        {"address": f"127.0.0.1:{port}", "radio": uri}
        for uri, port in zip(uris, ports, strict=True)
    )
    return {
        "frequency-hz": FREQUENCY_HZ,
        "fusion": fusion,
        "nodes": [{"name": name, **node} for name, node in zip(names, nodes, strict=True)],
    }
