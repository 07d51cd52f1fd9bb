"""The checks in order. Each stage is imported only if the libraries that it needs have passed."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from oacfl_radio.doctor.findings import Finding
from oacfl_radio.doctor.software import check_software


def examine(
    testbed: Path | None,
    uris: Sequence[str],
    machine: str | None,
    air: bool,
    firmware: str | None = None,
) -> Iterator[Finding]:
    wanted = testbed is not None or bool(uris)
    failed = set()
    for finding in check_software(radios=wanted):
        if finding.status == "failed":
            failed.add(finding.check)
        yield finding
    if not wanted:
        remedy = "to check radios, add --testbed FILE or --radio URI"
        yield Finding("testbed", "skipped", "no testbed file is named", remedy)
    elif "numerics" in failed:
        yield Finding("testbed", "skipped", "it cannot be checked until the above is mended")
    else:
        from oacfl_radio.doctor.testbed import check_testbed

        yield from check_testbed(testbed, uris, machine, air, "radio-extra" not in failed, firmware)
