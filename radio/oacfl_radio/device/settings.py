"""What a user tells the driver about one radio, and the Pluto's limits."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Literal, cast, get_args

from oacfl.core.checks import real_number
from oacfl_radio.fpga.registers import MAX_SAMPLE_RATE_HZ
from oacfl_radio.phy.ofdm import SAMPLE_RATE_HZ

FREQUENCY_RANGE_HZ = (325_000_000, 3_800_000_000)
# The lowest rate is the AD9363's without decimation in the FPGA.
SAMPLE_RATE_RANGE_HZ = (521_000, MAX_SAMPLE_RATE_HZ)
TX_GAIN_RANGE_DB = (-89.75, 0.0)
TX_GAIN_STEP_DB = 0.25
# The gains that every one of the AD9363's gain tables offers, in whole decibels.
RX_GAIN_RANGE_DB = (0, 70)
# The fusion node lowers its gain for a burst, by up to 21 dB.
FUSION_RX_GAIN_RANGE_DB = (21, RX_GAIN_RANGE_DB[1])

#: "oacfl" has our FPGA core and carries the paper's testbed. "stock" is ADI's, unmodified.
Firmware = Literal["oacfl", "stock"]
FIRMWARES = get_args(Firmware)

#: How the URI of an emulated radio begins. Its port follows.
EMULATED_URI = "ip:127.0.0.1:"

# libiio answers an empty URI, "ip:" and "usb:" by searching for any radio it can find.
_EXPLICIT_URI = re.compile(r"ip:[\w\[][\w.:\[\]%-]*|usb:\d+\.\d+(\.\d+)?", re.ASCII)


def check_uri(name: str, uri: object) -> None:
    if not isinstance(uri, str) or not _EXPLICIT_URI.fullmatch(uri):
        raise ValueError(
            f"{name} must name one radio, such as 'ip:192.168.2.1' or 'usb:1.2.5'; got {uri!r}"
        )


def as_firmware(name: object) -> Firmware:
    if name not in FIRMWARES:
        raise ValueError(f"firmware must be {' or '.join(FIRMWARES)}; got {name!r:.80}")
    return cast(Firmware, name)


@dataclass(frozen=True)
class RadioSettings:
    """One radio's address and starting state.

    `frequency_hz` has no default, because a radio must transmit only where its user may.
    A node's gains are only a starting point: calibration and feedback steer them.

    >>> RadioSettings("ip:", 920e6)
    Traceback (most recent call last):
    ValueError: uri must name one radio, such as 'ip:192.168.2.1' or 'usb:1.2.5'; got 'ip:'
    """

    uri: str
    frequency_hz: float
    _: KW_ONLY
    sample_rate_hz: float = SAMPLE_RATE_HZ
    tx_gain_db: float = -10.0
    rx_gain_db: int = 50
    #: The longest wait for an answer once connected. A wait for a trigger lasts half as long.
    timeout_s: float = 10.0
    firmware: Firmware = "oacfl"

    def __post_init__(self) -> None:
        check_uri("uri", self.uri)
        real_number("frequency_hz", self.frequency_hz, *FREQUENCY_RANGE_HZ)
        real_number("sample_rate_hz", self.sample_rate_hz, *SAMPLE_RATE_RANGE_HZ)
        real_number("tx_gain_db", self.tx_gain_db, *TX_GAIN_RANGE_DB)
        real_number("rx_gain_db", self.rx_gain_db, *RX_GAIN_RANGE_DB)
        real_number("timeout_s", self.timeout_s, 0.1, 600)
        as_firmware(self.firmware)
