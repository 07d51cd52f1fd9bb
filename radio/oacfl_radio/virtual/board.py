"""One emulated Pluto: a transceiver, its FPGA and the two DMAs."""

import errno

import numpy as np
from numpy.typing import NDArray

from oacfl_radio.fpga import registers
from oacfl_radio.fpga.model import CoreModel
from oacfl_radio.virtual.core_dma import CoreDma
from oacfl_radio.virtual.environment import Environment
from oacfl_radio.virtual.gated_dma import GatedDma
from oacfl_radio.virtual.kernels import Counts
from oacfl_radio.virtual.transceiver import Transceiver

_MAILBOX = (registers.MAILBOX_REQUEST, registers.MAILBOX_RESPONSE)


class Board:
    """The state of one radio, with its core in `memory`. The clock's lock guards all of it."""

    def __init__(
        self,
        environment: Environment,
        random: np.random.Generator,
        memory: tuple[NDArray[np.void], Counts],
    ) -> None:
        self.transceiver = Transceiver(environment, random)
        self.powered = True
        #: Without a mailbox the core stays in bypass, where it is as good as absent.
        self.stock_firmware = False
        #: The bits of the mailbox's request word that are not wired, and stay low.
        self.stuck_bits = 0
        #: The transmissions, by number, that this radio does not hear.
        self.deaf_for: set[int] = set()
        #: While its host waits for a capture: since when, how long each wait lasts, and for how
        #: long the host is then deaf as it rebuilds its buffer.
        self.listening: tuple[float, float, float] | None = None
        self._memory = memory
        self._boot(None)

    def power(self, on: bool, release: str | None = None) -> None:
        """Start afresh, with this release of ADI's firmware or else with the oacfl core."""
        self.powered = on
        self.transceiver.power_up()
        self._boot(release)

    def _boot(self, release: str | None) -> None:
        self.release, self.stock_firmware = release, release is not None
        self.core = CoreModel(self._memory)
        self.dma = GatedDma(self.transceiver) if release else CoreDma(self.core, self.transceiver)

    def hears(self, transmission: int, now: float) -> bool:
        if self.listening:
            since, timeout_s, rebuilding_s = self.listening
            if (now - since) % (timeout_s + rebuilding_s) > timeout_s:
                return False
        return transmission not in self.deaf_for

    def read_register(self, address: int) -> int:
        if self.stock_firmware or address not in _MAILBOX:
            return 0
        return self.core.reg_read(address)

    def write_register(self, address: int, value: int) -> None:
        # On hardware the request word would switch the decimator, which no driver of ours may do.
        if not 0 <= value < 1 << 32 or (self.release and address in _MAILBOX):
            raise OSError(errno.EINVAL, "value")
        if not self.stock_firmware and address == registers.MAILBOX_REQUEST:
            self.core.reg_write(address, value & ~self.stuck_bits)

    def close_tx(self) -> None:
        self.dma.close_tx()
        self.transceiver.select_source(tones=True)
