"""The radio uplink's server half: it has the fusion service run the bursts."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from oacfl.channel.uplink import Block, Transmission, UplinkError
from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl.schemes import Scheme
from oacfl.schemes.non_coherent import NonCoherent
from oacfl.schemes.registry import sends_constellation
from oacfl_radio.phy.ofdm import SUBCARRIERS, SYMBOL
from oacfl_radio.protocol import Burst
from oacfl_radio.service import rpc
from oacfl_radio.service.errors import AccessError, ServiceError
from oacfl_radio.service.fusion_client import TRANSMIT, Job, RoundProgress
from oacfl_radio.service.node_client import JobName, check_length
from oacfl_radio.service.progress import ProgressLines
from oacfl_radio.service.sender import TESTBED_KEY, read_receipt, read_ticket
from oacfl_radio.service.testbed import Testbed, read_testbed

T = TypeVar("T")

logger = logging.getLogger(__name__)

_SHARED_CODES = (
    "%d stock nodes share their codes, so their counts are right on average but mostly not exact. "
    "That suits a mean; for exact counts, set spreading = %d in the testbed file"
)

# The default deadline allows for a cold start, and for about a tenth of the usual speed.
_START_S = 300.0
_VALUES_A_SECOND = 1000


def default_scheme(firmware: str) -> str | None:
    return NonCoherent.name if firmware == "stock" else None


def check_radios_send(scheme: Scheme | None, firmware: str = "oacfl") -> None:
    if firmware == "stock":
        if type(scheme) is not NonCoherent:
            raise ValueError(
                f"stock firmware cannot send the scheme {scheme.name if scheme else 'generic'}: "
                "its radios share no phase. Choose the scheme non-coherent, or leave the scheme out"
            )
    elif scheme is not None and not sends_constellation(scheme):
        stock = "--firmware stock, or " * (type(scheme) is NonCoherent)
        raise ValueError(
            f"the radios cannot send the scheme {scheme.name}: their transmitters modulate only a "
            f"constellation. Choose the scheme generic or simplex, or {stock}a simulated channel "
            "(measured, awgn or rayleigh)"
        )


class RadioChannel:
    """The uplink over a testbed whose services are running: `OverTheAir(..., channel=this)`.

    The clients' symbols go to their own radios and reach the server only as a sum in the air. A
    node that cannot be heard is left out of the round; if the fusion node fails, the round is lost
    and the model stays as it was. A refused token or certificate ends the run.

    Args:
        testbed: The testbed file; by default the one that OACFL_TESTBED names.
        min_nodes: Give a round up rather than aggregate fewer nodes than this.
        timeout_s: The deadline of one transmission; by default 300 s, and 1 s more for every
            1000 complex values in it.
        on_progress: Is told of every burst that arrives. By default Flower's log gets a line for
            each transmission, with the round's radio time, and one every 10 s during a long one.

    Attributes:
        default_scheme: What is sent unless a scheme is named: non-coherent with stock firmware.
        node_config: What a client needs to find its radio, besides its partition-id.
        channel_uses: All the airtime that has been received.
    """

    sender = "radio"
    has_protocol_time = True

    def __init__(
        self,
        testbed: str | os.PathLike[str] | Testbed | None = None,
        *,
        min_nodes: int = 1,
        timeout_s: float | None = None,
        on_progress: Callable[[RoundProgress], None] | None = None,
    ) -> None:
        self._on_progress = on_progress or ProgressLines()
        self.testbed = testbed if isinstance(testbed, Testbed) else read_testbed(testbed)
        self.default_scheme = default_scheme(self.testbed.firmware)
        self.node_config = {TESTBED_KEY: str(self.testbed.path)}
        self.channel_uses, self._warned = 0, False
        self.min_nodes = whole_number("min_nodes", min_nodes, 1, len(self.testbed.nodes))
        self.timeout_s = (
            None if timeout_s is None else real_number("timeout_s", timeout_s, 1e-3, 1e7)
        )

    def __repr__(self) -> str:
        return f"RadioChannel({str(self.testbed.path)!r})"

    def check(self, transmission: Transmission, payload: bytes) -> None:
        number = read_receipt(transmission, payload)
        if number >= len(self.testbed.nodes):
            raise ValueError(f"it names node {number}, which {self.testbed.path} does not have")

    def check_scheme(self, scheme: Scheme | None) -> None:
        check_radios_send(scheme, self.testbed.firmware)

    def receive(
        self, transmission: Transmission, payloads: Sequence[bytes], consume: Callable[[Block], T]
    ) -> list[T]:
        """Nothing is consumed until every burst has arrived, all from the same nodes.

        The nodes keep their symbols, so a transmission may be received again, from other nodes or
        through another window. Only the nodes whose receipts are given send.
        """
        check_length(transmission.length)
        numbers = [read_receipt(transmission, payload) for payload in payloads]
        # Of two clients with one radio, either may have overwritten the other's symbols.
        usable = tuple(number for number, count in Counter(numbers).items() if count == 1)
        if len(usable) < self.min_nodes:
            shared = "; some clients have the same partition-id" * (len(usable) < len(numbers))
            raise UplinkError(
                f"{len(usable)} nodes can send, and min_nodes is {self.min_nodes}{shared}"
            )
        if self.default_scheme and len(usable) > self.testbed.spreading and not self._warned:
            self._warned = True
            logger.warning(_SHARED_CODES, len(usable), len(usable))
        start, stop = transmission.window or (0, transmission.length)
        start, stop = max(start, 0), min(stop, transmission.length)
        if start >= stop:
            return []
        tickets = dict(zip(numbers, map(read_ticket, payloads), strict=True))
        job = Job(
            usable,
            JobName.of(transmission),
            transmission.length,
            transmission.constellation,
            self.min_nodes,
            (start, stop),
            tuple(tickets[number] for number in usable),
            self.testbed.firmware,
        )
        try:
            blocks = self._collect(job, numbers, start, stop)
        except AccessError:
            raise
        except ServiceError as cause:
            raise UplinkError(str(cause)) from cause
        self.channel_uses += sum(block.channel_uses for block in blocks)
        dropped = {
            place: f"the radio of {self.testbed.nodes[number].name} "
            + ("was not heard, or not in sync" if number in usable else "has a second client")
            for place, number in enumerate(numbers)
            if not blocks[0].active[0, place]
        }
        return [consume(replace(block, dropped=dropped)) for block in blocks]

    def _collect(self, job: Job, numbers: list[int], start: int, stop: int) -> list[Block]:
        values = (stop - start) * job.constellation.uses
        timeout_s = self.timeout_s or _START_S + values / _VALUES_A_SECOND
        blocks: list[Block] = []
        done, wasted = start, 0
        with closing(rpc.stream(self.testbed.fusion, TRANSMIT, job, timeout_s)) as replies:
            for reply in replies:
                if reply.burst.first == start:  # it starts again whenever a node has been dropped
                    wasted = sum(block.channel_uses for block in blocks)
                    blocks, done = [], start
                block = self._block(reply.burst, job.constellation, numbers, wasted)
                if block.start != done or (blocks and (block.active != blocks[0].active).any()):
                    raise UplinkError("the fusion service sent bursts that do not fit together")
                blocks.append(block)
                done, wasted = done + len(block.received), 0
                if reply.progress:
                    self._on_progress(reply.progress)
        if done != stop:
            raise UplinkError(
                f"the fusion service stopped after {done - start} of {stop - start} symbols"
            )
        return blocks

    def _block(
        self, burst: Burst, constellation: Constellation, numbers: list[int], wasted: int
    ) -> Block:
        gains = dict(zip(burst.nodes, burst.gains, strict=True))
        # Every subcarrier of every OFDM symbol's time counts, whatever the protocol did with it.
        samples = burst.airtime.seconds * self.testbed.fusion.radio.sample_rate_hz
        return Block(
            start=burst.first,
            received=burst.received.astype(np.complex64),
            burst_length=len(burst.received),
            active=np.array([[number in gains for number in numbers]]),
            gains=np.array([[gains.get(number, 0) for number in numbers]], np.complex64),
            channel_uses=wasted + round(samples / SYMBOL * len(SUBCARRIERS)),
            counts=None if burst.coherent else burst.histograms(constellation),
        )
