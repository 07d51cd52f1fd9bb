"""A connection to a stock Pluto, whose frame counter `axi_tdd` gates both DMAs."""

import re
from typing import Any

from oacfl_radio.device.errors import FirmwareError
from oacfl_radio.device.settings import RadioSettings
from oacfl_radio.device.transceiver import Transceiver
from oacfl_radio.phy.ofdm import Complex

#: v0.38 wires the counter to the DMAs differently, and earlier releases have none.
OLDEST_FIRMWARE = (0, 39)
TDD_DEVICE = "iio-axi-tdd-0"
#: The counter's channels that start a transfer of the RX and of the TX DMA.
RX_GATE, TX_GATE = 1, 2
#: The most samples in one block of the TX DMA, and the blocks that can wait there.
TX_DEPTH, TX_BLOCKS = 65536, 4

# A gate that closes on the count at which it opens never opens, and the DMA hangs.
_PULSE_SAMPLES = 10
_SETTINGS = ("burst_count", "startup_delay_raw", "frame_length_raw", "sync_external", "sync_reset")
_GATE_SETTINGS = ("on_raw", "off_raw", "enable")


def check_firmware(context: Any, uri: str) -> tuple[int, int]:
    """Return the version of ADI's firmware. A build with another name is taken on trust."""
    name = context.attrs.get("fw_version", "of an unknown version")
    numbers = re.match(r"v(\d+)\.(\d+)", name)
    version = (int(numbers[1]), int(numbers[2])) if numbers else OLDEST_FIRMWARE
    needed = "install ADI's firmware v{}.{} or later".format(*OLDEST_FIRMWARE)
    if version < OLDEST_FIRMWARE:
        raise FirmwareError(f"{uri} runs firmware {name}, which is too old; {needed}")
    if context.find_device(TDD_DEVICE) is None:
        raise FirmwareError(f"{uri} runs firmware {name}, which has no frame counter; {needed}")
    return version


class TddConnection(Transceiver):
    """Raises FirmwareError, having changed nothing, if the firmware has no usable counter."""

    def __init__(self, settings: RadioSettings) -> None:
        super().__init__(settings)
        self.version = check_firmware(self._context, settings.uri)
        # pyadi-iio would open a second connection, and keep all radios' channels in one list.
        self.tdd = self._adi.tddn.__new__(self._adi.tddn)
        self.tdd._ctx, self.tdd.channel = self._context, []
        self.tdd.__init__(settings.uri)
        by_name = {channel.name: channel for channel in self.tdd.channel}
        self._gates = [by_name[f"channel{number}"] for number in (RX_GATE, TX_GATE)]
        self._frame_samples = 0

    def set_frame(self, samples: int) -> None:
        """Arm the counter for frames of this length. It takes settings only while disabled."""
        if samples != self._frame_samples:
            self._frame_samples, self.tdd.enable = 0, False
            self.tdd.frame_length_raw = samples - 1  # the end of a frame takes one more clock
            self._frame_samples, self.tdd.enable = samples, True

    def open_rx(self, samples: int, blocks: int) -> None:
        """Have the RX DMA take a block from each of the next frames, while it has a free one."""
        self.close_rx()
        self._adc.set_kernel_buffers_count(blocks)
        self._rx_buffer = self._iio.Buffer(self._adc, samples + samples % 2)

    def read(self) -> Complex:
        return self._refill()

    def close_rx(self) -> None:
        self._rx_buffer = None

    def push(self, samples: Complex) -> None:
        self._write(samples)

    def empty_tx(self) -> None:
        self._tx_buffer = None
        self._tx_buffer = self._iio.Buffer(self._dac, TX_DEPTH)

    def _take_over(self) -> None:
        tdd = self.tdd
        tdd.enable = False
        tdd.burst_count = tdd.startup_delay_raw = 0
        tdd.sync_external, tdd.sync_reset = False, True
        for gate in self._gates:
            gate.on_raw, gate.off_raw = 0, _PULSE_SAMPLES
            gate.polarity, gate.enable = False, True
        self._dac.set_kernel_buffers_count(TX_BLOCKS + 1)
        self.empty_tx()

    def _hand_back(self) -> bool:
        """A gate's polarity reaches its output only while the counter is enabled."""
        self._rx_buffer = self._tx_buffer = None
        self.tdd.enable = False
        for gate in self._gates:
            gate.polarity, gate.enable = True, False
        self.tdd.enable = True
        self.tdd.enable = False
        return True

    def _attributes(self) -> dict[str, Any]:
        device = self._context.find_device(TDD_DEVICE)
        counter = {f"tdd {name}": device.attrs[name] for name in _SETTINGS}
        for gate in self._gates:
            attributes = device.find_channel(gate.name, True).attrs
            counter |= {f"{gate.name} {name}": attributes[name] for name in _GATE_SETTINGS}
        return counter | super()._attributes()
