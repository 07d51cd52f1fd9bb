"""The paper's impairment model, and the error floors that it causes."""

from collections.abc import Iterator

import numpy as np

from oacfl.analysis.cer import Point, sweep
from oacfl.analysis.compute import compute
from oacfl.analysis.figures import MARKERS, draw_curve, draw_fit, drawing
from oacfl.analysis.fitting import fit_impairments
from oacfl.analysis.paper.claims import Bench, Claim
from oacfl.analysis.paper.curves import ENOUGH_ERRORS, Curves, save_points
from oacfl.channel.models.measured import MEASURED
from oacfl.channel.simulated import SimulatedChannel
from oacfl.core.constellation import Constellation
from oacfl.receiver.receiver import Receiver

_NODES, _BURSTS, _BURST_LENGTH = 10, 10_000, 32
_FUNCTIONS = ("sum", "max", "threshold")
_SNRS = (0, 3, 6, 9, 14)
_FLOOR_SNR = 20
_RECEIVERS = {
    "ML": Receiver(),
    **{f"joint, {count} nodes": Receiver("joint", count) for count in (2, 4, 6)},
    "screening": Receiver(screen=True),
}
#: The floors that the paper states, for four levels.
_FLOORS = {
    ("ML", "sum"): 2e-3,
    ("ML", "max"): 3e-4,
    ("ML", "threshold"): 4e-5,
    ("joint, 6 nodes", "sum"): 4e-4,
}


def impairments(bench: Bench) -> Iterator[Claim]:
    """The paper's measurements are not in it, so these are draws from its model, fitted again."""
    rng = np.random.default_rng(bench.seed)
    bursts = min(_BURSTS, max(bench.trials // 10, 100))
    gains = MEASURED.draw((bursts, _NODES), rng)
    fit = fit_impairments(gains, bench.seed)
    values = rng.integers(8, size=(_NODES, bursts * _BURST_LENGTH))
    channel = SimulatedChannel(_FLOOR_SNR, MEASURED, bench.seed, burst_length=_BURST_LENGTH)
    wrong = compute(values, range(8), "sum", channel)["sum"] != values.sum(axis=0)
    rates = 100 * wrong.reshape(bursts, -1).mean(axis=1)
    with drawing(bench.folder / "impairments.png", 2, 2, (4.4, 3.1)) as panels:
        draw_fit(panels[:3], fit)
        panels[3].hist(rates, (np.arange(-0.5, 33) * 100 / 32).tolist(), log=True, color="#9ecae1")
        panels[3].set(xlabel="sum CER within a burst (%)", ylabel="bursts")
        panels[3].set_title(f"K = {_NODES}, Q = 8, D = 1, {_FLOOR_SNR} dB")

    scale = fit.model.phase_scale
    close = abs(scale / MEASURED.phase_scale - 1) < 4 / gains.size**0.5
    yield Claim(
        "phase scale, refitted", str(MEASURED.phase_scale), f"{scale:.5f}", close, refit=True
    )
    printed = sorted(zip(MEASURED.log_deviations, MEASURED.weights, strict=True))
    fitted = zip(fit.model.log_deviations, fit.model.weights, strict=True)
    for index, pair in enumerate(zip(printed, fitted, strict=True), 1):
        paper, ours = (f"{deviation:.3f} (weight {weight:.3f})" for deviation, weight in pair)
        agrees = abs(pair[1][0] / pair[0][0] - 1) < 0.15 if bursts == _BURSTS else None
        yield Claim(f"log-normal deviation {index}, refitted", paper, ours, agrees, refit=True)
    clean = float(np.mean(rates == 0))
    yield Claim("bursts without an error", "the majority", f"{clean:.1%}", clean > 0.5)
    valid = np.mean((gains.real >= 5 * abs(gains.imag)).all(axis=1))
    yield Claim(
        "bursts of the model that pass the validity rule", "no figure", f"{valid:.1%}", None
    )


def floors(bench: Bench) -> Iterator[Claim]:
    """The joint decoder with more and more nodes, and screening, which the paper does not have."""
    everything: Curves = {}
    with drawing(bench.folder / "floors.png", 2, 3, (3.8, 3.2)) as panels:
        for row, levels in enumerate((4, 8)):
            for index, (name, receiver) in enumerate(_RECEIVERS.items()):
                bench.report(f"Q = {levels}, {name}")
                points = everything[f"Q = {levels}, {name}"] = _measure(bench, levels, receiver)
                for axes, function in zip(panels[3 * row :], _FUNCTIONS, strict=False):
                    own = [point for point in points if point.function == function]
                    draw_curve(axes, own, label=name, marker=MARKERS[index], color=f"C{index}")
                    axes.set_title(f"{function}, K = {_NODES}, Q = {levels}")
                    axes.set(xlim=(-1, 21), ylim=(0.5 / bench.trials, 1))
                    printed = _FLOORS.get((name, function)) if levels == 4 else None
                    if printed:
                        axes.plot(_FLOOR_SNR, printed, "*", color=f"C{index}", mec="k", ms=11)
                    if printed or function == "sum":
                        yield _floor(f"floor of {function}, Q = {levels}, {name}", printed, own[-1])
        panels[0].plot([], [], "*", color="w", mec="k", ms=11, label="the paper's figure")
        panels[0].legend(ncols=2, loc="upper right", fontsize=7)
    save_points(bench, "floors", everything)


def _measure(bench: Bench, levels: int, receiver: Receiver) -> list[Point]:
    """The floor itself gets all the trials, and the way down to it fewer."""
    points: list[Point] = []
    stages = ((_SNRS, bench.trials // 5, ENOUGH_ERRORS // 6), ([_FLOOR_SNR], bench.trials, None))
    for snrs, trials, enough in stages:
        points += sweep(
            Constellation(levels),
            _NODES,
            snrs,
            _FUNCTIONS,
            trials=trials,
            until_errors=enough,
            receiver=receiver,
            seed=bench.seed,
            impairment=MEASURED,
        )
    return points


def _floor(subject: str, printed: float | None, point: Point) -> Claim:
    ours = f"{point.cer:.1e}" if point.errors else str(point)
    if point.airtime_factor > 1:
        ours += f" at x{point.airtime_factor:.3f} airtime"
    if printed is None:
        return Claim(subject, "no figure", ours, None)
    # The paper gives one digit, read off a logarithmic plot.
    agrees = point.cer_low / 1.3 <= printed <= point.cer_high * 1.3
    verdict = None if agrees and point.errors < 10 else agrees
    return Claim(subject, f"{printed:.1e}", ours, verdict)
