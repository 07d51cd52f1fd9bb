"""The number of each command, which rises across restarts whatever the calendar does."""

import logging
import os
import sys
from pathlib import Path

logger = logging.getLogger(__name__)

_DIGITS = 20
# Over a thousand years from 1970, and half of what a seal can hold.
_DAMAGED = 2**55
# A power cut loses the last writes, of the 30 s for which Linux may hold them back.
_LOST_MICROSECONDS = 120 * 10**6


class Counter:
    """Follows the calendar, in microseconds, but never falls below a file in the user's state.

    A host without a clock battery starts in 1970. Every testbed of a user shares the file.
    """

    def __init__(self, *, kept: bool) -> None:
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        self._path = Path(state, "oacfl", "command-counter") if kept else None
        self._last = 0

    def next(self, now_us: int) -> int:
        number = max(self._last + 1, now_us)
        if self._path is not None:
            try:
                number = self._raise_above_file(self._path, number)
            except OSError as cause:
                logger.warning(
                    "%s cannot be written (%s). If this host restarts with its clock set back, "
                    "the nodes will refuse its commands; set XDG_STATE_HOME to a writable folder",
                    *(self._path, cause.strerror),
                )
                self._path = None
        self._last = number
        return number

    def _raise_above_file(self, path: Path, number: int) -> int:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX)
            text = file.read(_DIGITS)
            if text.isdigit() and number <= int(text) < _DAMAGED:
                number = int(text) + (1 if self._last else _LOST_MICROSECONDS)
            file.seek(0)
            file.write(b"%0*d\n" % (_DIGITS, number))
        return number
