"""What oacfl finds through entry points: the channels `virtual` and `radio`, and their sender.

This module loads without the radio extra, so that its absence can be explained.
"""

import logging
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from oacfl.channel.uplink import Transmission, Uplink
from oacfl.core.quantiser import Symbols
from oacfl_radio import service
from oacfl_radio.service.errors import AccessError, ServiceError
from oacfl_radio.service.testbed import Host, Testbed, read_testbed

logger = logging.getLogger(__name__)

#: The uplink, and what to add to each client's node config.
Opened = tuple[Uplink, list[dict[str, Any]]]


def send(transmission: Transmission, symbols: Symbols, node_config: Mapping[str, Any]) -> bytes:
    from oacfl_radio.service import sender

    return sender.send(transmission, symbols, node_config)


@contextmanager
def virtual(
    nodes: int, seed: int, testbed: Path | None, firmware: str | None = None
) -> Iterator[Opened]:
    """Start emulated radios and their services, and stop them at the end."""
    if testbed is not None:
        raise ValueError("the channel virtual makes its own testbed; testbed goes with radio")
    with (
        service.VirtualServices(nodes, seed=seed, firmware=firmware) as running,
        _open(running.testbed, nodes) as opened,
    ):
        yield opened


@contextmanager
def radio(
    nodes: int, seed: int, testbed: Path | None, firmware: str | None = None
) -> Iterator[Opened]:
    """Use running services. Client p sends through the node whose partition-id is p."""
    described = read_testbed(testbed, firmware=firmware)
    if nodes > len(described.nodes):
        raise ValueError(
            f"{described.path} has {len(described.nodes)} nodes, and each of the {nodes} clients "
            f"needs its own; set clients to at most {len(described.nodes)}"
        )
    hosts = [described.node_of_partition(partition) for partition in range(nodes)]
    fusion = service.FusionClient(described.fusion).status()
    if not fusion.connected:
        raise ServiceError(f"{described.fusion.label}: {fusion.error}")
    if fusion.firmware != described.firmware:
        raise ValueError(
            f"{described.fusion.label} runs the firmware {fusion.firmware}; put firmware = "
            f"{fusion.firmware!r} in {described.path}"
        )
    with ThreadPoolExecutor(nodes) as pool:
        faults = [fault for fault in pool.map(partial(_fault, fusion.frequency_hz), hosts) if fault]
    if len(faults) == nodes:
        raise ServiceError(f"no node can send; {faults[0]}")
    for fault in faults:
        logger.warning("A node is left out until it is back: %s", fault)
    with _open(described, nodes) as opened:
        yield opened


def _fault(frequency_hz: float, host: Host) -> str:
    try:
        state = service.NodeClient(host).status()
    except AccessError:
        raise
    except ServiceError as cause:
        return str(cause)
    if state.frequency_hz != frequency_hz:
        return (
            f"{host.label} is on {state.frequency_hz / 1e6:g} MHz and the fusion node on "
            f"{frequency_hz / 1e6:g} MHz; restart them with the same testbed file"
        )
    return "" if state.connected else f"{host.label}: {state.error}"


@contextmanager
def _open(testbed: Testbed, nodes: int) -> Iterator[Opened]:
    from oacfl_radio.service.progress import ProgressLines

    lines = ProgressLines(lambda line: print(line, file=sys.stderr, flush=True))
    channel = service.RadioChannel(testbed, on_progress=lines)
    yield channel, [dict(channel.node_config)] * nodes
    lines.summarise()
