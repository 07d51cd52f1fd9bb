"""The seam between learning and radio: an uplink has a client half and a server half."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.packing import pack
from oacfl.channel.power import power_trailer
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, Values
from oacfl.core.quantiser import Symbols

if TYPE_CHECKING:
    from oacfl.channel.ledger import Ledger
    from oacfl.schemes import Scheme

T = TypeVar("T")

#: The client half of every simulated uplink: the symbols ride in the reply, bit-packed.
PACKED = "packed"


class UplinkError(Exception):
    """A transmission failed as a whole. It costs the round, and the run goes on."""


@dataclass(frozen=True)
class Transmission:
    """What both halves agree on: every node sends `length` symbols of `constellation`.

    Attributes:
        run: The Flower run, or 0 outside Flower. A run's further models have other numbers.
        round: The Flower round, or 0 outside Flower.
        attempt: Counts the transmissions within a round.
        votes: How many of the symbols, at the start, are range votes and pilots.
        window: Asks for symbols start..stop alone, of those that the nodes hold. An uplink may
            widen it, even to the whole transmission.
        scheme: How the symbols are modulated; None for the constellation's own scheme. Only the
            server sets it, and only for an uplink that `oacfl.schemes.check_uplink` accepts.
        part: Tells apart the times that a receiver listens to one transmission, such as once for
            each group of nodes. A simulator draws other noise for each.
        nodes: The index of each payload's node, which it keeps from round to round; by default
            the payload's position. Only the server sets it.
        ledger: Where a simulator enters what the transmission cost each node.
    """

    constellation: Constellation
    length: int
    run: int = 0
    round: int = 0
    attempt: int = 0
    votes: int = 0
    window: tuple[int, int] | None = None
    scheme: Scheme | None = None
    part: tuple[int, ...] = ()
    nodes: tuple[int, ...] | None = None
    ledger: Ledger | None = field(default=None, compare=False, repr=False)

    def indices(self, payloads: int) -> NDArray[np.intp]:
        """The index of the node of each of so many payloads."""
        if self.nodes is None:
            return np.arange(payloads)
        if len(self.nodes) != payloads:
            raise ValueError(
                f"the transmission names {len(self.nodes)} nodes for {payloads} payloads; to pass "
                "on only some of them, pass on transmission.among(their positions)"
            )
        return np.array(self.nodes, np.intp)

    def among(self, positions: Sequence[int]) -> Transmission:
        """The same transmission by the nodes at these positions alone."""
        nodes = positions if self.nodes is None else [self.nodes[at] for at in positions]
        return replace(self, nodes=tuple(nodes))


def scheme_of(transmission: Transmission) -> Scheme:
    """The scheme of a transmission, which must have its number of levels. For the server only."""
    from oacfl.schemes.registry import as_scheme, is_generic

    scheme, levels = transmission.scheme, transmission.constellation.levels
    if scheme is None or is_generic(scheme):
        return as_scheme(scheme and scheme.name, transmission.constellation)
    if scheme.levels != levels:
        raise ValueError(
            f"the scheme {scheme.name} has {scheme.levels} levels, but the nodes send {levels}; "
            "send with the scheme's own constellation"
        )
    return scheme


class Audit(Protocol):
    def __call__(
        self, first: int, histograms: NDArray[Any], functions: Sequence[Function], alphabet: Values
    ) -> list[int]:
        """Count each function's wrong results on what was detected from row `first` onwards."""


@runtime_checkable
class SummableAudit(Audit, Protocol):
    """An audit that can also judge the sum of several groups' results."""

    @property
    def truth(self) -> NDArray[Any]:
        """What a perfect detector would have found, with a row for each symbol."""

    def against(self, truth: NDArray[Any], senders: NDArray[np.intp], burst_length: int) -> Audit:
        """The same audit for another truth, of so many `senders` in each burst."""


@dataclass(frozen=True)
class Block:
    """What the server heard during B consecutive bursts, which carry M symbols of K nodes.

    Attributes:
        start: The position in the transmission of the first symbol.
        received: Shape (M, N), complex, scaled so that the nominal gain of a node is 1.
        burst_length: Symbols in a burst; the last burst may be shorter.
        active: Shape (B, K): which nodes count in each burst, in the order of the payloads.
        gains: Shape (B, K), complex: the gains as the server measured them, if it did. A node
            that is too weak to count as active may have one too.
        channel_uses: The airtime that the block took.
        audit: Only a simulator has one. It serves diagnostics and never reveals what was sent.
        dropped: Why the uplink gave up on a node, by the position of its payload.
        repeat: Has the same nodes send some of the bursts again, given by ascending index, and
            returns a block of just those. None if the uplink decides about repeats by itself.
        doubted: The guard found too much signal in the transmission, but no node that was loud.
        counts: Shape (M, Q): the histograms, from an uplink that detects for itself because it
            knows more than the scheme does. The receiver takes them as they are.
    """

    start: int
    received: NDArray[Any]
    burst_length: int
    active: NDArray[np.bool_]
    gains: NDArray[Any] | None
    channel_uses: int
    audit: Audit | None = None
    dropped: Mapping[int, str] = field(default_factory=dict)
    repeat: Callable[[NDArray[np.intp]], Block] | None = None
    doubted: bool = False
    counts: NDArray[np.int32] | None = None

    @property
    def length(self) -> int:
        """The number of symbols, M."""
        return len(self.received)

    @property
    def senders(self) -> NDArray[np.int64]:
        """How many nodes sent in each burst, shape (B,)."""
        return count_senders(self.active)

    def rows(self, bursts: NDArray[np.intp]) -> NDArray[np.intp]:
        """The rows of `received` that belong to these bursts."""
        rows = (bursts[:, None] * self.burst_length + np.arange(self.burst_length)).ravel()
        return rows[rows < self.length]

    def per_symbol(self, per_burst: NDArray[Any]) -> NDArray[Any]:
        """Stretch an array (B, ...) to (M, ...)."""
        return np.repeat(per_burst, self.burst_length, axis=0)[: self.length]


def count_senders(active: NDArray[np.bool_]) -> NDArray[np.int64]:
    """`active.sum(axis=1)`, which is slow on short rows, and usually of all the nodes."""
    return np.full(len(active), active.shape[1]) if active.all() else active.sum(axis=1)


class Sender(Protocol):
    """The client's half of a channel."""

    def __call__(
        self, transmission: Transmission, symbols: Symbols, node_config: Mapping[str, Any]
    ) -> bytes:
        """Send `symbols` (length,), and return the payload that the reply takes to the server."""


@runtime_checkable
class Uplink(Protocol):
    """The server's half of a channel. It has the nodes transmit, and passes on what arrives."""

    @property
    def sender(self) -> str:
        """The client half's name, which is "packed" or an entry point in `oacfl.senders`."""

    def check(self, transmission: Transmission, payload: bytes) -> None:
        """Raise ValueError, naming the cause, if one node's payload is malformed."""

    def receive(
        self, transmission: Transmission, payloads: Sequence[bytes], consume: Callable[[Block], T]
    ) -> list[T]:
        """Let the nodes transmit at once and return `consume(block)` for each block, in order.

        The blocks cover the transmission without overlap. `consume` may run in several threads.
        Raises `UplinkError` if nothing gets through.
        """


def scheduled(uplink: object, transmission: Transmission, nodes: int) -> list[int]:
    """The positions of those of `nodes` nodes that may send in the transmission's round.

    An uplink that leaves some out says which with a method `schedule(transmission, nodes)`.
    """
    schedule = getattr(uplink, "schedule", None)
    return list(schedule(transmission, nodes) if schedule else range(nodes))


def default_scheme(uplink: object) -> str | None:
    """The scheme of an uplink that cannot send the generic one, from its `default_scheme`."""
    return getattr(uplink, "default_scheme", None)


def _send_packed(
    transmission: Transmission, symbols: Symbols, node_config: Mapping[str, Any]
) -> bytes:
    return pack(symbols, transmission.constellation.levels) + power_trailer(node_config)


def load_sender(name: str) -> Sender:
    """Find the client half that the server names."""
    if name == PACKED:
        return _send_packed
    from importlib.metadata import entry_points

    for entry in entry_points(group="oacfl.senders", name=name):
        return cast(Sender, entry.load())
    raise ValueError(f"the server's uplink needs the sender {name!r}, which is not installed here")
