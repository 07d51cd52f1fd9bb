"""`oacfl doctor`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption


def command(
    testbed: Annotated[
        Path | None,
        typer.Option(
            envvar="OACFL_TESTBED", metavar="FILE", help="Also check this file and what it names."
        ),
    ] = None,
    radio: Annotated[
        list[str] | None,
        typer.Option(metavar="URI", help="Also check a Pluto that no service is using."),
    ] = None,
    air: Annotated[
        bool, typer.Option("--air", help="Transmit: check that every node is heard and in sync.")
    ] = False,
    machine: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="This computer's name in the file, if not its own."),
    ] = None,
    firmware: FirmwareOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check this computer and a testbed, and give remedies.

    The exit status is 1 if a check failed. Nothing is transmitted without --air.
    """
    from oacfl_radio.doctor import findings
    from oacfl_radio.doctor.examination import examine

    if testbed is None and (air or machine):
        raise ValueError(f"{'--air' if air else '--machine'} needs --testbed FILE")
    if radio or firmware:
        from oacfl_radio.device.settings import as_firmware, check_uri

        as_firmware(firmware or "oacfl")
        for uri in radio or ():
            check_uri("--radio", uri)
    found = []
    for finding in examine(testbed, radio or (), machine, air, firmware):
        found.append(finding)
        if not as_json:
            print(finding.line(), flush=True)
    print(
        json.dumps(findings.document(found), indent=2)
        if as_json
        else f"\n{findings.summary(found)}"
    )
    raise typer.Exit(0 if findings.healthy(found) else 1)
