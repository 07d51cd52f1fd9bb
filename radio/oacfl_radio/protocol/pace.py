"""How much time the fusion node gives the nodes' hosts."""

from typing import NamedTuple

from oacfl.core.checks import real_number
from oacfl_radio.fpga.registers import READOUT_CYCLES
from oacfl_radio.times import MAX_TURNAROUND_S, TURNAROUND_S, Times

MAX_SLOWDOWN = 16

_CLEAN_TRAINS_TO_SPEED_UP = 16
# The factor of a small step, up or down.
_STEP = 1.25
# A node starts a train about this many bursts ahead of the air.
_HEAD_START = 2


class Slowdowns(NamedTuple):
    """The factors by which these hosts have proved to need more: each has a cause of its own."""

    commands: float = 1.0
    retuning: float = 1.0
    bursts: float = 1.0

    def times(self, commands: float = 1, retuning: float = 1, bursts: float = 1) -> "Slowdowns":
        factors = zip(self, (commands, retuning, bursts), strict=True)
        return Slowdowns(*(min(max(own * factor, 1.0), MAX_SLOWDOWN) for own, factor in factors))


class Pace:
    """The hosts' `times`, stretched by the `slowdowns`."""

    def __init__(self, turnaround_s: float, times: Times | None = None) -> None:
        #: 0 stands for the default.
        self.base_s = real_number("turnaround_s", turnaround_s, 0, MAX_TURNAROUND_S)
        self.times = times or Times()
        self.slowdowns = Slowdowns()
        self._clean = 0

    @property
    def slowdown(self) -> float:
        """The largest of the slowdowns."""
        return max(self.slowdowns)

    @property
    def turnaround_s(self) -> float:
        """The time to decode a command and load the answer, or to listen again after one."""
        return (self.base_s or TURNAROUND_S) * self.slowdowns.commands

    @property
    def retune_s(self) -> float:
        return self.times.retune_s * self.slowdowns.retuning

    def upload_s(self, samples: int) -> float:
        return (self.times.burst_s + self.times.sample_s * samples) * self.slowdowns.bursts

    def period(self, sent: int, captured: int, rate_hz: float) -> int:
        """The samples from burst to burst, if a node sends and the fusion node captures so many."""
        return max(round(self.upload_s(sent) * rate_hz), READOUT_CYCLES * captured + 256, 2 * sent)

    def note_broken_train(self, bursts: float) -> None:
        """A host that loses its head start in so many bursts is too slow by that share of each.

        One that is lost at once may also have been late for the command.
        """
        behind = min(max(1 + _HEAD_START / bursts, _STEP), 2)
        commands = _STEP if bursts <= _HEAD_START else 1
        self.slowdowns, self._clean = self.slowdowns.times(commands, bursts=behind), 0

    def note_clean_train(self) -> None:
        """A host that was slow once, or only seemed so, must not slow the testbed for ever."""
        self._clean += 1
        if self._clean >= _CLEAN_TRAINS_TO_SPEED_UP:
            self.slowdowns, self._clean = self.slowdowns.times(*[1 / _STEP] * 3), 0
