"""From the measured times to the pace of a testbed, and into its file."""

from collections.abc import Sequence
from dataclasses import asdict, astuple

import tomlkit

from oacfl.files import read_text, write_atomically
from oacfl_radio.selftest.results import Result
from oacfl_radio.service.testbed import FORMAT_VERSION, Testbed
from oacfl_radio.times import MAX_TIMES, MAX_TURNAROUND_S, Times

# A median leaves out the hosts' jitter. A wait that is too short costs a whole synchronisation,
# whereas a train has its head start to draw on.
_WAIT_MARGIN, _UPLOAD_MARGIN = 1.5, 1.2

#: The turnaround, and the other times.
Pacing = tuple[float, Times]


def measured_pace(results: Sequence[Result], testbed: Testbed) -> Pacing | None:
    """The times of the slowest host, with a margin; None if they were not all measured."""

    def slowest(name: str, margin: float, limit: float) -> float | None:
        found = [result.values[name] for result in results if name in result.values]
        return min(float(f"{margin * max(found):.2g}"), limit) if found else None

    retune_s = slowest("retune_s", _WAIT_MARGIN, MAX_TIMES * Times.retune_s)
    sample_s = slowest("sample_s", _UPLOAD_MARGIN, MAX_TIMES * Times.sample_s)
    burst_s = slowest("burst_s", _UPLOAD_MARGIN, MAX_TIMES * Times.burst_s)
    if retune_s is None or sample_s is None or burst_s is None:
        return None
    # Stock nodes decode no commands, so their turnaround stays as it is.
    turnaround_s = slowest("turnaround_s", _WAIT_MARGIN, MAX_TURNAROUND_S) or testbed.turnaround_s
    return turnaround_s, Times(retune_s, sample_s, burst_s)


def no_faster(pacing: Pacing, testbed: Testbed) -> Pacing:
    """For a testbed whose other computers were not measured, and may need all their time."""
    return max(pacing[0], testbed.turnaround_s), Times(
        *map(max, astuple(pacing[1]), astuple(testbed.times))
    )


def as_text(pacing: Pacing, text: str = "") -> str:
    """A testbed file's `text` with these times. Its comments and its layout stay."""
    document = tomlkit.parse(text)
    for name, value in (("format_version", FORMAT_VERSION), ("turnaround-s", pacing[0])):
        spellings = name.replace("_", "-"), name.replace("-", "_")
        document[next((key for key in spellings if key in document), name)] = value
    document["times"] = {name.replace("_", "-"): value for name, value in asdict(pacing[1]).items()}
    return tomlkit.dumps(document)


def save(pacing: Pacing, testbed: Testbed) -> None:
    write_atomically(testbed.path, as_text(pacing, read_text(testbed.path)))
