"""The modules that do arithmetic, each on its own, over their whole input ranges."""

import itertools

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, FallingEdge, RisingEdge
from oacfl_radio.fpga import Rotate, kernel
from oacfl_radio.fpga import registers as reg
from oacfl_radio.fpga.triggers import to_complex

from fpga.tb.stimulus import generator, noise


async def start(dut, **inputs):
    Clock(dut.clk, 10, "ns", impl="gpi").start()
    await hold(dut, 3, **inputs)


async def hold(dut, cycles, **inputs):
    for name, value in inputs.items():
        dut[name].value = int(value)
    await ClockCycles(dut.clk, cycles)
    await FallingEdge(dut.clk)


@cocotb.test()
async def correlator(dut):
    """Against NumPy, at one sample every 17 cycles. One every 16 is an overrun."""
    rng = generator()
    await start(dut, reset=1, in_valid=0, tap_write=0)
    taps = np.stack([noise(rng, 64, 8), np.full((64, 2), -128, dtype=np.int16)])
    for trigger, index in itertools.product(range(2), range(64)):
        value = taps[trigger, index].astype(np.int8).view(np.uint16)[0]
        await hold(dut, 1, tap_write=1, tap_trigger=trigger, tap_index=index, tap_value=value)
    await hold(dut, 1, reset=0, tap_write=0)

    outputs, overruns = [], []

    async def collect():
        while True:
            await RisingEdge(dut.out_valid)
            await FallingEdge(dut.clk)
            total = complex(dut.out_real.value.to_signed(), dut.out_imag.value.to_signed())
            outputs.append((total, int(dut.out_energy.value), int(dut.out_tag.value)))

    async def send(i, q, trigger, cycles):
        for name, value in {"in_i": i, "in_q": q, "in_trigger": trigger, "in_tag": trigger}.items():
            dut[name].value = int(value)
        dut.in_valid.value = 1
        await RisingEdge(dut.clk)
        overruns.append(int(dut.overrun.value))
        await hold(dut, cycles - 1, in_valid=0)

    cocotb.start_soon(collect())
    rails = np.repeat(np.int16([[-2048, -2048], [2047, -2048]]), 70, axis=0)
    samples = np.concatenate([noise(rng, 150, 12), rails])
    triggers = rng.integers(2, size=len(samples))
    for (i, q), trigger in zip(samples, triggers, strict=True):
        await send(i, q, trigger, 17)
    await hold(dut, 10)

    windows = np.lib.stride_tricks.sliding_window_view(np.pad(to_complex(samples), (63, 0)), 64)
    assert outputs == [
        (np.vdot(to_complex(taps[trigger]), window), np.vdot(window, window).real, trigger)
        for window, trigger in zip(windows, triggers, strict=True)
    ]
    assert not any(overruns)
    for _ in range(2):
        await send(0, 0, 0, 16)
    assert overruns[-2:] == [0, 1]


@cocotb.test()
async def square(dut):
    """A new value on every cycle, with the corners of both halves."""
    rng, limit = generator(), 1 << 26
    await start(dut, value=0)
    corners = [
        sign * ((1 << bit) - less) for sign in (1, -1) for bit in range(26) for less in (0, 1)
    ]
    values = [*corners, limit - 1, 1 - limit, *rng.integers(1 - limit, limit, 300).tolist()]
    found = []
    for value in [*values, 0, 0]:
        await hold(dut, 1, value=value)
        found.append(int(dut.squared.value))
    assert found[2:] == [value**2 for value in values]


@cocotb.test()
async def peak(dut):
    """The threshold is exact to one count of energy, with inputs that hold for only six cycles."""
    rng, limit = generator(), 1 << 25
    await start(dut, reset=1, in_valid=0, in_listening=1, in_tag=0, squelch=0)
    await hold(dut, 1, reset=0, in_real=0, in_imag=0, in_energy=0, threshold=0)
    await hold(dut, 64, in_valid=1)  # the samples that it ignores after a reset
    await hold(dut, 6, in_valid=0)

    inputs = (rng.integers(-limit, limit, (150, 2)) >> rng.integers(14, size=(150, 1))).tolist()
    # In rising order, so that each is higher than the peak so far.
    by_power = {real**2 + imag**2: (real, imag) for real, imag in [*inputs, (limit, 0)]}
    for power, (real, imag) in sorted(by_power.items()):
        lowest = (power >> (reg.THRESHOLD_SHIFT + 30)) + 1
        threshold = max(lowest, int(rng.integers(1 << 16) >> rng.integers(16)))
        most = (power - 1) // (threshold << reg.THRESHOLD_SHIFT)
        for energy in (most + 1, most):
            sample = {"in_real": real, "in_imag": imag, "in_energy": energy}
            await hold(dut, 1, in_valid=1, threshold=threshold, **sample)
            await hold(dut, 4, in_valid=0)
            assert int(dut.best.value) == (energy == most)
            await hold(dut, 1)


@cocotb.test()
async def cordic(dut):
    rng, limit = generator(), 1 << 25
    await start(dut, start=0)
    inputs = list(itertools.product([-limit, -1, 0, 1, limit], repeat=2))
    inputs += (rng.integers(-limit, limit, (300, 2)) >> rng.integers(20, size=(300, 1))).tolist()
    for real, imag in inputs:
        # A start interrupts whatever came before it.
        await hold(dut, 3, start=1, in_real=imag, in_imag=real)
        await hold(dut, 2, start=0)
        await hold(dut, 1, start=1, in_real=real, in_imag=imag)
        await hold(dut, 17, start=0, in_real=0, in_imag=0)
        found = int(dut.angle.value), dut.cos.value.to_signed(), dut.sin.value.to_signed()
        assert found == kernel.cordic(real, imag)


@cocotb.test()
async def rotator(dut):
    rng = generator()
    await start(dut, reset=1, tick=0)
    corners = np.int16(list(itertools.product([-32768, -9, -8, 0, 7, 8, 32767], repeat=2)))
    expected, found, i, q = [(0, 0)] * 4, [], 0, 0
    for sample in np.concatenate([corners, corners, noise(rng, 500, 16)]).tolist():
        _, cos, sin = kernel.cordic(*rng.integers(-9999, 9999, 2).tolist())
        mode, released = rng.integers(4), rng.random() < 0.9
        found.append((dut.out_i.value.to_signed() << 4, dut.out_q.value.to_signed() << 4))
        settings = {"released": released, "rotate": mode, "cos": cos, "sin": sin}
        await hold(dut, 1, reset=0, tick=1, in_i=i, in_q=q, **settings)
        if rng.random() < 0.2:
            await hold(dut, 2, tick=0)
        i, q = sample
        turn = {Rotate.PHASE: (cos, sin), Rotate.NEGATED: (cos, -sin)}.get(mode, (1 << 15, 0))
        expected.append(kernel.rotate(i, q, *turn) if released else (0, 0))
    assert found == expected[:-4]
