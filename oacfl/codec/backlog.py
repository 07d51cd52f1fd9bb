"""When a node must hold back less than its compression usually allows.

A node that is held back takes the same step again. If that step is long, the sum of them leads
further from the optimum than the node was, and its updates grow from round to round without end.
"""

from __future__ import annotations

from typing import NamedTuple

# That is taken to be so once an update has grown by this factor, over so many rounds in which it
# never fell below this share of the one before. Those of a healthy run may double as steadily, or
# grow more by fits, and a needless cut slows it down.
_GROWTH, _ROUNDS, _FALL = 2.5, 8, 0.98
# The cut leaves something and wears off, since a rising learning rate looks the same.
_CUT, _RECOVERY = 0.25, 1.01


class Backlog(NamedTuple):
    """What a node has seen of one array's updates. Their sizes are RMS values.

    Attributes:
        cut: The most that the residual may add, as a multiple of the update; 0 if it is not cut.
        latest: The size of the latest update.
        least: The least size since the latest fall.
        rounds: The number of rounds since then.
    """

    cut: float = 0.0
    latest: float = 0.0
    least: float = 0.0
    rounds: float = 0

    def after(self, size: float, most: float) -> Backlog:
        """Take in the size of an update. A cut ends at the usual limit, `most`."""
        cut = self.cut * _RECOVERY if self.cut * _RECOVERY < most else 0.0
        if not 0 < _FALL * self.latest < size:
            return Backlog(cut, size, size)
        overshoots = self.rounds + 1 >= _ROUNDS and size > _GROWTH * self.least
        return Backlog(_CUT if overshoots else cut, size, min(self.least, size), self.rounds + 1)
