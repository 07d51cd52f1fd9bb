"""How the fusion service gives stock nodes their orders: through their own services."""

import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from oacfl_radio.protocol.stock import Order, Reply
from oacfl_radio.service import rpc
from oacfl_radio.service.rpc import Method
from oacfl_radio.service.testbed import Host

logger = logging.getLogger(__name__)

# A node only takes the order, and carries it out afterwards.
_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class Delivery:
    """An order for node `number`. Without one, the node only replies."""

    number: int
    order: Order | None


ORDER = Method(rpc.NODE, "Order", Delivery, Reply)


class ServiceNetwork:
    """A `Network`. It calls all the nodes at once, and logs why one does not answer."""

    def __init__(self, nodes: tuple[Host, ...]) -> None:
        self._nodes = nodes
        #: Why each node last failed to answer; empty if it did answer.
        self.faults = [""] * len(nodes)

    def __call__(self, orders: Mapping[int, Order | None]) -> dict[int, Reply]:
        with ThreadPoolExecutor(len(orders), "oacfl-order") as pool:
            replies = zip(orders, pool.map(self._deliver, orders, orders.values()), strict=True)
            return {node: reply for node, reply in replies if reply}

    def _deliver(self, node: int, order: Order | None) -> Reply | None:
        reply, fault = None, ""
        try:
            reply = rpc.call(self._nodes[node], ORDER, Delivery(node, order), _TIMEOUT_S)
        except (OSError, ValueError) as cause:
            if (fault := str(cause)) != self.faults[node]:
                logger.warning("an order was not taken: %s", fault)
        self.faults[node] = fault
        return reply
