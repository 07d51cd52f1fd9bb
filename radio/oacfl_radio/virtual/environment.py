"""The physics of the virtual room, and the speed of its hosts.

The scatter of the gains is the paper's measurement. The other values are assumptions.
"""

from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from oacfl.core.checks import real_number

# The share of requests in which the operating system gives the host's core to something else.
_PAUSED_REQUESTS = 1e-3


@dataclass(frozen=True, kw_only=True)
class Environment:
    """The room and the radios' flaws. Each radio and each path draws its own values from them."""

    #: How much each node's gain scatters from burst to burst: at 1 as the paper measured on Plutos.
    #: The paper names no cause, so it sets in after the pilot exchange, where nothing corrects it.
    gain_scatter: float = 1.0
    #: Each path's loss is uniform between these.
    min_path_loss_db: float = 48.0
    max_path_loss_db: float = 60.0
    #: The power of all echoes together, below that of the direct path.
    echo_loss_db: float = 15.0
    #: Noise and interference at each antenna over the sampled band, below 1 mW.
    noise_floor_dbm: float = -94.0
    #: Each oscillator's error is uniform within this.
    oscillator_ppm: float = 25.0
    #: The standard deviation of its random walk after one second: 3.7 Hz at 920 MHz.
    drift_ppm: float = 0.004
    #: The standard deviation of each synthesiser's phase noise.
    phase_noise_rad: float = 0.007
    #: The standard deviation of the random walk of each radio's phase after one millisecond.
    phase_walk_rad: float = 0.007
    #: The standard deviation of each transmitter's slowly wandering gain.
    gain_wander_db: float = 0.2
    #: The chance that a node's transmission is a whole sample early or late, besides the up to
    #: one sample that free-running clocks and unequal latencies cause all the time.
    slip_probability: float = 0.002
    #: Samples from one core's DAC port to another's ADC port.
    latency_samples: int = 40
    #: Each receiver's DC offset after it has been tuned, and what a calibration leaves of it.
    dc_offset_dbfs: float = -28.0
    calibrated_dc_offset_dbfs: float = -57.0
    #: The images that IQ imbalance causes, below the signal.
    rx_image_loss_db: float = 25.0
    tx_image_loss_db: float = 40.0
    #: The carrier that leaks from a transmitter, below a full-scale tone: 40 dB below a command.
    lo_leakage_dbfs: float = -50.0
    #: About what a host needs to answer a command. Every time in `HostTimes` is in proportion to
    #: it, so 0.15 makes the hosts three times slower.
    turnaround_s: float = 0.05
    #: How much the hosts' times vary; see `HostTimes.jitter`. At 0 they do not.
    host_jitter: float = 1.0
    #: From one round to the next, while the clients train and Flower exchanges its messages.
    between_rounds_s: float = 10.0

    def __post_init__(self) -> None:
        for field in fields(self):
            real_number(field.name, getattr(self, field.name), *_RANGES[field.name])
        real_number("max_path_loss_db", self.max_path_loss_db, self.min_path_loss_db, 200)


@dataclass(frozen=True)
class HostTimes:
    """What a host's work costs on the emulator's clock, in seconds."""

    #: Any iiod request.
    request: float = 1e-3
    #: Each sample over USB, in either direction.
    transfer: float = 1 / 4e6
    #: Computing each sample that is sent.
    modulation: float = 1 / 4e6
    #: Decoding each captured sample, and each capture besides.
    demodulation: float = 1 / 4e6
    capture: float = 4e-3
    #: Each change of a carrier, the clocks or the filters.
    retuning: float = 30e-3
    #: The receiver's DC calibration, for which ADI's driver allows 6 s.
    dc_calibration: float = 0.6
    #: The DMA memory of a new buffer: for each of its kernel buffers, and for each sample in them.
    mapping: float = 0.1e-3
    allocation: float = 4e-9
    #: Each call to a service or reply in a stream, and each byte in them.
    call: float = 2e-3
    byte: float = 1e-8
    #: Every request is late by a random time with the mean `jitter`, and a few by `pause` more.
    jitter: float = 0.2e-3
    pause: float = 10e-3

    @classmethod
    def of(cls, environment: Environment) -> "HostTimes":
        slowness = environment.turnaround_s / Environment.turnaround_s
        times = cls(*(seconds * slowness for seconds in astuple(cls())))
        varying = environment.host_jitter
        return replace(times, jitter=times.jitter * varying, pause=times.pause * varying)

    def draw_request(self, random: np.random.Generator) -> float:
        paused = random.random() < _PAUSED_REQUESTS
        return self.request + self.jitter * random.exponential() + self.pause * paused


_RANGES = {
    "gain_scatter": (0, 10),
    "min_path_loss_db": (0, 200),
    "max_path_loss_db": (0, 200),
    "echo_loss_db": (0, 200),
    "noise_floor_dbm": (-200, 0),
    "oscillator_ppm": (0, 100),
    "drift_ppm": (0, 10),
    "phase_noise_rad": (0, 1),
    "phase_walk_rad": (0, 1),
    "gain_wander_db": (0, 10),
    "slip_probability": (0, 1),
    "latency_samples": (16, 150),
    "dc_offset_dbfs": (-200, 0),
    "calibrated_dc_offset_dbfs": (-200, 0),
    "rx_image_loss_db": (0, 200),
    "tx_image_loss_db": (0, 200),
    "lo_leakage_dbfs": (-200, 0),
    "turnaround_s": (0.001, 60),
    "host_jitter": (0, 100),
    "between_rounds_s": (0, 1e6),
}

#: The rooms that the commands offer by name.
ROOMS = {
    "paper": Environment(),
    "calm": Environment(gain_scatter=0),
    "slow-hosts": Environment(turnaround_s=6 * Environment.turnaround_s),
}
