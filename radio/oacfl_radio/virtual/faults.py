"""Faults that can be put into one emulated radio or its host, to see what the self-test says."""

from collections.abc import Callable
from dataclasses import replace

from oacfl_radio.virtual.environment import ROOMS, Environment, HostTimes
from oacfl_radio.virtual.gated_dma import GatedDma
from oacfl_radio.virtual.iiod import Server


def _slow_host(server: Server) -> None:
    slow = HostTimes.of(ROOMS["slow-hosts"])
    server.times = replace(slow, retuning=server.times.retuning)


def _slow_retuning(server: Server) -> None:
    server.times = replace(server.times, retuning=0.6)


def _dc_offset(server: Server) -> None:
    radio = server.board.transceiver
    radio.environment = replace(radio.environment, calibrated_dc_offset_dbfs=-20)


def _drift(server: Server) -> None:
    radio = server.board.transceiver
    radio.environment = replace(radio.environment, drift_ppm=40 * Environment.drift_ppm)


def _antenna(server: Server) -> None:
    server.board.transceiver.antenna_loss_db = 30


def _mailbox(server: Server) -> None:
    if server.board.release:
        raise ValueError("stock firmware has no mailbox")
    server.board.stuck_bits = 1 << 20


def _two_channels(server: Server) -> None:
    if not isinstance(server.board.dma, GatedDma):
        raise ValueError("the mode 2r2t is emulated only for stock firmware")
    server.board.dma.counter.clocks = 2


def _old_firmware(server: Server) -> None:
    server.board.power(True, "v0.37")


FAULTS: dict[str, Callable[[Server], None]] = {
    "slow-host": _slow_host,
    "slow-retuning": _slow_retuning,
    "dc-offset": _dc_offset,
    "drift": _drift,
    "antenna": _antenna,
    "mailbox": _mailbox,
    "2r2t": _two_channels,
    "old-firmware": _old_firmware,
}
