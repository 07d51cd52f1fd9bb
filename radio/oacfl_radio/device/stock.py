"""A Pluto with ADI's own firmware, which sends and captures on a grid of frames."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np

from oacfl_radio.device.errors import RadioError
from oacfl_radio.device.radio import Radio
from oacfl_radio.device.settings import RadioSettings
from oacfl_radio.device.tdd import TX_DEPTH, TddConnection
from oacfl_radio.device.transceiver import MAX_BLOCKS
from oacfl_radio.phy.ofdm import Complex

# The most by which a host's clock and a radio's differ in rate.
_DRIFT = 200e-6


class StockPluto(Radio[TddConnection]):
    """Each transfer starts with a frame, to the sample. The host numbers frames by its own clock.

    That clock is good to a millisecond or so, which is enough to queue a block for the right frame.

    Attributes:
        frame_samples: The length of a frame; 0 until `restart`, and after a retuning or a failure.
    """

    def __init__(self, settings: RadioSettings) -> None:
        super().__init__(settings)
        self.frame_samples = 0
        # When frame 0 started, and when that was last set by the radio.
        self._origin = self._timed = 0.0

    @property
    def firmware_version(self) -> tuple[int, int]:
        with self._connection() as link:
            _ = link.tdd.state
            return link.version

    @property
    def frame_s(self) -> float:
        return self.frame_samples / self.settings.sample_rate_hz

    def start_of(self, frame: int) -> float:
        """The host's time at which a frame starts."""
        return self._origin + frame * self.frame_s

    def frame_at(self, moment: float) -> int:
        if not self.frame_samples:
            raise RadioError(f"the radio {self.settings.uri} has lost its frames")
        return math.floor((moment - self._origin) / self.frame_s)

    def restart(self, frame_samples: int, after_s: float = 0, since: float | None = None) -> None:
        """Start frame 0 `after_s` from now, or from the time `since`. Waiting blocks are dropped.

        If that time has passed, it starts a whole number of frames later.
        """
        with self._connection() as link:
            link.empty_tx()
            link.set_frame(frame_samples)
            self.frame_samples = frame_samples
            now = link.clock.now()
            self._origin = now + (after_s + (0 if since is None else since - now)) % self.frame_s
            link.clock.sleep_until(self._origin)
            link.tdd.sync_soft, self._timed = True, now

    def retime(self) -> None:
        """Wait for a frame to start, and take up what the host's clock has drifted from it."""
        with self._connection() as link:
            link.open_rx(2, 1)
            try:
                link.read()
                now = link.clock.now()
            finally:
                link.close_rx()
        # More than the clocks can have drifted means that the host was held up.
        error, most = math.remainder(now - self._origin, self.frame_s), _DRIFT * (now - self._timed)
        self._origin, self._timed = self._origin + min(max(error, -most), most), now

    def retune(self, offset_hz: float) -> float:
        self.frame_samples = 0  # the sample clock stops for an unknown time
        return super().retune(offset_hz)

    def close(self) -> None:
        self.frame_samples = 0
        super().close()

    def idle(self) -> None:
        """Say that this host waits for the network, so that an emulator goes on without it."""
        self._attending = False
        if self._link is not None:
            with self._connection() as link:
                link.clock.idle()

    def send(self, samples: Complex, lead: int = 0, *, at: float = -math.inf) -> None:
        """Queue a block of `lead` zeros and `samples`, no earlier than the time `at`.

        It goes out with the first frame that starts after this call and after the blocks before it.
        """
        if lead + len(samples) > TX_DEPTH or not np.isfinite(samples).all():
            raise ValueError(f"a block must be at most {TX_DEPTH} finite numbers")
        with self._connection() as link:
            link.clock.compute(len(samples))
            link.clock.sleep_until(max(at, link.clock.now()))
            link.push(np.pad(samples, (lead, 0)))

    def drop(self) -> None:
        """Take back the blocks that wait, and break off the one that is on the air."""
        with self._connection() as link:
            link.empty_tx()

    @contextmanager
    def capturing(self, samples: int, blocks: int) -> Iterator[Iterator[tuple[int, Complex]]]:
        """Capture the first `samples` of each frame from now on, and give them with its number.

        If the host falls `blocks` behind, frames are lost without a sign and the numbers are wrong.
        """
        with self._connection() as link:
            link.open_rx(samples, min(blocks, MAX_BLOCKS + 1))
            first = self.frame_at(link.clock.now()) + 1

        def read() -> Complex:
            if self._link is not link:
                raise RadioError(f"the radio {self.settings.uri} was lost during a capture")
            with self._connection():
                return link.read()

        try:
            yield ((frame, read()) for frame in count(first))
        finally:
            link.close_rx()

    def _connect(self) -> TddConnection:
        return TddConnection(self.settings)
