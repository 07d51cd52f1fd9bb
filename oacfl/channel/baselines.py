"""What the air is compared with: uploads in turn, with the same power per client."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.ledger import Entry, Ledger
from oacfl.channel.packing import bits_per_symbol, packed_size
from oacfl.channel.simulated import SimulatedChannel
from oacfl.channel.uplink import PACKED, Block, Transmission
from oacfl.schemes import Scheme
from oacfl.schemes.registry import is_generic

T = TypeVar("T")

_DRAWS = 4096  # of a node's fading, which give its capacity to about 1 %


def orthogonal_uses(bits: float, snr_db: float) -> int:
    """Channel uses for `bits` in all, sent by one client at a time at Shannon capacity.

    >>> orthogonal_uses(bits=10 * 32 * 100, snr_db=10) / 100  # 10 clients, float32
    92.51
    """
    return math.ceil(bits * math.log(2) / math.log1p(10 ** (snr_db / 10)))


def charge_uploads(uplink: object, transmission: Transmission, nodes: int, bits: int) -> int:
    """The airtime for an upload of `bits` by each of the nodes, beside what `uplink` carries.

    Where the uplink has no SNR to go by, it is that of the default channel.
    """
    if isinstance(uplink, SimulatedChannel):
        uplink = OrthogonalUplink(air=uplink)
    if isinstance(uplink, OrthogonalUplink) and math.isfinite(uplink.snr_db):
        return uplink.charge(transmission, nodes, bits)
    return orthogonal_uses(nodes * bits, snr_db=10)


class OrthogonalUplink:
    """The same symbols as digital OAC, but uploaded in turn, at capacity and without error.

    Args:
        snr_db: Of every client, without fading.
        air: Or the channel whose model, antennas and scheduling the uploads meet. Each client
            then sends at its power limit and at its own ergodic capacity.
    """

    sender = PACKED

    def __init__(self, snr_db: float = 10.0, air: SimulatedChannel | None = None) -> None:
        self.air = air or SimulatedChannel(snr_db)
        self._exact = SimulatedChannel(snr_db=math.inf)
        self._capacities: dict[tuple[int, float], float] = {}

    @property
    def snr_db(self) -> float:
        return self.air.snr_db

    @snr_db.setter
    def snr_db(self, snr_db: float) -> None:
        self.air.snr_db = snr_db

    def check(self, transmission: Transmission, payload: bytes) -> None:
        self._exact.check(transmission, payload)

    def check_scheme(self, scheme: Scheme | None) -> None:
        if scheme is not None and not is_generic(scheme):
            raise ValueError(
                f"orthogonal uploads never add up in the air, so the scheme {scheme.name} has no "
                "part in them; leave the scheme out, or choose a channel such as measured"
            )

    def schedule(self, transmission: Transmission, nodes: int) -> list[int]:
        return self.air.schedule(transmission, nodes)

    def receive(
        self, transmission: Transmission, payloads: Sequence[bytes], consume: Callable[[Block], T]
    ) -> list[T]:
        self.check_scheme(transmission.scheme)
        for payload in payloads:
            self.check(transmission, payload)
        # An upload that is decoded by itself says the same at any power.
        levels = transmission.constellation.levels
        payloads = [payload[: packed_size(transmission.length, levels)] for payload in payloads]
        each = bits_per_symbol(levels) * self.uses_per_bit(transmission.indices(len(payloads)))
        lengths = []

        def billed(block: Block) -> T:
            lengths.append(block.length)
            return consume(replace(block, channel_uses=math.ceil(each.sum() * block.length)))

        results = self._exact.receive(replace(transmission, ledger=None), payloads, billed)
        self.charge(transmission, len(payloads), bits_per_symbol(levels) * sum(lengths))
        return results

    def uses_per_bit(self, nodes: NDArray[np.intp]) -> NDArray[np.float64]:
        """For each of these nodes, when the server combines its antennas for that node alone."""
        estimator = self.air.controller.estimator
        for node in nodes.tolist():
            if (node, self.snr_db) not in self._capacities:
                gains = estimator.sample(np.array([node]), _DRAWS)
                snrs = np.sum(abs(gains) ** 2, axis=2) * 10 ** (self.snr_db / 10)
                if not snrs.any():
                    raise ValueError(
                        f"the client {node} has no path to the server, so its upload would never "
                        "end; leave it out with the scheduling above:0"
                    )
                self._capacities[node, self.snr_db] = float(np.log1p(snrs).mean()) / math.log(2)
        return 1 / np.array([self._capacities[node, self.snr_db] for node in nodes.tolist()])

    def charge(self, transmission: Transmission, nodes: int, bits: int) -> int:
        """Enter an upload of `bits` by each of the nodes in the ledgers, and return its airtime."""
        indices, cell = transmission.indices(nodes), self.air.cell
        uses = bits * self.uses_per_bit(indices)
        length, joules = transmission.length, uses * (cell.joules_per_use if cell else 0)
        rows = np.reshape(
            [Entry(length, length, joules=one) for one in joules], (nodes, len(Entry._fields))
        )
        total = math.ceil(float(uses.sum()))
        self.air.enter(transmission, Ledger.of(indices, rows), total)
        return total
