"""A testbed file, and everything that it names."""

import math
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from oacfl.core.checks import unknown
from oacfl.files import describe_error
from oacfl_radio.deploy import manifest as manifests
from oacfl_radio.doctor.credentials import REDEPLOY, file_remedy
from oacfl_radio.doctor.federation import check_federation
from oacfl_radio.doctor.findings import Finding
from oacfl_radio.doctor.place import Place
from oacfl_radio.doctor.radios import open_radio
from oacfl_radio.phy.ppdu import MAX_ROTATION
from oacfl_radio.service.testbed import Testbed, read_testbed

# The tolerance of a Pluto's oscillator.
_OSCILLATOR_ERROR = 25e-6
_NO_KEY = Finding(
    "command key",
    "warning",
    "the file has no command key, so anyone in radio range can make a node send its update",
    "run oacfl testbed deploy again and install every machine's folder; or write a secret with "
    "'openssl rand -hex 32', copy it to every machine and name it as command-key-file",
)


def check_testbed(
    path: Path | None,
    uris: Sequence[str],
    machine: str | None,
    air: bool,
    have_grpc: bool,
    firmware: str | None = None,
) -> Iterator[Finding]:
    """`uris` are further radios to open. Services are called only if `have_grpc`."""
    owned: set[str] = set()
    if path is not None:
        try:
            testbed = read_testbed(path, firmware=firmware)
        except (ValueError, OSError) as cause:
            yield Finding("testbed", "failed", describe_error(cause), _remedy(cause))
        else:
            yield _judge_file(testbed)
            firmware = testbed.firmware
            if testbed.fusion.command_key_file is None and firmware != "stock":
                yield _NO_KEY
            place = yield from _locate(testbed, machine)
            if have_grpc:
                owned = {h.radio.uri for h in (testbed.fusion, *testbed.nodes) if place.holds(h)}
                yield from _check_running(testbed, place, air)
            else:
                yield Finding("service", "skipped", "none can be called without the radio extra")
    for uri in dict.fromkeys(uris):
        if uri not in owned:
            yield open_radio(uri, firmware=firmware or "oacfl")


def _remedy(cause: Exception) -> str:
    if isinstance(cause, PermissionError):
        return file_remedy(cause)
    if isinstance(cause, OSError):
        return "give the file's path with --testbed or in OACFL_TESTBED"
    if "needs TLS and a token" in str(cause):
        return "oacfl testbed deploy adds them; check the testbed.toml that it writes"
    return "correct the file; docs/radios/testbed.md lists its keys"


def _judge_file(testbed: Testbed) -> Finding:
    count, radio = len(testbed.nodes), testbed.fusion.radio
    outline = f"{testbed.path}: {count} node{'s' * (count > 1)} at {radio.frequency_hz / 1e6:g} MHz"
    offset_hz = 2 * _OSCILLATOR_ERROR * radio.frequency_hz
    if offset_hz <= MAX_ROTATION * radio.sample_rate_hz:
        return Finding("testbed", "ok", outline)
    detail = (
        f"{outline}, where two radios may differ by {offset_hz / 1e3:.0f} kHz; at this sample rate "
        f"one that is over {MAX_ROTATION * radio.sample_rate_hz / 1e3:.0f} kHz off is never heard"
    )
    remedy = f"raise sample-rate-hz to {math.ceil(offset_hz / MAX_ROTATION / 1e5) / 10:g}e6 or more"
    return Finding("testbed", "warning", detail, remedy)


def _locate(testbed: Testbed, machine: str | None) -> Generator[Finding, None, Place]:
    machines = dict.fromkeys(host.machine.lower() for host in (testbed.fusion, *testbed.nodes))
    if machine is not None and machine.lower() not in machines:
        remedy = "give --machine as the testbed file has it"
        yield Finding("machine", "failed", unknown("machine", machine, machines), remedy)
    folder, manifest = testbed.path.parent, None
    if (folder / manifests.FILE).exists():
        try:
            manifest = manifests.read_manifest(folder)
        except (ValueError, OSError) as cause:
            yield Finding("deployment", "failed", describe_error(cause), REDEPLOY)
    return Place(folder, machine or (manifest.machine if manifest else None), manifest)


def _check_running(testbed: Testbed, place: Place, air: bool) -> Iterator[Finding]:
    from oacfl_radio.doctor.services import check_air, check_host

    hosts = [testbed.fusion, *testbed.nodes]
    if place.manifest and not place.holds(testbed.fusion):
        hosts = [host for host in hosts if place.holds(host)]
        detail = f"those of other machines can be checked on {testbed.fusion.machine}"
        yield Finding("service", "skipped", detail)
    # All at once, so that twenty dead machines cost one timeout.
    with ThreadPoolExecutor(max(len(hosts), 1)) as pool:
        for findings in pool.map(lambda host: check_host(testbed, host, place), hosts):
            yield from findings
    if place.manifest:
        yield from check_federation(testbed, place.manifest, place)
    if air:
        yield from check_air(testbed)
