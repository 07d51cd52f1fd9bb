"""What the fusion node tells a stock node over the network, and what the node replies."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from oacfl.core.checks import whole_number
from oacfl_radio.device import RadioError
from oacfl_radio.device.tdd import TX_DEPTH
from oacfl_radio.phy import beacon
from oacfl_radio.phy.precoder import RIPPLE_TERMS
from oacfl_radio.phy.tones import MAX_SPREADING, SERIALS, Frame
from oacfl_radio.protocol.commands import MAX_TRAIN, Aggregation, Correction, checked_nodes

#: A node puts up to so many zeros before a frame's samples, to make up for its own frames' start.
#: They cost time on the cable, and must cover how well a host can time one request.
MAX_LEAD = 16_000
#: The share of a frame by which a host's idea of its start may be wrong.
GUARD = 1 / 8
#: The longest frame, which the fusion node captures whole in its search for beacons.
MAX_FRAME = 4_000_000
#: A frequency offset, in parts of the carrier, that is worth a retuning and the loss of the grid.
RETUNE_ABOVE = 2e-7


@dataclass(frozen=True)
class Beacons:
    """Start your frames anew, and send a beacon in each until the next order."""

    frame_samples: int
    slot: int
    serial: int
    #: Start so many samples later than the present frames. None starts at any time, and first
    #: retunes the radio if that is due.
    move: int | None = None

    def __post_init__(self) -> None:
        whole_number("frame_samples", self.frame_samples, TX_DEPTH, MAX_FRAME)
        whole_number("slot", self.slot, 0, beacon.SLOTS - 1)
        whole_number("serial", self.serial, 0, SERIALS - 1)
        whole_number("move", self.move or 0, -MAX_FRAME, MAX_FRAME)


@dataclass(frozen=True)
class Train:
    """Send each of the command's bursts in a frame, from your frame number `frame` on.

    The first is tagged with `serial`, and the others count on. With no parameters it is a sounding.
    """

    command: Aggregation
    spreading: int
    frame: int
    serial: int

    def __post_init__(self) -> None:
        nodes, tickets = checked_nodes(self.command.nodes), self.command.tickets
        if len(tickets) not in (0, len(nodes)):
            raise ValueError("a train has a ticket for each of its nodes, or none")
        whole_number("the first parameter", self.command.first, 0)
        whole_number("count", self.command.count, 0, Frame(1, 1, 0).room)
        whole_number("the bursts of a train", len(self.command.pieces), 1, MAX_TRAIN)
        whole_number("spreading", self.spreading, 1, MAX_SPREADING)
        whole_number("serial", self.serial, 0, SERIALS - 1)


@dataclass(frozen=True)
class Order:
    """A node does these in turn. Each order ends whatever the node is still sending."""

    correction: Correction | None = None
    #: Time the making and uploading of a full frame, without sending it.
    rehearse: bool = False
    beacons: Beacons | None = None
    train: Train | None = None
    #: Set the host's count of frames by the radio again, as a node does after every train.
    retime: bool = False

    def __post_init__(self) -> None:
        if (wrong := self.correction) is not None:
            values = np.r_[wrong.level_db, wrong.cfo_hz, wrong.shape.delay, wrong.shape.ripple]
            if values.shape != (3 + RIPPLE_TERMS,) or not np.isfinite(values).all():
                raise ValueError("a correction must hold finite numbers")


@dataclass(frozen=True)
class Reply:
    #: Whether the node has carried out its last order, or is now sending for it.
    ready: bool
    #: What a full frame took its host in the rehearsal; 0 before that.
    frame_s: float


#: Gives each node its order, where None only asks, and returns the replies of those that answer.
Network = Callable[[Mapping[int, Order | None]], Mapping[int, Reply]]


def direct(agents: Mapping[int, Callable[[Order | None], Reply]]) -> Network:
    """The network to agents in this process, given each one's `obey`."""

    def deliver(orders: Mapping[int, Order | None]) -> dict[int, Reply]:
        replies = {}
        for node in orders.keys() & agents.keys():
            with suppress(RadioError):
                replies[node] = agents[node](orders[node])
        return replies

    return deliver
