"""The time that one connection's requests cost its host on the emulator's clock."""

import errno
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from oacfl_radio.virtual.clock import Wait

if TYPE_CHECKING:
    from oacfl_radio.virtual.iiod import Server

T = TypeVar("T")

_LONGEST_SLEEP_S = 1e6
_RETRY_S = 0.05


class HostTime:
    """Each method is called with the clock's lock held."""

    def __init__(self, server: "Server") -> None:
        self._server, self._board, self._host = server, server.board, server.host
        self._clock, self._medium = server.clock, server.clock.medium
        self._ended = False
        self._waiting: Wait | None = None

    def end(self) -> None:
        self._ended = True
        if self._waiting:
            self._clock.end(self._waiting)
        if self._server.attendant is self:
            self._host.attending = False
        self._clock.changed.notify()

    def tell(self, name: str, value: float) -> None:
        """Take what a host writes to an attribute of the clock."""
        host, now, times = self._host, self._medium.now, self._server.times
        costs = {"computed": times.modulation, "calls": times.call, "bytes": times.byte}
        if not math.isfinite(value) or (name == "sleep_until" and value > now + _LONGEST_SLEEP_S):
            raise ValueError(name)
        if name == "sleep_until":
            moment = max(value, host.time + host.computing)
            self._await(lambda: moment, self._spend, gives_up=lambda: errno.EAGAIN)
        elif name == "next_round":
            moment = max(now, host.time) + self._server.between_rounds_s
            self._await(lambda: moment, self._spend)
        elif name in costs:
            host.computing += costs[name] * max(value, 0) * host.attending
            host.prepared |= name == "computed"
        elif name == "idle":
            host.attending = False
            self._clock.changed.notify()
        elif name != "attending":
            raise OSError(errno.ENOENT, name)
        elif value:
            host.time, host.computing, host.frozen = max(now, host.time), 0.0, False
            self._server.attendant, host.attending = self, True
        elif host.attending:
            # The others finish first, so that it makes no difference when this host comes back.
            self._await(lambda: math.inf, self._spend, until_rest=True)
            host.attending = False
            self._clock.changed.notify()

    def _spend(self) -> None:
        self._host.computing = 0.0

    def request(self, action: Callable[[], T], work: float = 0.0) -> T:
        """Do `action` once the host has spent the time for a request, and for `work` before it."""
        host = self._host
        if host.restarts or not host.attending:
            self._clock.changed.notify()
            return self._apply(action)
        moment = host.time + host.computing + work + self._server.draw_request()
        host.computing = 0.0
        return self._await(lambda: moment, action)

    def transfer(self, due: Callable[[], float], action: Callable[[], T]) -> T:
        """Wait for a DMA. iiod's timeout is in real time, and passes only in an idle room."""

        def timed_out() -> int:
            idle = not (self._medium.active or self._board.dma.busy) and due() == math.inf
            self._host.restarts = idle
            return errno.ETIMEDOUT * idle

        self._host.restarts = False
        return self._await(due, action, gives_up=timed_out)

    def _await(
        self,
        due: Callable[[], float],
        action: Callable[[], T],
        *,
        gives_up: Callable[[], int] = lambda: 0,
        until_rest: bool = False,
    ) -> T:
        """Do `action` at the time `due()`. After each timeout `gives_up` may name an error."""
        outcome: list[T | Exception] = []

        def act() -> None:
            self._host.time = max(self._medium.now, self._host.time * self._host.attending)
            try:
                outcome.append(self._apply(action))
            except Exception as error:  # it belongs to the session's thread, not the clock's
                outcome.append(error)

        if self._ended:
            raise ConnectionError
        self._waiting = wait = Wait(self._host, due, act, until_rest)
        timeout_s = self._server.timeout_s
        while not self._clock.wait(wait, timeout_s):
            if number := gives_up():
                self._clock.end(wait)
                raise OSError(number, os.strerror(number))
            timeout_s = _RETRY_S
        if not outcome:
            raise ConnectionError
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    def _apply(self, action: Callable[[], T]) -> T:
        self._medium.catch_up(self._board)
        try:
            return action()
        finally:
            self._medium.notice(self._board)
