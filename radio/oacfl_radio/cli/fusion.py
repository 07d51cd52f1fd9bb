"""`oacfl testbed fusion`."""

from oacfl_radio.cli.serving import FirmwareOption, TestbedOption, serve


def command(testbed: TestbedOption, firmware: FirmwareOption = None) -> None:
    """Run the service of the fusion node's radio, until stopped."""
    from oacfl_radio.service import FusionService, read_testbed

    service = FusionService(read_testbed(testbed, firmware=firmware))
    serve(service, f"{service.host.name} is listening on {service.host.listen}")
