"""`oacfl testbed selftest`."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption, RoomOption, room_named


def command(
    testbed: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The testbed's file, whose services are stopped; by default $OACFL_TESTBED. With "
            "--radio, the file to write; testbed.toml.",
        ),
    ] = None,
    radio: Annotated[
        list[str] | None,
        typer.Option(metavar="URI", help="A Pluto. Repeat it: the first is the fusion node's."),
    ] = None,
    frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="With --radio, a carrier that you may use.")
    ] = None,
    firmware: FirmwareOption = None,
    machine: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="This computer's name in the file, if not its own."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report; the next free selftest[-N].json."),
    ] = None,
    keep_times: Annotated[
        bool, typer.Option("--keep-times", help="Do not put the measured times in the file.")
    ] = False,
    virtual: Annotated[bool, typer.Option("--virtual", help="Test emulated radios.")] = False,
    nodes: Annotated[int | None, typer.Option(help="How many virtual nodes; 2 by default.")] = None,
    fault: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Put a fault, such as drift, into virtual node 0."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the virtual room.")] = 0,
    room: RoomOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Test this computer's radios, from loopback to a sum.

    It transmits, and measures the hosts' times. The exit status is 1 if a step failed.
    """
    from oacfl_radio.service.requirements import require_driver, require_extra

    require_driver()
    require_extra("tomlkit")
    from oacfl.files import write_atomically
    from oacfl_radio.device.settings import EMULATED_URI
    from oacfl_radio.doctor import findings
    from oacfl_radio.selftest import bench, results, sequence

    environment = room_named(room, virtual=virtual)
    if virtual and (testbed or radio or machine or frequency is not None):
        raise ValueError("--virtual makes its own radios; leave out the options that name others")
    if not virtual and (nodes is not None or fault):
        raise ValueError(f"{'--fault' if fault else '--nodes'} goes with --virtual")
    path = bench.report_path(out)
    found: list[results.Result] = []
    with ExitStack() as stack:
        if virtual:
            count = 2 if nodes is None else nodes
            described = stack.enter_context(
                bench.emulated(count, firmware, seed, environment, fault)
            )
        else:
            described = bench.describe(testbed, radio or (), frequency, firmware)
        hosts = bench.free_hosts(described, machine)
        try:
            for result in sequence.self_test(described, hosts):
                found.append(result)
                if not as_json:
                    print(result.finding().line(), flush=True)
        except KeyboardInterrupt:
            found.append(results.Result("selftest", "fusion", "failed", "it was interrupted"))
    emulated = any(host.radio.uri.startswith(EMULATED_URI) for host in hosts)
    report = results.report(found, described.fusion.radio, emulated)
    write_atomically(path, json.dumps(report, indent=2) + "\n")
    lines = ["", findings.summary([result.finding() for result in found])]
    if not virtual:
        lines += bench.settle(described, hosts, found, keep_times=keep_times)
    lines.append(f"The report is in {path}. It has no secrets, and can go into a bug report.")
    print("\n".join(lines), file=sys.stderr if as_json else sys.stdout)
    if as_json:
        print(json.dumps(report, indent=2))
    raise typer.Exit(0 if report["ok"] else 1)
