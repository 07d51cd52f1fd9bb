"""The times that a testbed allows its hosts. Clients read them without loading the protocol."""

from dataclasses import dataclass, fields

from oacfl.core.checks import real_number

TURNAROUND_S, MAX_TURNAROUND_S = 0.05, 2
#: Each of the `Times` may be set to so many times its default.
MAX_TIMES = 100


@dataclass(frozen=True)
class Times:
    """What a node's host is given, in seconds. The defaults are assumed; a self-test measures."""

    #: To correct its oscillator.
    retune_s: float = 0.1
    #: To compute and upload one sample, and each burst besides.
    sample_s: float = 0.6e-6
    burst_s: float = 3e-3

    def __post_init__(self) -> None:
        for field in fields(self):
            limit = MAX_TIMES * getattr(Times, field.name)
            real_number(field.name, getattr(self, field.name), 0, limit)
