"""`oacfl testbed node`."""

from typing import Annotated

import typer

from oacfl_radio.cli.serving import FirmwareOption, TestbedOption, serve


def command(
    node: Annotated[str, typer.Argument(help="The node's name, or its number from 0.")],
    testbed: TestbedOption,
    firmware: FirmwareOption = None,
) -> None:
    """Run the service of one node's radio, until stopped."""
    from oacfl_radio.service import NodeService, read_testbed

    host = read_testbed(testbed, firmware=firmware).node(node)
    serve(NodeService(host), f"{host.name} is listening on {host.listen}")
