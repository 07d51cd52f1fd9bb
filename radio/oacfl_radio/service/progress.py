"""A job's progress and its radio time, as lines for a terminal or a log."""

import logging
import statistics
import time
from collections.abc import Callable

from oacfl_radio.service.fusion_client import RoundProgress

_flower_log = logging.getLogger("flwr")
_EVERY_S = 10.0


class ProgressLines:
    """Writes a line after each transmission, and every ten seconds during a long one.

    By default they go to Flower's log, which `flwr run --stream` shows.
    """

    def __init__(self, write: Callable[[str], None] = _flower_log.info) -> None:
        self._write = write
        self._last: float | None = None
        #: The radio time so far, by round.
        self.seconds: dict[int, float] = {}

    def __call__(self, progress: RoundProgress) -> None:
        self.seconds[progress.round] = progress.round_seconds
        now, nodes = time.monotonic(), len(progress.nodes)
        what = f"{progress.length:,} symbols from {nodes} node{'s' * (nodes > 1)}"
        if progress.state == "finished":
            self._last = None
            self._write(
                f"radio: {what}; round {progress.round} has taken "
                f"{progress.round_seconds:.2f} s of radio time"
            )
        elif self._last is None:
            self._last = now
        elif now - self._last >= _EVERY_S:
            self._last = now
            share = progress.done / progress.length
            self._write(f"radio: {share:.0%} of {what} in round {progress.round}")

    def summarise(self) -> None:
        if times := list(self.seconds.values()):
            self._write(
                f"radio: {statistics.fmean(times):.2f} s of radio time per round on average, and "
                f"{max(times):.2f} s at most"
            )
