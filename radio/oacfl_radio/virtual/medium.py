"""The shared air: it carries every radio's DAC samples to every radio's ADC."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.models.measured import MEASURED
from oacfl_radio.device.transceiver import ADC_FULL_SCALE
from oacfl_radio.fpga.kernel import CORE, Record
from oacfl_radio.fpga.registers import CAPTURE_DEPTH
from oacfl_radio.phy.ofdm import amplitude
from oacfl_radio.virtual import kernels
from oacfl_radio.virtual.board import Board
from oacfl_radio.virtual.core_dma import CoreDma
from oacfl_radio.virtual.environment import Environment
from oacfl_radio.virtual.gated_dma import GatedDma
from oacfl_radio.virtual.kernels import PHASE_STEP
from oacfl_radio.virtual.paths import REACH, Paths

# Time is worked through in frames, which bounds memory however long a transmission lasts.
_FRAME = 4096
# A shorter pause belongs to the transmission around it.
_PAUSE_SAMPLES = 2048
# Samples are computed from so long before a gate opens, since its clock drifts meanwhile.
_GATE_MARGIN = 256
_NOISE_TABLE = 1 << 19
_ADC_NOISE_COUNTS = 1.0
# The bandwidth of the synthesisers' phase noise.
_LOOP_BANDWIDTH_HZ = 20e3


class Medium:
    """The boards, the first of them the fusion node's, and the time `now`. Not thread-safe.

    Samples are computed only while some radio sends or captures. The pauses between cost the same
    however long they are, and the room drifts through them.
    """

    def __init__(
        self,
        environment: Environment,
        random: np.random.Generator,
        own_randoms: Sequence[np.random.Generator],
    ) -> None:
        count = len(own_randoms)
        self._environment = environment
        self._random = random
        self._cores = np.zeros(count, CORE)
        self._rings = np.zeros((count, CAPTURE_DEPTH, 2), np.int16)
        self._radios = np.zeros(count, kernels.RADIO)
        self.boards = [
            Board(environment, own, (self._cores[place : place + 1], self._rings[place]))
            for place, own in enumerate(own_randoms)
        ]
        self._paths = Paths(count, environment, random)
        noise = random.standard_normal(2 * _NOISE_TABLE, np.float32) * np.float32(np.sqrt(0.5))
        self._noise = noise.view(np.complex64)
        self._first_tap = int(environment.latency_samples) - REACH
        self._history = self._first_tap + 2 * REACH
        self._air = np.zeros((count, 2, self._history + _FRAME), np.float32)
        self._queues, self._streams = np.zeros((2, count, _FRAME, 2), np.int16)
        self._jitter = random.normal(size=2 * count)
        self._drifted_at = 0.0
        self.now = 0.0
        #: Whether samples are being computed.
        self.active = False
        self.transmissions = 0
        for board in self.boards:
            self.notice(board)

    def notice(self, board: Board) -> None:
        """Take note of what a host may have changed."""
        radio: Record = self._radios[self.boards.index(board)]
        streams = isinstance(board.dma, CoreDma) and board.dma.streams
        radio["rate_hz"], radio["streams"] = board.transceiver.sample_rate_hz, streams

    def catch_up(self, board: Board) -> None:
        """Bring a board's DMAs to the present, before its host acts on them."""
        board.dma.drain(self.now)
        if isinstance(board.dma, GatedDma) and not self.active:
            board.transceiver.drift_to(self.now)
            board.dma.locate(self.now)

    @property
    def at_rest(self) -> bool:
        """Whether nothing will happen until a host steps in."""
        return not self.active and self._idle_seconds() == math.inf

    def step(self, limit: float) -> bool:
        """Move towards the time `limit` by a pause or a frame. Returns whether it was a frame."""
        if not self.active:
            idle = self._idle_seconds()
            if idle:
                kernels.skip(self._cores, self._radios, min(idle, limit - self.now))
                self.now = min(self.now + idle, limit)
                return False
            self._begin()
        self._follow_hosts()
        knots = math.ceil(min((limit - self.now) * self._rate, _FRAME) / PHASE_STEP)
        self._run_frame(max(knots, 1) * PHASE_STEP)
        return True

    def _gated(self) -> list[tuple[int, GatedDma]]:
        dmas = enumerate(board.dma for board in self.boards)
        return [(place, dma) for place, dma in dmas if isinstance(dma, GatedDma)]

    def _idle_seconds(self) -> float:
        """For how long no radio sends or captures, unless a host steps in."""
        seconds = float(kernels.idle_seconds(self._cores, self._radios))
        for place, dma in self._gated():
            if not self.active:
                dma.locate(self.now)
            samples = max(dma.idle_samples() - _GATE_MARGIN, 0)
            seconds = min(seconds, samples / self._radios["rate_hz"][place])
        return seconds

    def _begin(self) -> None:
        """Let the room drift through the pause, and draw what stays the same in a transmission."""
        boards, radios, random = self.boards, self._radios, self._random
        seconds, self._drifted_at = self.now - self._drifted_at, self.now
        self._paths.drift(seconds)
        for board in boards:
            board.transceiver.drift_to(self.now)
            self.catch_up(board)
            # Over such times the synthesisers' phases are anyone's guess.
            board.transceiver.phases += random.uniform(-np.pi, np.pi)
        busy = (board for board in boards if board.dma.busy or self._streaming(board))
        self._leader = next(busy, boards[0]).transceiver
        self._rate = self._leader.sample_rate_hz
        self._filters = self._paths.taps([board.transceiver for board in boards], self._rate)
        scatter = MEASURED.draw((len(boards) - 1,), random) ** self._environment.gain_scatter
        radios["gain"], radios["scattered_gain"] = 1, np.r_[1, scatter]
        for place, _ in self._gated():  # no pilot exchange marks where its scatter sets in
            radios["gain"][place] = radios["scattered_gain"][place]
        radios["silent_from"] = -self._history
        self._air[:, :, : self._history] = 0
        self._followed: list[tuple[int, bool]] = []
        self._sent, self.active = False, True

    def _streaming(self, board: Board) -> bool:
        return bool(self._radios["streams"][self.boards.index(board)])

    def _follow_hosts(self) -> None:
        """Bring gains, carriers and flaws up to date, if a host has changed any."""
        boards, radios, rate = self.boards, self._radios, self._rate
        transceivers = [board.transceiver for board in boards]
        state = [(each.revision, self.now < each.calibrates_until) for each in transceivers]
        if state == self._followed:
            return
        self._followed = state
        carriers = np.array([each.carriers_hz for each in transceivers])
        self._offsets = carriers - self._leader.carriers_hz[0]
        present = np.array([board.powered for board in boards]) & (radios["rate_hz"] == rate)
        in_band = (np.abs(self._offsets) < rate / 4) & present[:, None]
        hears = [board.hears(self.transmissions, self._drifted_at) for board in boards]
        tx = np.array([each.tx_amplitude for each in transceivers]) * in_band[:, 0]
        rx = np.array([each.rx_amplitude for each in transceivers])
        gains = np.outer(rx * in_band[:, 1] * hears, tx)
        self._taps = (self._filters * gains[:, :, None]).astype(np.complex64)
        antenna_noise = amplitude(self._environment.noise_floor_dbm) * rx * ADC_FULL_SCALE
        radios["noise_level"] = np.hypot(antenna_noise, _ADC_NOISE_COUNTS)
        for name in ("tx_image", "rx_image"):
            radios[name] = [getattr(each, name) for each in transceivers]
        for name in ("dc_offset", "leakage"):
            radios[name] = [getattr(each, name) * ADC_FULL_SCALE for each in transceivers]
        levels, frequencies_hz = np.array([each.tone(self.now) for each in transceivers]).T
        radios["tone"] = levels * ADC_FULL_SCALE
        radios["tone_turn"] = np.exp(2j * np.pi * frequencies_hz / rate)

    def _run_frame(self, samples: int) -> None:
        boards, cores, radios, history = self.boards, self._cores, self._radios, self._history
        gated = self._gated()
        for place, dma in gated:  # its core is in bypass, and sends at once what it is given
            boards[place].core.push_tx(dma.transmit(samples))
            radios["streams"][place] = dma.captures_within(samples)
        # The kernel gets a copy of as much of each TX queue as one frame can use.
        heads, ends = cores["tx_head"].copy(), cores["tx_end"].copy()
        counts = np.minimum(ends - heads, samples)
        for place in np.flatnonzero(counts).tolist():
            queue = boards[place].core.arrays[1][heads[place] :]
            self._queues[place, : counts[place]] = queue[: counts[place]]
        cores["tx_head"], cores["tx_end"] = 0, counts
        radios["noise_start"] = self._random.integers(_NOISE_TABLE - samples, size=len(boards))
        kernels.run_frame(
            cores,
            self._queues,
            self._rings,
            radios,
            self._air,
            history,
            self._taps,
            self._first_tap,
            self._phases(samples // PHASE_STEP),
            self._noise,
            self._streams,
        )
        cores["tx_head"] += heads
        cores["tx_end"] = ends
        self._air[:, :, :history] = self._air[:, :, samples : samples + history]
        self.now += samples / self._rate
        for place in np.flatnonzero(radios["streams"]).tolist():
            boards[place].dma.stream(self._streams[place, :samples])
            self.notice(boards[place])
        for _, dma in gated:
            dma.position += samples
        for board in boards:
            board.dma.drain(self.now)

        self._sent |= bool(radios["silent_from"].max() > 0)
        radios["silent_from"] -= samples
        pauses = self._idle_seconds() * self._rate > _PAUSE_SAMPLES
        if pauses and radios["silent_from"].max() <= -history:
            self.active = False
            self.transmissions += self._sent

    def _phases(self, knots: int) -> NDArray[np.float64]:
        """Return the (radios, TX and RX, knots + 1) phases of the synthesisers over a frame."""
        environment, radios = self._environment, len(self.boards)
        interval = PHASE_STEP / self._rate
        # The walk comes from the reference oscillator, so TX and RX share it.
        walk = self._random.normal(size=(radios, 1, knots)) * np.sqrt(interval / 1e-3)
        steps = 2 * np.pi * interval * self._offsets[:, :, None] + walk * environment.phase_walk_rad
        start = np.array([board.transceiver.phases for board in self.boards])
        phases = np.concatenate([start[:, :, None], steps], axis=2).cumsum(axis=2)
        for board, end in zip(self.boards, phases[:, :, -1] % (2 * np.pi), strict=True):
            board.transceiver.phases = end
        jitter = self._random.normal(size=(2 * radios, knots + 1))
        kernels.low_pass(self._jitter, jitter, np.exp(-2 * np.pi * _LOOP_BANDWIDTH_HZ * interval))
        return np.asarray(phases + environment.phase_noise_rad * jitter.reshape(phases.shape))
