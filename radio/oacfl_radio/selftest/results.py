"""The result of one step, and the file that holds them all."""

import platform
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import oacfl
from oacfl_radio.device import RadioSettings
from oacfl_radio.device.transceiver import libraries
from oacfl_radio.doctor.findings import Finding, Status

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """`radio` is "fusion" or "node-N", never a name of the user's. `values` are for programs."""

    step: str
    radio: str
    status: Status
    measured: str
    assumed: str = ""
    remedy: str = ""
    values: dict[str, float] = field(default_factory=dict)

    def finding(self) -> Finding:
        detail = self.measured + f" (assumed: {self.assumed})" * bool(self.assumed)
        return Finding(self.step, self.status, detail, self.remedy, self.radio)


def judged(
    step: str,
    radio: str,
    holds: bool,
    texts: tuple[str, str, str],
    otherwise: Status = "failed",
    **values: float,
) -> Result:
    """`texts` are what was measured, what was assumed, and the remedy if that does not hold."""
    measured, assumed, remedy = texts
    numbers = {name: float(value) for name, value in values.items()}
    return Result(
        step, radio, "ok" if holds else otherwise, measured, assumed, remedy * (not holds), numbers
    )


def report(results: Sequence[Result], settings: RadioSettings, emulated: bool) -> dict[str, Any]:
    """What a bug report needs. It has no key, token, path, address or computer's name."""
    return {
        "format_version": FORMAT_VERSION,
        "ok": all(result.status != "failed" for result in results),
        "oacfl": oacfl.__version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "libiio": "{}.{}".format(*libraries()[1].version),
        "firmware": settings.firmware,
        "frequency_hz": settings.frequency_hz,
        "sample_rate_hz": settings.sample_rate_hz,
        "emulated": emulated,
        "steps": [asdict(result) for result in results],
    }
