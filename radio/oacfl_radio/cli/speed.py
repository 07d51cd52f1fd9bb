"""`oacfl testbed speed`."""

import json
import math
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption, RoomOption, choose_nodes, room_named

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
    scheme: Annotated[
        str | None,
        typer.Option(help="generic (the default) or simplex; with stock firmware, non-coherent."),
    ] = None,
    levels: Annotated[int, typer.Option(help="Levels of the test symbols.")] = 8,
    digits: Annotated[int, typer.Option(help="Levels that share a complex dimension.")] = 1,
    seed: Annotated[int, typer.Option(help="Fixes the symbols and the virtual room.")] = 0,
    room: RoomOption = None,
    firmware: FirmwareOption = None,
    spreading: Annotated[
        int | None, typer.Option(help="That key of a virtual testbed with stock firmware.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Sum a model in the air; give the parameters per second of real time, and the wrong sums."""
    from oacfl.channel.uplink import UplinkError
    from oacfl.cli.shared import progress
    from oacfl.core.constellation import Constellation
    from oacfl.schemes import as_scheme
    from oacfl_radio import service
    from oacfl_radio.device.settings import as_firmware
    from oacfl_radio.service import speed
    from oacfl_radio.service.channel import check_radios_send, default_scheme

    environment = room_named(room, virtual=virtual)
    described, count = choose_nodes(testbed, virtual, nodes, firmware)
    if described and spreading is not None:
        raise ValueError("--spreading goes with --virtual; otherwise set it in the testbed file")
    running = described.firmware if described else as_firmware(firmware or "oacfl")
    scheme = scheme or default_scheme(running) or "generic"
    check_radios_send(chosen := as_scheme(scheme, Constellation(levels, digits)), running)
    constellation = chosen.constellation
    speed.check(count, parameters, constellation, seed)
    with ExitStack() as stack:
        if described is None:
            emulated = service.VirtualServices(
                count, seed=seed, environment=environment, firmware=firmware, spreading=spreading
            )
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
    if as_json:
        figures = {"format_version": FORMAT_VERSION, **asdict(result), "firmware": running}
        print(
            json.dumps(figures | {"scheme": scheme, "levels": levels, "digits": digits}, indent=2)
        )
        return
    rows = {
        "summed": f"{parameters:,} parameters from {result.nodes} node{'s' * (result.nodes > 1)}",
        "real time": f"{result.seconds:.2f} s, by the {result.clock}'s clock",
        "parameters per second": f"{result.parameters_per_second:,.0f}",
        "wrong sums": f"{result.wrong:,}",
    }
    if running == "stock":
        exact = math.floor(result.exact_counts * 1e4) / 1e4  # one wrong count is not 100 %
        rows["exact counts"] = f"{exact:.2%}, with a bias of {result.count_bias:+.3f}"
    if result.left_out:
        rows["left out"] = ", ".join(result.left_out)
    print("\n".join(f"{name:<23}{value}" for name, value in rows.items()))
