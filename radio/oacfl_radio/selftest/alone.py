"""The steps that need one radio. It hears itself, from its TX antenna to its RX antenna."""

import statistics
from collections.abc import Generator, Iterator
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from oacfl_radio.device import Pluto, RadioError, StockPluto
from oacfl_radio.device.radio import Radio
from oacfl_radio.doctor.radios import FLASH
from oacfl_radio.fpga import Listen, Program, Stage, Transmit
from oacfl_radio.phy import beacon, ofdm, ppdu, sounding, spread
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.protocol import timing
from oacfl_radio.selftest.results import Result, judged
from oacfl_radio.times import TURNAROUND_S, Times

#: The antennas are a few centimetres apart, so the radio sends 20 dB below its usual start.
LOOPBACK_GAIN_DB = -30.0
#: The pilot exchange copes with a DC offset up to this.
MAX_DC_DBFS = -28.0
# libiio gives up on a request after half of the default timeout.
_MAX_CALIBRATION_S = 5.0
_MAX_LATENCY = timing.MAX_ROUND_TRIP // 2
_TRIES = 5
_FRAME_SAMPLES, _LEAD = 200_000, 1000
# The samples at the end of a loopback capture in which nothing is sent.
_QUIET = 1000
_SLOWER = "jobs will be slower by as much; "
_ANTENNAS = (
    "screw an antenna onto both TX and RX, or join them by a cable with an attenuator of 30 dB"
)


def check_mailbox(radio: Pluto, name: str) -> Iterator[Result]:
    words = [0x555555, 0xAAAAAA, 0xFFFFFF, 0]
    wrong = sum(radio.echo(word) != word for word in words)
    texts = (
        f"{len(words) - wrong} of {len(words)} words came back from a register",
        "all, through ADI's GPIO registers",
        f"the bitstream does not wire the mailbox as the driver expects; {FLASH}",
    )
    yield judged("mailbox", name, not wrong, texts, wrong_words=wrong)


def check_times(radio: Radio[Any], name: str) -> Iterator[Result]:
    short, long = 4 * ofdm.SYMBOL, 100 * ofdm.SYMBOL
    short_s, long_s = (radio.time_upload(partial(_block, samples)) for samples in (short, long))
    sample_s = max(long_s - short_s, 0) / (long - short)
    burst_s = max(short_s - sample_s * short, 0)
    texts = (
        f"{sample_s * 1e6:.2f} µs per sample and {burst_s * 1e3:.1f} ms per burst",
        f"{Times.sample_s * 1e6:g} µs and {Times.burst_s * 1e3:g} ms",
        f"{_SLOWER}give the radio a USB port of its own, and a Jetson its highest power mode",
    )
    holds = long_s <= Times.burst_s + Times.sample_s * long
    yield judged("upload", name, holds, texts, "warning", sample_s=sample_s, burst_s=burst_s)

    before = radio.now()
    radio.calibrate_dc_offset()
    seconds = radio.now() - before
    texts = (
        f"{seconds:.2f} s",
        f"under {_MAX_CALIBRATION_S:g} s, once per connection",
        "raise timeout-s of this radio to more than twice that",
    )
    yield judged(
        "calibration", name, seconds < _MAX_CALIBRATION_S, texts, "warning", seconds=seconds
    )

    before = radio.now()
    radio.retune(-radio.retune(1000))
    seconds = (radio.now() - before) / 2
    texts = (
        f"{seconds * 1e3:.0f} ms",
        f"{Times.retune_s * 1e3:.0f} ms",
        "each synchronisation takes that much longer, but bursts keep their pace",
    )
    yield judged("retuning", name, seconds <= Times.retune_s, texts, "warning", retune_s=seconds)


def check_loopback(radio: Pluto | StockPluto, name: str) -> Iterator[Result]:
    radio.tx_gain_db = LOOPBACK_GAIN_DB
    capture = yield from (
        _own_frames(radio, name) if isinstance(radio, StockPluto) else _own_command(radio, name)
    )
    dc_dbfs = 20 * np.log10(abs(capture[-_QUIET:].mean()) + 1e-6)
    texts = (
        f"{dc_dbfs:.0f} dBFS after a retuning",
        f"at most {MAX_DC_DBFS:.0f} dBFS",
        "lower this radio's rx-gain-db, and take other transmitters on this carrier away",
    )
    yield judged("dc-offset", name, dc_dbfs <= MAX_DC_DBFS, texts, dc_dbfs=dc_dbfs)


def _block(samples: int) -> Complex:
    """Samples that take as much work as those of a burst."""
    values = np.ones(samples // ofdm.SYMBOL * len(ofdm.SUBCARRIERS), complex)
    return ofdm.shift(spread.modulate(values, spread.MAX_BLOCKS), 1e-6)


def _heard(name: str, heard: int, latency: float) -> Result:
    texts = (
        f"heard {heard} of its {_TRIES} packets" + f", {latency:.0f} samples late" * bool(heard),
        f"all, under {_MAX_LATENCY} samples late",
        _ANTENNAS if heard < _TRIES else "this firmware delays samples; please report it",
    )
    holds = heard == _TRIES and latency < _MAX_LATENCY
    return judged("loopback", name, holds, texts, heard=heard, latency_samples=latency)


def _own_command(radio: Pluto, name: str) -> Generator[Result, None, Complex]:
    """Send a command, and time all that a node does until it is ready to answer one."""
    sending = Stage(timing.LISTENING.captured, transmit=Transmit.RELEASE, capture=True)
    program = Program(Stage(transmit=Transmit.RELEASE, listen=Listen.TX), (sending,))
    arrivals, times = [], []
    for _ in range(_TRIES):
        radio.arm(program, timing.triggered(ppdu.encode(bytes(145))))
        before = radio.now()
        if (captured := radio.finish()) is None:
            raise RadioError(f"the core did not find its own trigger; {FLASH}")
        capture = captured
        if packet := ppdu.decode(capture, latest_start=timing.PPDU_START + ofdm.SYMBOL):
            arrivals.append(packet.arrival - (timing.PPDU_START - timing.TIMER_START))
        radio.rehearse(timing.sounding_node_program(0, receipt=False), sounding.long_waveform())
        times.append(radio.now() - before)
        radio.abandon()
    yield _heard(name, len(arrivals), max(arrivals, default=0))
    seconds = statistics.median(times)
    texts = (
        f"{seconds * 1e3:.0f} ms from a command to its answer",
        f"{TURNAROUND_S * 1e3:.0f} ms",
        f"{_SLOWER}close other programs, and give a Jetson its highest power mode",
    )
    yield judged(
        "turnaround", name, seconds <= TURNAROUND_S, texts, "warning", turnaround_s=seconds
    )
    return capture


def _own_frames(radio: StockPluto, name: str) -> Generator[Result, None, Complex]:
    """Queue packets at odd times. Each must start on the same sample of a frame."""
    radio.restart(_FRAME_SAMPLES)
    arrivals: list[float] = []
    for serial in range(_TRIES):
        radio.sleep_until(radio.now() + radio.frame_s * (serial * 0.618 % 1))
        with radio.capturing(_LEAD + beacon.PITCH + _QUIET, 8) as captures:
            radio.send(beacon.encode(0, serial, 0), _LEAD)
            for _, capture in islice(captures, 8):
                if found := [one for one in beacon.search(capture) if one.serial == serial]:
                    arrivals.append(found[0].arrival - _LEAD)
                    break
    yield _heard(name, len(arrivals), max(arrivals, default=0))
    with radio.capturing(2, 1) as captures:
        moments = [radio.now() for _ in islice(captures, 10)]
    frame_s = statistics.median(later - moment for moment, later in pairwise(moments[1:]))
    scatter = max(arrivals, default=0) - min(arrivals, default=0)
    remedy = "transfers do not wait for the frame counter; install ADI's firmware v0.39"
    if abs(frame_s / radio.frame_s - 0.5) < 0.1:
        remedy = "the radio is in 2R2T mode; on it, run fw_setenv mode 1r1t and restart it"
    texts = (
        f"frames of {frame_s * 1e3:.1f} ms, and starts within {scatter:.1f} samples",
        f"{radio.frame_s * 1e3:.1f} ms, and 2 samples",
        remedy,
    )
    holds = abs(frame_s / radio.frame_s - 1) < 0.2 and scatter <= 2
    yield judged("frame-grid", name, holds, texts, frame_s=frame_s, scatter_samples=scatter)
    return capture
