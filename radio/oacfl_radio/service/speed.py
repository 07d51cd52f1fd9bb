"""How fast a testbed sums a model: random symbols take the way that a Flower round's take."""

import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block, Transmission
from oacfl.core.checks import whole_number
from oacfl.core.constellation import Constellation
from oacfl_radio.service.channel import RadioChannel
from oacfl_radio.service.fusion_client import FusionClient, RoundProgress
from oacfl_radio.service.rpc import MAX_SYMBOLS
from oacfl_radio.service.sender import load
from oacfl_radio.service.testbed import Host, Testbed


@dataclass(frozen=True)
class Speed:
    """`seconds` runs from loading the nodes to the last sum, with synchronising and repeats."""

    nodes: int
    parameters: int
    seconds: float
    parameters_per_second: float
    #: The sums that differ from the sum of what the nodes were given.
    wrong: int
    #: The nodes that were dropped on the way. The sums are those of the others.
    left_out: list[str]
    #: The share of the histograms' entries that are right, and the mean error of an entry.
    exact_counts: float
    count_bias: float
    #: "emulator" or "host".
    clock: str


def check(nodes: int, parameters: int, constellation: Constellation, seed: int) -> None:
    whole_number("parameters", parameters, 1, MAX_SYMBOLS)
    whole_number("seed", seed, 0, 2**32 - 1)
    constellation.check(nodes)


def measure_speed(
    testbed: Testbed,
    hosts: Sequence[Host],
    parameters: int,
    constellation: Constellation,
    seed: int,
    on_progress: Callable[[RoundProgress], None],
) -> Speed:
    """Give each of `hosts` uniform symbols, have the services sum them, and check every sum."""
    check(len(hosts), parameters, constellation, seed)
    # A run of its own leaves the symbols of a Flower run on the nodes alone.
    transmission = Transmission(constellation, parameters, run=secrets.randbits(63))
    levels = constellation.levels
    seen: list[RoundProgress] = []

    def symbols(host: Host) -> NDArray[np.uint8]:
        random = np.random.default_rng([seed, host.number or 0])
        return random.integers(levels, size=parameters, dtype=np.uint8)

    def watch(progress: RoundProgress) -> None:
        seen[:] = [progress]
        on_progress(progress)

    def decode(block: Block) -> NDArray[np.int16]:
        counts, senders = block.counts, int(block.active.sum())
        found = constellation.decode(block.received, senders) if counts is None else counts
        return found.astype(np.int16)

    started = time.monotonic()
    receipts = [load(host, transmission, symbols(host)) for host in hosts]
    channel = RadioChannel(testbed, on_progress=watch)
    errors = np.concatenate(channel.receive(transmission, receipts, decode))
    (last,), seconds = seen, time.monotonic() - started
    if emulated := FusionClient(testbed.fusion).status().emulated:
        seconds = last.seconds
    for host in hosts:
        if host.number in last.nodes:
            errors[np.arange(parameters), symbols(host)] -= 1
    return Speed(
        nodes=len(last.nodes),
        parameters=parameters,
        seconds=seconds,
        parameters_per_second=parameters / seconds,
        wrong=int(np.count_nonzero(errors @ np.arange(levels, dtype=np.int32))),
        left_out=[host.name for host in hosts if host.number not in last.nodes],
        exact_counts=1 - np.count_nonzero(errors) / errors.size,
        count_bias=float(errors.mean()),
        clock="emulator" if emulated else "host",
    )
