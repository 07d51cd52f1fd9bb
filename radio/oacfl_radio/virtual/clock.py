"""The emulator's clock: a discrete-event simulation of the hosts and the medium.

Each host has a time of its own, which moves by the stated cost of its work and never by what this
computer really takes. A request takes effect when the medium reaches its time, and the medium never
passes a host that is still computing. So a host that is too slow misses the transmission, as it
would in a lab, and one seed gives one result on a computer under any load.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from oacfl_radio.virtual.medium import Medium

#: How long, in real time, the clock stands still for a host that has stopped making requests.
PATIENCE_S = 3.0

_ROUNDING_S = 1e-6


@dataclass(eq=False)
class Host:
    """The computer in front of one radio."""

    #: When its last request ended.
    time: float = 0.0
    #: Its computing since then, in seconds.
    computing: float = 0.0
    #: Whether that includes the samples of its next block.
    prepared: bool = False
    #: Whether it takes part in the protocol. Other programs cost no time and are not waited for.
    attending: bool = False
    #: Whether the clock has run out of patience and gone on without it.
    frozen: bool = False
    #: Whether its last wait for a trigger was ended by real time. Starting it again costs nothing.
    restarts: bool = False
    waits: list["Wait"] = field(default_factory=list)


@dataclass(eq=False)
class Wait:
    """A request that goes on at the time `due()`, which is infinite while it is not known."""

    host: Host | None
    due: Callable[[], float]
    #: Called in the clock's thread at that time, before anything else can happen.
    action: Callable[[], None]
    #: Whether it also ends when every other host is waiting for the air.
    until_rest: bool = False
    time: float = math.inf
    done: threading.Event = field(default_factory=threading.Event)


class Clock:
    """Owns the thread that runs the medium. Hold `lock` to touch a board or anything here."""

    def __init__(self, medium: Medium) -> None:
        self.lock = threading.Lock()
        #: Notify this after anything that may let time pass.
        self.changed = threading.Condition(self.lock)
        self.medium = medium
        self.hosts = [Host() for _ in medium.boards]
        self._waits: list[Wait] = []
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="oacfl-medium", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        with self.lock:
            self._stopping = True
            self.changed.notify()
        self._thread.join()

    def wait(self, wait: Wait, timeout_s: float | None = None) -> bool:
        """Let go of the lock until `wait` ends, or return False after `timeout_s` of real time."""
        if wait not in self._waits:
            wait.time = wait.due()
            self._waits.append(wait)
            if wait.host:
                wait.host.waits.append(wait)
                wait.host.frozen = False
        self.changed.notify()
        self.lock.release()
        try:
            wait.done.wait(timeout_s)
        finally:
            self.lock.acquire()
        return wait.done.is_set()

    def end(self, wait: Wait) -> None:
        """End a wait without its action."""
        if wait in self._waits:
            self._waits.remove(wait)
            if wait.host:
                wait.host.waits.remove(wait)
        wait.done.set()

    def _run(self) -> None:
        deadline = None
        while not self._stopping:
            with self.lock:
                if self._advance():
                    deadline = None
                    continue
                if not self._late():
                    deadline = None
                elif deadline is None:
                    deadline = time.monotonic() + PATIENCE_S
                elif time.monotonic() >= deadline:
                    for host in self._late():
                        host.frozen = True
                    continue
                if not self._stopping:
                    self.changed.wait(deadline and deadline - time.monotonic())

    def _computing(self) -> list[Host]:
        return [host for host in self.hosts if host.attending and not (host.waits or host.frozen)]

    def _late(self) -> list[Host]:
        """The hosts that keep another from going on."""
        needed = any(wait.time < math.inf or wait.until_rest for wait in self._waits)
        if not (needed or (self._waits and not self.medium.at_rest)):
            return []
        earliest = min(wait.time for wait in self._waits)
        return [host for host in self._computing() if host.time < earliest]

    def _advance(self) -> bool:
        """Take the next step, unless a host may yet do something before it."""
        if not self._waits:
            return False
        medium, first = self.medium, min(self._waits, key=lambda wait: wait.time)
        if any(host.time < first.time for host in self._computing()):
            return False
        if first.time == math.inf and medium.at_rest:
            resting = next((wait for wait in self._waits if wait.until_rest), None)
            if resting is None:
                return False
            first = resting
        elif medium.now < first.time:
            if medium.step(first.time):
                for wait in self._waits:
                    wait.time = wait.due()
            return True
        elif (due := first.due()) > medium.now + _ROUNDING_S:  # its host has flushed the capture
            first.time = due
            return True
        first.action()
        self.end(first)
        return True
