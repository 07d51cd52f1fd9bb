"""The protocol for stock Plutos: energy detection on a grid of frames, steered over the network."""

from oacfl_radio.protocol.stock.agent import StockAgent
from oacfl_radio.protocol.stock.fusion import StockController
from oacfl_radio.protocol.stock.orders import Network, Order, Reply, direct

__all__ = ["Network", "Order", "Reply", "StockAgent", "StockController", "direct"]
