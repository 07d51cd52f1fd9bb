"""The whole core against the model. `Radio` makes the comparison; the cases supply the stimulus."""

import cocotb
import numpy as np
from oacfl_radio.fpga import Listen, Program, Rotate, Stage, State, Transmit
from oacfl_radio.fpga import registers as reg

from fpga.tb.radio import FASTEST_PERIOD_PS, Radio, from_words, to_words
from fpga.tb.stimulus import chirp, generator, noise, random_signal, random_stage, seed, silence

# The sample clock's period in ps, and its cycles per sample. None is a multiple of the 10 ns clock.
# The first is the highest rate allowed; the second is the transceiver's two-channel mode.
CLOCKS = [(round(1e12 / reg.MAX_SAMPLE_RATE_HZ), 1), (99_986, 2), (199_994, 1), (260_418, 1)]
READABLE = [reg.STATUS, reg.DETECTIONS, reg.PHASE]


async def loaded_radio(dut, clock, **settings):
    radio = Radio(dut)
    radio.set_clock(FASTEST_PERIOD_PS)
    await radio.cycles(20)
    await radio.drive(lambda core: core.load_triggers(**settings))
    radio.set_clock(*clock)
    return radio


async def random_program(radio, rng):
    for register in reg.STAGES:
        await radio.access(register.address, random_stage(rng))
    for register in reg.LENGTHS:
        await radio.access(register.address, int(rng.choice([0, 1, *rng.integers(2, 120, 4)])))
    await radio.access(reg.CONTROL.address, int(rng.choice([1, 3, 3, 3])))
    await radio.access(reg.COMMAND.address, reg.COMMAND.layout.pack(arm=1))


async def random_interference(radio, rng):
    """One thing that a host or a DMA might do while samples flow."""
    kind = rng.integers(30)
    if kind < 14:
        await radio.access(int(rng.integers(64)))
    elif kind < 18:
        radio.harness.rx_request.value = int(rng.integers(2))
    elif kind < 21:
        radio.push_tx(random_signal(rng, rng.integers(1, 300), 16))
    elif kind < 23:
        await radio.access(rng.choice(reg.STAGES).address, random_stage(rng))
    elif kind < 24:
        await radio.access(rng.choice(reg.LENGTHS).address, int(rng.integers(100)))
    elif kind < 27:
        await radio.access(reg.COMMAND.address, int(rng.integers(32) & rng.choice([30, 30, 31])))
    elif kind < 28:
        await radio.access(reg.CONTROL.address, int(rng.choice([0, 2])))
        await radio.access(reg.CONTROL.address, 3)
    if radio.model.state == State.STOPPED:
        await radio.access(reg.COMMAND.address, reg.COMMAND.layout.pack(arm=1))


@cocotb.test()
async def random_scenario(dut):
    rng = generator()
    clock = CLOCKS[seed() % len(CLOCKS)]
    radio = await loaded_radio(dut, clock)
    for _ in range(4):
        for register in reg.THRESHOLDS:
            # Up to 0.46 for the chirps; at the low end noise fires all the time.
            await radio.access(register.address, int(rng.integers(1500, 15000)))
        await radio.access(reg.SQUELCH.address, int(rng.choice([0, 0, 100, 10_000])))
        radio.push_tx(random_signal(rng, 400, 16))
        await random_program(radio, rng)
        radio.air.extend(to_words(random_signal(rng, 700, 12)))
        while len(radio.air) > 60:
            await radio.cycles(int(rng.integers(1, 25)))
            await random_interference(radio, rng)
            await radio.access(rng.choice(READABLE).address)
        if rng.integers(2):
            await radio.reset()
        await radio.play()
        for register in READABLE:
            await radio.access(register.address)
    dut._log.info("clock %s: %s", clock, dict(radio.seen))
    assert radio.seen["detections"] and any(radio.sent) and any(radio.received)


@cocotb.test()
async def bypass_and_registers(dut):
    rng, radio = generator(), Radio(dut)
    radio.set_clock(FASTEST_PERIOD_PS)
    await radio.cycles(20)
    rx, tx = noise(rng, 300, 16), noise(rng, 200, 16)
    radio.push_tx(tx)
    await radio.play(rx)
    assert radio.received == to_words(rx)
    assert radio.sent == to_words(tx) + [0] * 100

    defaults = {register.address: register.reset for register in reg.REGISTERS}
    for address in range(64):
        assert await radio.access(address) == defaults.get(address, 0)
    for address in rng.permutation(64).tolist():
        await radio.access(address, int(rng.integers(1 << 24)))
    for address in range(64):
        await radio.access(address)

    # The last request, whichever its toggle, must not run again after a reset.
    for reads in (1, 2):
        for _ in range(reads):
            await radio.access(reg.VERSION.address)
        await radio.access(reg.CONTROL.address, 1)
        await radio.reset()
        assert await radio.access(reg.CONTROL.address) == 0
    for address in range(64):
        assert await radio.access(address) == defaults.get(address, 0)


@cocotb.test()
async def trigger_during_countdown_then_reset(dut):
    radio = await loaded_radio(dut, CLOCKS[0])
    hears = {"listen": Listen.RX, "estimate": True}
    sends = {"transmit": Transmit.RELEASE, "rotate": Rotate.PHASE}
    program = Program(Stage(**hears), (Stage(200, **hears, **sends, capture=True),))
    await radio.drive(lambda core: core.arm(program))
    radio.push_tx(np.tile(np.int16([16000, 0]), (150, 1)))
    rx = np.concatenate([chirp(0, 900, np.pi / 2), silence(36), chirp(0, 900, np.pi), silence(150)])
    await radio.play(rx)

    # The triggers end on samples 63 and 163. The second turns the phase and restarts nothing.
    expected = np.zeros((len(rx), 2))
    expected[87:187], expected[187:237] = [0, 16000], [-16000, 0]
    assert np.abs(from_words(radio.sent) - expected).max() <= 16
    status, count = await radio.drive(lambda core: (core.status(), core.detections()))
    assert (status.state, status.fill, status.underflow, count) == (State.STOPPED, 200, True, 2)

    # A reset in a timer, with another trigger at each point of its way through the detector.
    for lag in (0, 7, 9, 12, 15):
        await radio.drive(lambda core: core.start(program))
        radio.air.extend(to_words(np.concatenate([chirp(0, 900, 1), silence(40)])))
        await radio.cycles(64 + lag)
        await radio.reset()
        await radio.play()
        assert await radio.access(reg.CONTROL.address) == 0
        await radio.access(reg.THRESHOLDS[0].address, 12000)
        await radio.drive(lambda core: core.arm(program))
        await radio.play(silence(30))
        assert await radio.drive(lambda core: (core.detections(), core.phase())) == (0, 0)
    assert radio.seen["reset in TIMER1"] == 5

    # The triggers survive it.
    await radio.play(np.concatenate([chirp(0, 900, 1), silence(30)]))
    assert abs(await radio.drive(lambda core: core.phase()) - 1) < 0.01


@cocotb.test()
async def full_scale(dut):
    """The largest correlation that the word lengths allow, and a TX corner turned past the rail."""
    radio = Radio(dut)
    radio.set_clock(FASTEST_PERIOD_PS)
    await radio.cycles(20)
    for index in range(64):
        word = reg.COEFFICIENT.layout.pack(index=index, real=0x80, imag=0x80)
        await radio.access(reg.COEFFICIENT.address, word)
    radio.set_clock(*CLOCKS[0])
    stage = Stage(listen=Listen.RX, estimate=True, transmit=Transmit.RELEASE, rotate=Rotate.PHASE)
    await radio.drive(lambda core: core.arm(Program(stage, repeat=True)))
    for level, angle in [([-2048, -2048], 0), ([2047, 2047], np.pi), ([0, -2048], np.pi / 4)]:
        radio.push_tx(np.tile(np.int16([[-32768, -32768], [32767, 32767]]), (75, 1)))
        await radio.play(np.tile(np.int16(level), (150, 1)))
        phase = await radio.drive(lambda core: core.phase())
        assert abs(np.exp(1j * phase) - np.exp(1j * angle)) < 0.001
        if angle == np.pi:
            assert from_words(radio.sent[-2:]).tolist() == [[32752, 32752], [-32768, -32768]]
        await radio.access(reg.THRESHOLDS[0].address, 65500)
    assert from_words(radio.sent[-2:]).tolist() == [[0, -32768], [0, 32752]]


@cocotb.test()
async def overflow(dut):
    """The buffer at its real size. The clock is fast to save time, which must set `overrun`."""
    rng, radio = generator(), Radio(dut)
    radio.set_clock(FASTEST_PERIOD_PS)
    await radio.cycles(20)
    await radio.drive(lambda core: core.arm(Program(Stage(capture=True))))
    rx = noise(rng, reg.CAPTURE_DEPTH + 3, 12)

    radio.unmodelled = reg.STATUS.layout.pack(overrun=1)

    async def status():
        found = await radio.drive(lambda core: core.status())
        return found.fill, found.overflow, found.overrun

    await radio.play(rx[:-3])
    assert await status() == (reg.CAPTURE_DEPTH, False, True)
    await radio.play(rx[-3:])
    assert await status() == (reg.CAPTURE_DEPTH, True, True)

    dut.rx_request.value = 1
    await radio.cycles(15 + 400)
    dut.rx_request.value = 0
    await radio.cycles(3)
    assert radio.received == to_words(rx[:100])
    assert await status() == (reg.CAPTURE_DEPTH - 100, True, True)
    await radio.drive(lambda core: core.arm(Program(Stage())))
    assert await status() == (0, False, False)


@cocotb.test()
async def detector_boundaries(dut):
    radio = await loaded_radio(dut, CLOCKS[0], threshold=0.2)
    listens = Stage(listen=Listen.RX)

    async def run(program, second_lag, second_level):
        await radio.drive(lambda core: core.arm(program))
        first = np.vstack([chirp(0, 500), silence(second_lag + 30)])
        second = np.vstack([silence(second_lag), chirp(0, second_level), silence(30)])
        await radio.play(first + second)
        return await radio.drive(lambda core: (core.detections(), core.status().fill))

    # The hold-off ends 56 samples after a peak.
    for lag, detections in [(55, 1), (56, 2)]:
        assert await run(Program(listens, repeat=True), lag, 500) == (detections, 0)

    # A stronger echo moves the start of the timers only if it comes within eight samples.
    for lag, fill in [(8, 11), (9, 20)]:
        assert await run(Program(listens, (Stage(99, capture=True),)), lag, 600) == (1, fill)

    # A trigger that ends on a timer's last sample starts nothing; one sample later it does.
    for length, fill in [(45, 45), (44, 44 + 11)]:
        timer = Stage(length, listen=Listen.RX, capture=True)
        assert await run(Program(listens, (timer,), repeat=True), 64, 500) == (2, fill)
