"""The protocol between the fusion node and the nodes, from single commands to whole models."""

from oacfl_radio.fpga.exchange import MAX_NODES
from oacfl_radio.protocol.agent import NodeStatus
from oacfl_radio.protocol.burst import Burst
from oacfl_radio.protocol.fusion import FusionController
from oacfl_radio.protocol.job import SyncError, run_job
from oacfl_radio.protocol.measurement import Measurement, measure
from oacfl_radio.protocol.node import NodeAgent
from oacfl_radio.protocol.records import Airtime, Link, Recording, Segment
from oacfl_radio.protocol.stock import StockAgent, StockController
from oacfl_radio.times import Times

__all__ = [
    "MAX_NODES",
    "Airtime",
    "Burst",
    "FusionController",
    "Link",
    "Measurement",
    "NodeAgent",
    "NodeStatus",
    "Recording",
    "Segment",
    "StockAgent",
    "StockController",
    "SyncError",
    "Times",
    "measure",
    "run_job",
]
