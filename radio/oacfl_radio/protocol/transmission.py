"""The samples that one node sends in a burst."""

import numpy as np

from oacfl_radio.fpga.registers import TRIGGER_LENGTH
from oacfl_radio.phy import ofdm, sounding, spread
from oacfl_radio.phy.ofdm import Complex
from oacfl_radio.phy.precoder import Shape
from oacfl_radio.phy.sequences import triangle
from oacfl_radio.protocol.timing import TRIANGLE, TRIGGER_AMPLITUDE, BurstLayout

# Room on both sides of the pilot for the precoder's delay and ringing.
_PILOT_MARGIN = 12


def oac_amplitude(matrix: Complex, blocks: int) -> float:
    """Return the RMS level at which a node sends the symbols of a constellation."""
    return ofdm.amplitude(-spread.backoff_db(float(np.abs(matrix).max()), blocks))


def burst_samples(
    layout: BurstLayout, slot: int, values: Complex, precoder: Shape, rotation: float
) -> Complex:
    """Return a node's stream for `values`, which are flat and already backed off.

    `rotation`, in cycles per sample, is the part of the frequency offset that tuning left over.
    """
    command, exchange = layout.command, layout.exchange
    samples = exchange.node_samples(slot, None, TRIGGER_AMPLITUDE)
    pilot = slot * exchange.slot_samples
    around = slice(max(pilot - _PILOT_MARGIN, 0), pilot + TRIGGER_LENGTH + _PILOT_MARGIN)
    samples[around] = precoder.filter(samples[around])

    # The exchange cancels the phase that the offset has turned by the time of the pilot, and leaves
    # what it turns between T0 and the reply. So the payload's own turning starts from their sum.
    elapsed = exchange.payload_start - (pilot + TRIGGER_LENGTH / 2) - exchange.reply_start(slot)
    payload = samples[exchange.pilot_length(slot) :]

    def place(start: int, part: Complex) -> None:
        phase = np.exp(2j * np.pi * rotation * (elapsed + start))
        np.multiply(ofdm.shift(part, rotation), phase, out=payload[start : start + len(part)])

    weights = precoder.response(sounding.SHORT_SUBCARRIERS)
    for turns, mark in zip((layout.leading, layout.trailing), layout.marks, strict=True):
        place(turns.start + slot * sounding.SHORT, sounding.short_waveform(mark, weights))
    weights = precoder.response(spread.subcarriers(command.blocks))
    place(layout.oac.start, spread.modulate(values, command.blocks, weights))
    if command.triangles:
        start = layout.trailing.stop + slot * TRIANGLE
        place(start, (TRIGGER_AMPLITUDE * triangle(TRIANGLE)).astype(complex))
    return samples
