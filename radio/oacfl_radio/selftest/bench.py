"""Which radios a self-test has before it, and the files that it leaves."""

import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from oacfl.files import describe_error, free_name, write_atomically
from oacfl_radio.deploy import manifest
from oacfl_radio.device.settings import as_firmware
from oacfl_radio.doctor.place import Place
from oacfl_radio.selftest import pacing
from oacfl_radio.selftest.results import Result
from oacfl_radio.service.testbed import (
    ENVIRONMENT_VARIABLE,
    Host,
    Testbed,
    build_testbed,
    format_testbed,
    read_testbed,
    with_firmware,
)
from oacfl_radio.virtual import Environment, VirtualTestbed
from oacfl_radio.virtual.testbed import FREQUENCY_HZ

# The path of a testbed that has no file, and so no services.
_NO_FILE = Path(os.devnull)


def report_path(out: Path | None) -> Path:
    path = out or free_name("selftest", ".json")
    if path.is_dir() or path.suffix.lower() != ".json":
        raise ValueError(f"out must name a .json file; got {path}")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: {path.parent} is not a writable folder")
    return path


@contextmanager
def emulated(
    nodes: int, firmware: str | None, seed: int, environment: Environment | None, fault: str | None
) -> Iterator[Testbed]:
    running = as_firmware(firmware or "oacfl")
    with VirtualTestbed(nodes, seed=seed, environment=environment, firmware=running) as radios:
        if fault:
            radios.spoil(0, fault)
        uris = [radios.uri(node) for node in (None, *range(nodes))]
        yield build_testbed(_NO_FILE, _entries(uris, FREQUENCY_HZ, running))


def describe(
    path: Path | None, uris: Sequence[str], frequency_hz: float | None, firmware: str | None
) -> Testbed:
    """Read the testbed file, or with `uris` write it. A file that exists must have those radios."""
    if not uris:
        if frequency_hz is not None:
            raise ValueError("--frequency goes with --radio; a testbed file has its own carrier")
        if path is None and not os.environ.get(ENVIRONMENT_VARIABLE):
            raise ValueError(
                "give --radio URI for each Pluto, or --testbed FILE, or --virtual for no hardware"
            )
        return read_testbed(path, firmware=firmware)
    if frequency_hz is None:
        raise ValueError("--radio needs --frequency: a carrier, in Hz, on which you may transmit")
    path, entries = path or Path("testbed.toml"), _entries(uris, frequency_hz, firmware)
    wanted = build_testbed(path.absolute(), entries if uris[1:] else _with_absent_node(entries))
    if not uris[1:]:
        return Testbed(_NO_FILE, wanted.fusion, (), wanted.turnaround_s)
    if not os.path.lexists(path):
        write_atomically(path, format_testbed(entries))
    found = read_testbed(path)
    if _outline(found) != _outline(wanted):
        raise ValueError(
            f"{path} exists, with other radios, carrier or firmware; leave out --radio and "
            "--frequency to test it as it is, or give --testbed another name"
        )
    return found


def free_hosts(testbed: Testbed, machine: str | None) -> list[Host]:
    """The hosts of this computer. Raises ValueError if there is none, or if a service runs."""
    everyone = testbed.fusion, *testbed.nodes
    if testbed.path == _NO_FILE:
        return list(everyone)
    folder = testbed.path.parent
    if machine is None and (folder / manifest.FILE).exists():
        machine = manifest.read_manifest(folder).machine
    hosts = list(filter(Place(folder, machine, None).holds, everyone))
    if not hosts:
        machines = ", ".join(dict.fromkeys(host.machine for host in everyone))
        raise ValueError(
            f"no radio of {testbed.path} is on this computer; --machine takes {machines}"
        )
    for host in hosts:
        address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host.listen.host, host.listen.host)
        with suppress(OSError), socket.create_connection((address, host.listen.port), 1):
            raise ValueError(f"{host.label} is running, and owns its radio; stop it first")
    return hosts


def settle(
    testbed: Testbed, hosts: Sequence[Host], results: Sequence[Result], *, keep_times: bool
) -> list[str]:
    """Put the measured times in the testbed file, and say what became of them."""
    measured = pacing.measured_pace(results, testbed)
    if measured is None or not testbed.nodes or any(one.status == "failed" for one in results):
        return []
    if len(hosts) <= len(testbed.nodes):
        measured = pacing.no_faster(measured, testbed)
    why = "as --keep-times asks" if keep_times else ""
    if (testbed.path.parent / manifest.FILE).exists():
        why = "since it is a deployed copy"
    try:
        if not why:
            pacing.save(measured, testbed)
            return [f"The measured times are now in {testbed.path}."]
    except OSError as cause:
        why = f"since {describe_error(cause)}"
    return [
        f"{testbed.path} is unchanged, {why}. Its times would be:",
        "",
        pacing.as_text(measured),
    ]


def _entries(uris: Sequence[str], frequency_hz: float, firmware: str | None) -> dict[str, object]:
    fusion, *nodes = ({"radio": uri} for uri in uris)
    return with_firmware({"frequency-hz": frequency_hz, "fusion": fusion, "nodes": nodes}, firmware)


def _with_absent_node(entries: dict[str, object]) -> dict[str, object]:
    """One radio is not yet a testbed, but its settings are checked like one's."""
    return entries | {"nodes": [{"radio": "usb:0.0"}]}


def _outline(testbed: Testbed) -> list[object]:
    radios = [host.radio for host in (testbed.fusion, *testbed.nodes)]
    return [(radio.uri, radio.frequency_hz, radio.firmware) for radio in radios]
