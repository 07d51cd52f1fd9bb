"""ADI's frame counter `axi_tdd`, as the Pluto's stock firmware has it (hdl 065c8f186).

Times are counts of the radio's own samples. An attribute's key is what iiod calls it.
"""

import errno
import math

TDD = "iio:device4"
IDLE, ARMED, WAITING, RUNNING = range(4)

_CHANNELS = range(3)
_SWITCHES = ("enable", "sync_soft", "sync_external", "sync_internal", "sync_reset", "polarity")
# The register map ignores writes to these while the counter is enabled.
_LOCKED = ("burst_count", "startup_delay_raw", "frame_length_raw", "polarity", "on_raw", "off_raw")
_OWN = (*_SWITCHES[:-1], *_LOCKED[:3], "state")


def _key(channel: int, name: str) -> str:
    return f"{TDD} OUTPUT channel{channel} {name}"


#: The channels 1 and 2 rest high, so that the DMAs run freely.
POWER_UP = {
    **{f"{TDD} {name}": 0 for name in _OWN},
    **{_key(n, name): 0 for n in _CHANNELS for name in ("enable", "on_raw", "off_raw")},
    **{_key(n, "polarity"): int(n > 0) for n in _CHANNELS},
}


class FrameCounter:
    """The registers, and the values that the logic last took from them."""

    def __init__(self) -> None:
        self._registers = dict(POWER_UP)
        self._latched = dict(POWER_UP)
        #: The counter's clocks in a sample. They are two if the transceiver is in 2R2T mode.
        self.clocks = 1
        # The counter is 0 at `_origin`, and runs from then until `_end`.
        self._origin, self._end = math.inf, math.inf
        # For each channel: when its switch last took effect, and its position before that.
        self._switched = dict.fromkeys(_CHANNELS, (-math.inf, 0))

    def read(self, key: str, now: int) -> str:
        if key not in self._registers:
            raise OSError(errno.ENOENT, key)
        return str(self._state(now) if key == f"{TDD} state" else self._registers[key])

    def write(self, key: str, text: str, now: int) -> None:
        self.read(key, now)
        name, registers = key.rpartition(" ")[2], self._registers
        if (
            name == "state"
            or not text.isdigit()
            or int(text) >= 2 ** (1 if name in _SWITCHES else 32)
        ):
            raise OSError(errno.EINVAL, key)
        state, enabled = self._state(now), registers[f"{TDD} enable"]
        if name == "sync_soft":
            if int(text):
                self._synchronise(state, now)
            return
        if enabled and name in _LOCKED:
            return
        for channel in _CHANNELS:
            if key == _key(channel, "enable"):
                when = self._frame_end(now) if state == RUNNING else now
                self._switched[channel] = when, self._switch(channel, now)
        registers[key] = int(text)
        if registers[f"{TDD} enable"]:
            self._latched = dict(registers)
        if key == f"{TDD} enable" and state >= WAITING and not self._value("burst_count"):
            self._end = math.inf if int(text) else self._frame_end(now)

    def next_high(self, channel: int, now: int) -> float:
        """Return the first sample from `now` on at which a channel's output is high, if any."""
        on, off, polarity = (
            self._latched[_key(channel, name)] for name in ("on_raw", "off_raw", "polarity")
        )
        changes = {self._origin, self._switched[channel][0], self._end}
        moments = {now, *(moment for moment in changes if now < moment < math.inf)}
        if self._origin < math.inf:
            for moment in list(moments):
                start = self._frame_end(moment) - self._period
                edges = [
                    (count + k * self._cycles) / self.clocks for count in (on, off) for k in (0, 1)
                ]
                moments |= {math.ceil(start + edge) for edge in edges}
        high = (m for m in moments if m >= now and self._is_set(channel, m, on, off) != polarity)
        return min(high, default=math.inf)

    def _is_set(self, channel: int, now: float, on: int, off: int) -> bool:
        if not (self._origin <= now < self._end and self._switch(channel, now)):
            return False
        count = (now - self._origin) * self.clocks % self._cycles
        # A reset on the same count wins.
        return on <= count < off or (off < on < self._cycles and not off <= count < on)

    def _switch(self, channel: int, now: float) -> int:
        when, before = self._switched[channel]
        return self._registers[_key(channel, "enable")] if now >= when else before

    def _synchronise(self, state: int, now: int) -> None:
        if state == ARMED:
            self._origin = now + self._value("startup_delay_raw") / self.clocks
            self._end = self._origin + (self._value("burst_count") or math.inf) * self._period
        elif state == RUNNING and self._registers[f"{TDD} sync_reset"]:
            self._end += now + self._period - self._frame_end(now)
            self._origin = now

    def _state(self, now: int) -> int:
        if self._origin < math.inf and now < self._end:
            return WAITING if now < self._origin else RUNNING
        return ARMED if self._registers[f"{TDD} enable"] else IDLE

    def _frame_end(self, now: float) -> float:
        return self._origin + (max(now - self._origin, 0) // self._period + 1) * self._period

    def _value(self, name: str) -> int:
        return self._latched[f"{TDD} {name}"]

    @property
    def _cycles(self) -> int:
        """The end of a frame is registered, which takes a clock."""
        return self._value("frame_length_raw") + 1

    @property
    def _period(self) -> float:
        return self._cycles / self.clocks
