"""A Pluto and its firmware."""

import errno
import os

from oacfl_radio.device import FirmwareError, RadioError
from oacfl_radio.device.settings import EMULATED_URI
from oacfl_radio.device.tdd import check_firmware
from oacfl_radio.device.transceiver import libraries
from oacfl_radio.doctor.findings import Finding, failure
from oacfl_radio.fpga import Core, CoreError, CoreMissingError, registers

FLASH = (
    "build pluto.frm with fpga/pluto/build.sh and flash it as docs/radios/fpga-pluto.md describes"
)
_TIMEOUT_MS = 5000


def open_radio(uri: str, host: str | None = None, firmware: str = "oacfl") -> Finding:
    """Read the firmware's version, and nothing else: the transmitter is left as it is."""
    try:
        iio = libraries()[1]
    except RadioError:
        return Finding("radio", "skipped", f"{uri} cannot be opened without libiio", host=host)
    try:
        context = iio.Context(uri)
        context.set_timeout(_TIMEOUT_MS)
        if (device := context.find_device("cf-ad9361-lpc")) is None:
            return radio_fault(uri, f"{uri} is not an ADALM-Pluto: it has no AD936x", host)
        version = check_firmware(context, uri) if firmware == "stock" else Core(device).version
        return working_radio(uri, version, host, firmware)
    except FirmwareError as cause:
        return radio_fault(uri, str(cause), host)
    except CoreMissingError as cause:
        return radio_fault(uri, f"{uri}: {cause}", host)
    except (OSError, CoreError) as cause:
        return radio_fault(uri, f"no answer from the radio {uri}: {cause}", host)


def working_radio(uri: str, version: tuple[int, int], host: str | None, firmware: str) -> Finding:
    if firmware == "stock":
        return Finding(
            "radio", "ok", f"{uri}, stock firmware v{version[0]}.{version[1]}", host=host
        )
    detail = f"{uri}, FPGA core {version[0]}.{version[1]}"
    if version < (expected := (registers.VERSION_MAJOR, registers.VERSION_MINOR)):
        detail += f", which is older than this oacfl's {expected[0]}.{expected[1]}"
        return Finding("radio", "warning", detail, FLASH, host)
    return Finding("radio", "ok", detail, host=host)


def radio_fault(uri: str, message: str, host: str | None) -> Finding:
    """Explain the driver's message, which may have come from a service on another machine."""
    if "no oacfl core" in message:
        detail = f"{uri} runs stock firmware, which has no oacfl core"
        return Finding(
            "radio", "failed", detail, f"use it so with --firmware stock, or {FLASH}", host
        )
    if "not an ADALM-Pluto" in message:
        remedy = "correct the radio's URI"
    elif "FPGA core did not confirm" in message:
        remedy = "stop any other program that uses the radio, then unplug it and plug it in again"
    elif uri.startswith("usb:") and os.strerror(errno.EACCES) in message:
        remedy = "add the user to the group plugdev; deploy/install.sh installs the udev rule"
    elif uri.startswith("usb:"):
        remedy = "check the cable. A usb: URI changes whenever the radio is plugged in, so use ip:"
    elif uri.startswith(EMULATED_URI):
        remedy = "if this radio is an emulated one, start: oacfl testbed emulate"
    else:
        remedy = (
            "check that the cable is in the Pluto's middle socket, that its LED blinks, and that "
            "its host has an address on the Pluto's USB network (ip address)"
        )
    return failure("radio", message, remedy, host)
