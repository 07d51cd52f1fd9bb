"""`oacfl testbed console`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import (
    VIRTUAL_NODES,
    FirmwareOption,
    RoomOption,
    require_testbed,
    room_named,
    serve,
)


def command(
    testbed: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The testbed's TOML file; by default $OACFL_TESTBED."),
    ] = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Also run emulated radios and their services.")
    ] = False,
    nodes: Annotated[
        int | None, typer.Option(help=f"How many virtual nodes; {VIRTUAL_NODES} by default.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the symbols and the virtual room.")] = 0,
    host: Annotated[
        str, typer.Option(help="The address to bind. Beyond loopback it needs TLS and a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="The page's port; 0 takes a free one.")] = 18490,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the token that the page asks for.")
    ] = None,
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The TLS certificate, in PEM format.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="That certificate's private key.")
    ] = None,
    room: RoomOption = None,
    firmware: FirmwareOption = None,
) -> None:
    """Watch and operate a testbed in a web page, until it is stopped."""
    from oacfl.core.checks import whole_number
    from oacfl_radio.console.access import Access
    from oacfl_radio.protocol.commands import check_node_count

    whole_number("port", port, 0, 65535)
    whole_number("seed", seed, 0, 2**32 - 1)
    if nodes is not None and (testbed or not virtual):
        raise ValueError("--nodes goes with --virtual alone; a testbed file lists its own nodes")
    count = VIRTUAL_NODES if nodes is None else nodes
    check_node_count(count)
    described = require_testbed(testbed, firmware) if testbed or not virtual else None
    environment = room_named(room, virtual=virtual)
    access = Access.of(host, port, token_file, certificate, key)

    from oacfl_radio.console import server
    from oacfl_radio.service import VirtualServices

    @contextmanager
    def running() -> Iterator[None]:
        with ExitStack() as stack:
            if virtual or described is None:
                emulated = VirtualServices(
                    described or count,
                    seed=seed,
                    environment=environment,
                    firmware=None if described else firmware,
                )
                stack.enter_context(emulated)
                print(f"The virtual testbed's file is {emulated.testbed.path}")
                stack.enter_context(server.console(emulated, access, listener, seed))
            else:
                stack.enter_context(server.console(described, access, listener, seed))
            yield

    with server.listen(access) as listener:
        serve(running(), f"The console is listening on {server.url(access, listener)}")
