"""The time by which a host plans: its own, or that of the emulator behind its radio."""

import errno
import time
from typing import Any

#: Only an emulated Pluto has this IIO device.
CLOCK_DEVICE = "oacfl-emulator-clock"


class HostClock:
    """The computer's clock. Real time passes by itself, so it needs to be told nothing."""

    def now(self) -> float:
        return time.monotonic()

    def last_time(self) -> float:
        """The time as well as it is known without a request to the radio. Any thread may ask."""
        return self.now()

    def sleep_until(self, moment: float) -> None:
        time.sleep(max(0.0, moment - self.now()))

    def attend(self, attending: bool) -> None:
        """Say that this host starts or stops taking part in the protocol."""

    def next_round(self) -> None:
        """Say that the hosts have been training since the last transmission."""

    def idle(self) -> None:
        """Say that this host waits for the network, until it next attends."""

    def compute(self, samples: int) -> None:
        """Say that this host has computed so many of the samples that it sends next."""

    def use_network(self, calls: int, size: int) -> None:
        """Say that this host makes or answers so many calls, with `size` bytes in all."""


class EmulatorClock(HostClock):
    """Stands in for the computer's clock, and tells a host nothing but the time."""

    def __init__(self, device: Any) -> None:
        self._attributes = device.attrs
        self.now()

    def now(self) -> float:
        self._time = float(self._attributes["now"].value)
        return self._time

    def last_time(self) -> float:
        return self._time

    def sleep_until(self, moment: float) -> None:
        while True:
            try:
                self._attributes["sleep_until"].value = repr(float(moment))
                return
            except OSError as error:
                # The emulator answers before libiio would give up on the connection.
                if error.errno != errno.EAGAIN:
                    raise

    def attend(self, attending: bool) -> None:
        self._attributes["attending"].value = str(int(attending))

    def next_round(self) -> None:
        self._attributes["next_round"].value = "1"

    def idle(self) -> None:
        self._attributes["idle"].value = "1"

    def compute(self, samples: int) -> None:
        self._attributes["computed"].value = str(samples)

    def use_network(self, calls: int, size: int) -> None:
        self._attributes["calls"].value = str(calls)
        self._attributes["bytes"].value = str(size)
        self.sleep_until(self.now())


def clock_of(context: Any) -> HostClock:
    device = context.find_device(CLOCK_DEVICE)
    return HostClock() if device is None else EmulatorClock(device)
