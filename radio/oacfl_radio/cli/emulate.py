"""`oacfl testbed emulate`."""

from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption, RoomOption, TestbedOption, room_named, serve


def command(
    testbed: TestbedOption,
    nodes: Annotated[
        int | None, typer.Option(help="If the file does not exist, write one with so many nodes.")
    ] = None,
    services: Annotated[
        bool, typer.Option("--services", help="Also run every service, in this process.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Fixes the room and the radios' flaws.")] = 0,
    room: RoomOption = None,
    firmware: FirmwareOption = None,
) -> None:
    """Run emulated Plutos at a testbed file's URIs, until stopped."""
    from oacfl.files import write_atomically
    from oacfl_radio.service import VirtualServices, read_testbed
    from oacfl_radio.service.virtual import emulate, virtual_file

    environment = room_named(room)
    if not testbed.exists():
        if nodes is None:
            raise ValueError(f"{testbed} does not exist; add --nodes N to have it written")
        write_atomically(testbed, virtual_file(nodes, firmware=firmware))
    described = read_testbed(testbed, firmware=firmware)
    if nodes not in (None, len(described.nodes)):
        raise ValueError(f"{testbed} exists and has {len(described.nodes)} nodes, not {nodes}")
    running = (
        VirtualServices(described, seed=seed, environment=environment)
        if services
        else emulate(described, seed, environment)
    )
    also = " and their services" * services
    serve(running, f"{len(described.nodes) + 1} emulated radios{also} are listening on 127.0.0.1")
