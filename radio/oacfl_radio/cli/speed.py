"""`oacfl testbed speed`."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import RoomOption, choose_nodes, room_named

FORMAT_VERSION = 1


def command(
    testbed: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The file of a testbed whose services are running."),
    ] = None,
    virtual: Annotated[
        bool, typer.Option("--virtual", help="Measure emulated radios, by the emulator's clock.")
    ] = False,
    nodes: Annotated[
        int | None, typer.Option(help="How many nodes: 10 virtual ones, or all of a testbed.")
    ] = None,
    parameters: Annotated[int, typer.Option(help="The size of the model.")] = 200_000,
    scheme: Annotated[str, typer.Option(help="generic or simplex.")] = "generic",
    levels: Annotated[int, typer.Option(help="Levels of the test symbols.")] = 8,
    digits: Annotated[int, typer.Option(help="Levels that share a complex dimension.")] = 1,
    seed: Annotated[int, typer.Option(help="Fixes the symbols and the virtual room.")] = 0,
    room: RoomOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Sum a model in the air; give the parameters per second of real time, and the wrong sums."""
    from oacfl.channel.uplink import UplinkError
    from oacfl.cli.shared import progress
    from oacfl.core.constellation import Constellation
    from oacfl.schemes import as_scheme
    from oacfl_radio import service
    from oacfl_radio.service import speed
    from oacfl_radio.service.channel import check_radios_send

    environment = room_named(room, virtual=virtual)
    described, count = choose_nodes(testbed, virtual, nodes)
    check_radios_send(chosen := as_scheme(scheme, Constellation(levels, digits)))
    constellation = chosen.constellation
    speed.check(count, parameters, constellation, seed)
    with ExitStack() as stack:
        if described is None:
            emulated = service.VirtualServices(count, seed=seed, environment=environment)
            described = stack.enter_context(emulated).testbed
        report = stack.enter_context(progress("summing"))
        try:
            result = speed.measure_speed(
                described,
                described.nodes[:count],
                parameters,
                constellation,
                seed,
                lambda state: report(state.done, state.length),
            )
        except UplinkError as cause:
            raise service.ServiceError(str(cause)) from None
    clock = (
        "emulator"
        if virtual or service.FusionClient(described.fusion).status().emulated
        else "host"
    )
    if as_json:
        figures = {"format_version": FORMAT_VERSION, **asdict(result), "clock": clock}
        print(
            json.dumps(figures | {"scheme": scheme, "levels": levels, "digits": digits}, indent=2)
        )
        return
    rows = {
        "summed": f"{parameters:,} parameters from {result.nodes} node{'s' * (result.nodes > 1)}",
        "real time": f"{result.seconds:.2f} s, by the {clock}'s clock",
        "parameters per second": f"{result.parameters_per_second:,.0f}",
        "wrong sums": f"{result.wrong:,}",
    }
    if result.left_out:
        rows["left out"] = ", ".join(result.left_out)
    print("\n".join(f"{name:<23}{value}" for name, value in rows.items()))
