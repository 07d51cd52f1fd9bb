"""The fusion controller and the agents that suit a radio's firmware."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from oacfl_radio.device import RadioSettings
from oacfl_radio.phy.tones import SPREADING
from oacfl_radio.protocol.agent import Agent
from oacfl_radio.protocol.controller import AnyController
from oacfl_radio.protocol.fusion import FusionController
from oacfl_radio.protocol.node import NodeAgent
from oacfl_radio.protocol.stock import Network, StockAgent, StockController, direct
from oacfl_radio.times import TURNAROUND_S, Times

Hosts = tuple[AnyController, list[Agent[Any]]]


def make_agent(node: int, settings: RadioSettings, key: bytes | None) -> Agent[Any]:
    """A stock node has no use for the `key`, since no command reaches it through the air."""
    stock = settings.firmware == "stock"
    return StockAgent(node, settings) if stock else NodeAgent(node, settings, key=key)


def make_controller(
    settings: RadioSettings,
    key: bytes | None,
    network: Network,
    turnaround_s: float = TURNAROUND_S,
    times: Times | None = None,
    spreading: int = SPREADING,
) -> AnyController:
    if settings.firmware == "stock":
        return StockController(
            settings, network, turnaround_s=turnaround_s, times=times, spreading=spreading
        )
    return FusionController(settings, turnaround_s=turnaround_s, times=times, key=key)


@contextmanager
def run_hosts(
    fusion: RadioSettings, nodes: Sequence[RadioSettings], **options: Any
) -> Iterator[Hosts]:
    """Run a controller, with these options, and every node's agent in this process."""
    key = secrets.token_bytes()
    with ExitStack() as stack:
        agents = [stack.enter_context(make_agent(n, own, key)) for n, own in enumerate(nodes)]
        network = direct({one.node: one.obey for one in agents if isinstance(one, StockAgent)})
        yield stack.enter_context(make_controller(fusion, key, network, **options)), agents
