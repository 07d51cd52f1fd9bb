"""`make bench`: the speed and memory figures of docs/results/benchmarks.md, all from one run.

Name parts to run only those. Exits with status 1 if a target is missed. Needs Linux.
"""

import itertools
import json
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from measuring import missed, report, seconds, train, usual_round

from oacfl import Cell, Constellation, OverTheAir, SimulatedChannel, over_the_air_mod
from oacfl.channel.packing import pack
from oacfl.channel.uplink import Transmission
from oacfl.receiver.receiver import Receiver

MILLION = 1_000_000
HERE = Path(__file__).parent


def over_the_air(
    parameters, clients, aggregator="median", compression=None, link=None, airtime=None, **how
):
    """The defaults: Q = 8, and the measured impairments at 10 dB."""
    from flwr.serverapp.strategy import FedAvg

    strategy = OverTheAir(FedAvg(), aggregator, link, compression=compression, airtime=airtime)
    number = 6 if compression or airtime else 2
    return usual_round(strategy, parameters, clients, number=number, **how)


def aggregation():
    from flwr.serverapp.strategy import FedAvg, FedMedian

    medians = {
        f"median, {levels} levels, {digits} digit{'s' * (digits > 1)}": over_the_air(
            MILLION, 20, link=Constellation(levels, digits)
        )
        for levels, digits in itertools.product((8, 4, 2), (1, 2))
    }
    budgets = {
        f"{name}, airtime 0.1": over_the_air(MILLION, 20, name, airtime=0.1)
        for name in ("mean", "median")
    }
    took = seconds(
        15,
        **medians,
        mean=over_the_air(MILLION, 20, "mean"),
        compressed=over_the_air(MILLION, 20, compression="low-rank:8"),
        **budgets,
        FedMedian=usual_round(FedMedian(), MILLION, 20, mods=[]),
        FedAvg=usual_round(FedAvg(), MILLION, 20, mods=[]),
    )
    for ours, theirs, target in [
        (next(iter(medians)), "FedMedian", {"most": 0.3}),
        *((name, "FedAvg", {"most": 2.5}) for name in medians),
        *((name, "FedAvg", {"most": 1}) for name in ("compressed", *budgets)),
        ("mean", "FedAvg", {}),
    ]:
        detail = f"{took[ours] * 1e3:.0f} ms / {took[theirs] * 1e3:.0f} ms"
        report(f"{ours} / {theirs}, 20 x 1e6", took[ours] / took[theirs], detail, **target)


def decoder():
    constellation, rng = Constellation(levels=8), np.random.default_rng(0)

    def heard(nodes, symbols):
        sums = rng.multinomial(nodes, [1 / 8] * 8, symbols) @ constellation.matrix.T
        noise = rng.normal(0, 0.05**0.5, (*sums.shape, 2)) @ [1, 1j]  # 10 dB
        return (sums + noise).astype(np.complex64)

    choices = itertools.combinations_with_replacement(range(8), 10)
    candidates = np.array([np.bincount(choice, minlength=8) for choice in choices])
    points = (candidates @ constellation.matrix.T).astype(np.complex64).view(np.float32)
    # |r - p|^2 is least where (r, 1) . (p, -|p|^2 / 2) is greatest: one float32 matrix product.
    table = np.column_stack([points, -(points**2).sum(axis=1) / 2]).T.copy()

    def search(received):
        rows = np.column_stack([received.view(np.float32), np.ones(len(received), np.float32)])
        best = [(part @ table).argmax(axis=1) for part in np.array_split(rows, len(rows) // 64)]
        return candidates[np.concatenate(best)]

    few, many, searched = heard(10, MILLION), heard(1000, MILLION), 10_000
    assert (search(few[:searched]) == constellation.decode(few[:searched], 10)).all()
    took = seconds(
        7,
        search=lambda: search(few[:searched]),
        few=lambda: constellation.decode(few, 10),
        many=lambda: constellation.decode(many, 1000),
    )
    slow, fast = took["search"] / searched * 1e9, took["few"] / MILLION * 1e9
    detail = f"{slow:.0f} ns / {fast:.1f} ns per symbol"
    report("exhaustive search / decoder, K = 10", slow / fast, detail, least=500)
    report("decoder, K = 1000 / K = 10", took["many"] / took["few"], "", most=2)


def scaling():
    took = seconds(
        5,
        base=over_the_air(MILLION, 20),
        parameters=over_the_air(10 * MILLION, 20),
        clients=over_the_air(MILLION, 200),
    )
    for grown in ("parameters", "clients"):
        detail = f"{took[grown] * 1e3:.0f} ms / {took['base'] * 1e3:.0f} ms"
        report(f"ten times the {grown}", took[grown] / took["base"], detail, most=12)


def cell():
    """Every round has other clients, so nothing that is kept for a set of them helps."""
    for name, air in {
        "cell": {"model": Cell()},
        "cell with memory": {"model": Cell(doppler_hz=5, delay_spread_ns=300, shadowing_db=4)},
        "cell with beams": {"model": Cell(), "antennas": 4},
    }.items():
        calls = {str(count): _round_in_a_cell(count, air) for count in (10, 100, 1000)}
        took, peaks = seconds(3, **calls), {count: _peak(call) for count, call in calls.items()}
        for few, many in itertools.pairwise(calls):
            for what, figures, unit, factor in (
                ("time", took, "ms", 1e3),
                ("memory", peaks, "MB", 1e-6),
            ):
                detail = " / ".join(f"{figures[n] * factor:.0f} {unit}" for n in (many, few))
                ratio = figures[many] / figures[few]
                report(f"{name}, {many} / {few} clients, {what}", ratio, detail, most=12)


def _round_in_a_cell(clients, air, length=50_000):
    rng, channel = np.random.default_rng(0), SimulatedChannel(impairment="measured", **air)
    payloads = [pack(row, 8) for row in rng.integers(8, size=(clients, length), dtype=np.uint8)]

    def transmit():
        nodes = tuple(rng.choice(10 * clients, clients, replace=False).tolist())
        sent = Transmission(Constellation(), length, nodes=nodes)
        Receiver().listen(channel, sent, payloads, lambda *_: None)

    return transmit


def _peak(call):
    """The most bytes that a call holds, in NumPy's arrays and Python's objects."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory():
    parameters, contents = 10 * MILLION, {}

    def record(message, context, call_next):
        reply = call_next(message, context)
        contents.setdefault(context.node_config["partition-id"], []).append(reply.content)
        return reply

    over_the_air(parameters, 20, mods=[record, over_the_air_mod])
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(contents, file)
        file.flush()
        peak = float(python(HERE / "speed_server.py", file.name, parameters))
    report("server's peak MB beyond the replies, 20 x 1e7", peak, "", most=16 * 10 + 200)


def mod():
    with tempfile.NamedTemporaryFile() as file:

        def record(message, context, call_next):
            if message.content["config"]["server-round"] == 2:
                Path(file.name).write_bytes(pickle.dumps((message, context)))
            return call_next(message, context)

        over_the_air(MILLION, 2, "mean", mods=[record, over_the_air_mod])
        turns = [
            [float(python(HERE / "speed_client.py", file.name, kind)) for kind in ("mod", "plain")]
            for _ in range(7)
        ]
    with_mod, without = np.median(turns, axis=0)
    detail = f"{with_mod:.3f} s - {without:.3f} s"
    report("seconds that the mod adds to a new client", with_mod - without, detail, most=0.2)
    for compression, target in ((None, {"most": 8}), ("low-rank:8", {})):
        each = _mod_seconds(compression) / MILLION * 1e9
        report(f"the mod's ns per parameter, compression {compression}", each, "", **target)


def _mod_seconds(compression):
    """In a process that is already running: the median time in the mod but outside training."""
    taken = []

    def timed(message, context, call_next):
        start = time.perf_counter()
        taken.append(0)
        reply = call_next(message, context)
        taken[-1] += time.perf_counter() - start
        return reply

    def untimed(message, context):
        start = time.perf_counter()
        reply = train(message, context)
        taken[-1] -= time.perf_counter() - start
        return reply

    over_the_air(MILLION, 20, "mean", compression, mods=[timed, over_the_air_mod], answer=untimed)
    return np.median(taken[-20:])


def large_model():
    turns = [json.loads(python(HERE / "speed_large.py", how)) for how in ("air", "wired") * 3]
    air, wired = (
        {name: np.median([one[name] for one in turns[side::2]]) for name in turns[0]}
        for side in (0, 1)
    )
    for name, unit, most in (("CPU", "s", 4), ("memory", "GB", 1.2)):
        detail = f"{air[name]:.2f} {unit} / {wired[name]:.2f} {unit}"
        report(
            f"{name} of a round of 124e6 x 3, air / wired",
            air[name] / wired[name],
            detail,
            most=most,
        )


def whole_run():
    def run(channel):
        with tempfile.TemporaryDirectory() as out:
            options = ("--data", "fashion-mnist", "--channel", channel, "--out", out)
            python("-m", "oacfl", "run", *options)

    took = seconds(5, measured=lambda: run("measured"), wired=lambda: run("wired"))
    detail = f"{took['measured']:.1f} s / {took['wired']:.1f} s"
    ratio = took["measured"] / took["wired"]
    report("Fashion-MNIST run, measured / wired", ratio, detail, most=1.15)


def python(*arguments):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True)


if __name__ == "__main__":
    parts = {
        p.__name__: p
        for p in (aggregation, decoder, scaling, cell, memory, mod, large_model, whole_run)
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"there is no part {unknown.pop()}; choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(bool(missed))
