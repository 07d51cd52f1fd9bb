"""What the testbed's commands share."""

import logging
import os
import signal
import threading
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from oacfl_radio.service import Testbed
    from oacfl_radio.virtual import Environment

VIRTUAL_NODES = 10

TestbedOption = Annotated[
    Path,
    typer.Option(
        "--testbed", envvar="OACFL_TESTBED", metavar="FILE", help="The testbed's TOML file."
    ),
]
RoomOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The virtual room: paper (the default), where gains scatter as measured, calm, or "
        "slow-hosts.",
    ),
]
FirmwareOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="What the radios run, unless the testbed file says: oacfl (the default), with our "
        "FPGA core, or stock.",
    ),
]


def room_named(name: str | None, *, virtual: bool = True) -> "Environment | None":
    if name is None:
        return None
    if not virtual:
        raise ValueError("--room goes with --virtual; real radios are in a room of their own")
    from oacfl.core.checks import unknown
    from oacfl_radio.virtual import ROOMS

    if name not in ROOMS:
        raise ValueError(unknown("room", name, ROOMS))
    return ROOMS[name]


def require_testbed(path: Path | None, firmware: str | None) -> "Testbed":
    """The testbed of a command that was not given --virtual."""
    from oacfl_radio.service.testbed import ENVIRONMENT_VARIABLE, read_testbed

    if path is None and not os.environ.get(ENVIRONMENT_VARIABLE):
        raise ValueError("give --testbed FILE for running services, or --virtual for no hardware")
    return read_testbed(path, firmware=firmware)


def choose_nodes(
    path: Path | None, virtual: bool, nodes: int | None, firmware: str | None
) -> tuple["Testbed | None", int]:
    """The testbed that a measurement uses, or None for a virtual one, and how many of its nodes."""
    from oacfl.core.checks import whole_number
    from oacfl_radio.protocol.commands import check_node_count

    if virtual and path:
        raise ValueError("give either --virtual or --testbed FILE, not both")
    testbed = None if virtual else require_testbed(path, firmware)
    if nodes is None:
        return testbed, len(testbed.nodes) if testbed else VIRTUAL_NODES
    check_node_count(nodes)
    return testbed, whole_number("nodes", nodes, 1, len(testbed.nodes) if testbed else nodes)


def serve(running: AbstractContextManager[object], announcement: str) -> None:
    """Keep `running` entered until SIGINT, SIGTERM or SIGHUP, so that its radio is let go of."""
    log, handler = logging.getLogger("oacfl_radio"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    stop = threading.Event()
    # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
    wanted = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
    signals = [number for number in wanted if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in signals}
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with running:
            print(announcement, flush=True)
            while not stop.wait(0.5):  # a signal may be delivered to another thread
                pass
    finally:
        log.removeHandler(handler)
        for number, previous in before.items():
            signal.signal(number, previous)
