"""Whether an app did clearly worse over the air than by wire, and what to try if it did."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from oacfl.codec.arrays import Arrays, sample
from oacfl.codec.diagnosis import name_arrays
from oacfl.codec.exact import matches, patterns_for
from oacfl.codec.rules import Rule, rule_for
from oacfl.core.constellation import MAX_LEVELS
from oacfl.core.functions import FUNCTION_NAMES, Function, Values
from oacfl.experiment.coverage import simulated_air
from oacfl.flower import support
from oacfl.flower.report import RoundReport
from oacfl.flower.strategy import OverTheAir

Samples = dict[str, Values]
Distances = dict[str, dict[int, float]]  # by array and round
WORSE, UNKNOWN, FINE = (
    "the air did clearly worse",
    "cannot tell",
    "the air did not do clearly worse",
)
_LOWER = {"loss", "error", "err", "mse", "rmse", "mae", "nll", "perplexity", "ppl", "wer"}
_HIGHER = {"accuracy", "acc", "auc", "auroc", "f1", "precision", "recall", "r2", "dice", "iou"}
# Shares of a metric's largest wired value. A smaller gap is the quantiser's noise floor, however
# close to perfect the wired run comes, and a larger one counts however far it is from perfect.
_LEAST_GAP, _CLEAR_GAP = 0.02, 0.1
# Distances from wired. Rounding leaves about 0.1, and chaotic or compressed SGD about 0.45.
_STRAYED, _LOST = 0.3, 0.75
_MANY = 1 / 5  # of the entries; fewer, such as one short bias, are often far off by chance
_NOISY = 0.05  # a CER; the default channel gives less than 0.01


@dataclass
class Track:
    """One model's way through a run. A wrapper that is sent another's result continues its track.

    Attributes:
        start: Samples of the first model that the clients were sent.
        results: Samples of the results, by the round's place in `rounds`, from 1.
    """

    rounds: list[tuple[OverTheAir, RoundReport]] = field(default_factory=list)
    start: Samples = field(default_factory=dict)
    results: dict[int, Samples] = field(default_factory=dict)

    @property
    def last(self) -> Samples:
        return next(reversed(self.results.values()), {})

    def metrics(self) -> dict[str, list[float]]:
        found: dict[str, list[float]] = {}
        for strategy in dict.fromkeys(strategy for strategy, _ in self.rounds):
            for number in sorted(strategy.evaluations):
                for name, value in strategy.evaluations[number].items():
                    found.setdefault(name, []).append(value)
        return found


class Recording:
    """The observers of one run, and what they saw."""

    def __init__(self) -> None:
        self.rounds: list[tuple[OverTheAir, RoundReport]] = []
        self.tracks: list[Track] = []
        self.failure = ""
        self._track_of: dict[OverTheAir, Track] = {}

    def note_round(self, strategy: OverTheAir, report: RoundReport) -> None:
        if self.rounds:  # only the last round's samples are drawn
            self.rounds[-1] = self.rounds[-1][0], RoundReport.light(self.rounds[-1][1])
        self.rounds.append((strategy, report))
        if strategy not in self._track_of:
            self.tracks.append(self._track_of.setdefault(strategy, Track()))
        self._track_of[strategy].rounds.append((strategy, report.light()))

    def note_arrays(self, strategy: OverTheAir, _: RoundReport, sent: Arrays, new: Arrays) -> None:
        track = self._track_of[strategy]
        if not track.results:
            track.start = start = _samples(sent)
            if earlier := next((t for t in self.tracks if start and _equal(t.last, start)), None):
                earlier.rounds += track.rounds
                self.tracks = [other for other in self.tracks if other is not track]
                track = self._track_of[strategy] = earlier
        # Keep the latest round, the first 32, and from there on 16 for each doubling.
        if (last := max(track.results, default=0)) % (1 << (last // 32).bit_length()):
            del track.results[last]
        track.results[len(track.rounds)] = _samples(new)


@dataclass(frozen=True)
class Verdict:
    """The outcome is WORSE, UNKNOWN or FINE.

    Attributes:
        metrics: Rows of the name, the last value over the air, and that by wire.
        arrays: Rows of the name, the round in which it strayed, and its last distance from wired.
    """

    outcome: str
    reason: str
    advice: list[str] = field(default_factory=list)
    metrics: list[tuple[str, str, str]] = field(default_factory=list)
    arrays: list[tuple[str, str, str]] = field(default_factory=list)

    def lines(self) -> list[str]:
        return [f"{self.outcome}: {self.reason}", *self.advice]


def compare(air: Recording, wired: Recording, settings: Collection[str]) -> Verdict:
    """The worst of the verdicts on the app's models. Flags can set the app's `settings`."""
    if wired.failure or not wired.rounds:
        return Verdict(UNKNOWN, f"the wired run failed with {wired.failure or 'no round done'}")
    verdicts = []
    for number, pair in enumerate(zip(air.tracks, wired.tracks, strict=False), 1):
        one = _judge(*pair, air.failure, settings)
        which = f"for model {number} of {len(wired.tracks)}, " * (len(wired.tracks) > 1)
        verdicts.append(replace(one, reason=which + one.reason))
    if len(air.tracks) != len(wired.tracks):
        verdicts.append(Verdict(UNKNOWN, "the two runs trained different numbers of models"))
    return min(verdicts, key=lambda one: (WORSE, UNKNOWN, FINE).index(one.outcome))


def _judge(air: Track, wired: Track, failure: str, settings: Collection[str]) -> Verdict:
    if not wired.results or _has_stalled(wired):
        return Verdict(UNKNOWN, "by wire, the last rounds gave no result")
    if air.results and not _equal(air.start, wired.start):
        seeding = "Give a seed to the generator that draws the first model."
        return Verdict(UNKNOWN, "the two runs did not start from the same model", [seeding])
    ours, theirs, distances = air.metrics(), wired.metrics(), _distances(air, wired)
    finals = {name: (ours.get(name, [math.nan])[-1], theirs[name][-1]) for name in theirs}
    judged = [name for name in theirs if _direction(name) and np.isfinite(theirs[name]).all()]
    ends = {name: path[max(path)] for name, path in distances.items()}
    strayed = {
        name: rounds[0]
        for name, path in distances.items()
        if (rounds := [number for number, distance in path.items() if distance > _STRAYED])
    }
    apart = [name for name in ends if ends[name] > _STRAYED]
    lost = [name for name in ends if ends[name] >= _LOST]
    sizes = {name: values.size for name, values in wired.last.items()}

    outcome = WORSE
    if _has_stalled(air):
        cause = next(iter(air.rounds[-1][1].left_out.values()), "none was asked")
        reason = f"in its last rounds every client was left out; one cause: {cause}"
    elif failure:
        reason = f"the app finished by wire, and over the air it raised {failure}"
    elif broken := [name for name in ends if ends[name] == math.inf]:
        reason = f"it diverged to NaN or infinity in {name_arrays(broken)}"
    elif worse := [name for name in judged if _is_worse(name, finals[name][0], theirs[name])]:
        reason = "{!r} ended at {:.4g}, and by wire at {:.4g}".format(worse[0], *finals[worse[0]])
    elif judged:
        outcome = FINE
        reason = "{!r} ended at {:.4g}, and by wire at {:.4g}".format(judged[0], *finals[judged[0]])
    elif not ends or any(_direction(name) for name in theirs):
        outcome, reason = UNKNOWN, "the wired run diverged, or has no array in common with the air"
    elif lost and sum(sizes.get(name, 0) for name in lost) >= _MANY * sum(sizes.values()):
        reason = f"{name_arrays(lost)} ended far from wired, and there is no loss or accuracy"
    elif apart:
        outcome = UNKNOWN
        reason = f"{name_arrays(apart)} drifted from wired; evaluate a loss or an accuracy to judge"
    else:
        outcome, reason = FINE, "every array ended close to wired"

    order = sorted(ends, key=lambda name: (strayed.get(name, math.inf), -ends[name]))
    return Verdict(
        outcome,
        reason,
        [] if outcome == FINE else _advice(air, distances, strayed, settings),
        [(name, f"{a:.4g}", f"{w:.4g}") for name, (a, w) in finals.items()],
        [(name, str(strayed.get(name, "never")), f"{ends[name]:.3g}") for name in order],
    )


def _has_stalled(track: Track) -> bool:
    """One round without clients can be bad luck with fading."""
    return not any(report.nodes for _, report in track.rounds[-2:])


def _direction(metric: str) -> int:
    """1 if higher is better, -1 if lower is, and 0 if the name does not tell."""
    words = {word.lower() for word in re.findall(r"[Ff]1|[Rr]2|IoU|[A-Z]?[a-z]+|[A-Z]+", metric)}
    return -1 if words & _LOWER else 1 if words & _HIGHER else 0


def _is_worse(metric: str, last: float, wired: list[float]) -> bool:
    """Whether the air is twice as far from perfect, beyond the wired run's own late setbacks."""
    sign, scale = _direction(metric), max(map(abs, wired))
    perfect = 0 if sign < 0 else 1 if max(wired) <= 1 else 100
    allowed = min(max(abs(wired[-1] - perfect), _LEAST_GAP * scale), _CLEAR_GAP * scale)
    setbacks = [sign * (old - new) for old, new in pairwise(wired[len(wired) // 2 :])]
    return not sign * (wired[-1] - last) <= allowed + max([0, *setbacks])


def _distances(air: Track, wired: Track) -> Distances:
    """The last results are compared even if one run stopped earlier."""
    found: Distances = {}
    reach: Samples = {}
    for number, arrays in wired.results.items():
        ours = air.last if arrays is wired.last else air.results.get(number, {})
        for name, exact in arrays.items():
            start, before = (
                s[name] if name in s and s[name].shape == exact.shape else np.zeros_like(exact)
                for s in (wired.start, reach)
            )
            usable = np.isfinite(exact) & np.isfinite(start)
            if usable.any() and name in ours and ours[name].shape == exact.shape:
                with np.errstate(all="ignore"):
                    reach[name] = np.fmax(before, abs(exact - start))
                    parts = (ours[name] - exact, reach[name], exact)
                    found.setdefault(name, {})[number] = _distance(*(abs(p[usable]) for p in parts))
    return found


def _distance(error: Values, reach: Values, size: Values) -> float:
    """The norm of the error over that of `reach`, the furthest each wired entry has moved."""
    if not np.isfinite(error).all():
        return math.inf
    # The norm overlooks small entries. Of like entries, 3% are this small.
    own = np.maximum(reach, size)
    drowned = (own > 0) & (own < np.sqrt(np.mean(own**2)) / 30) & (error > own / 2)
    # An array that hardly moves, such as a bias ahead of BatchNorm, changes by noise alone.
    ratio = np.linalg.norm(error) / np.linalg.norm(reach + 1e-3 * size + 1e-30)
    return max(float(ratio), float(drowned.mean() >= _MANY))


def _advice(
    air: Track, distances: Distances, strayed: dict[str, int], settings: Collection[str]
) -> list[str]:
    """Which arrays strayed first, and the remedies that apply to the settings of that round."""
    since = min(strayed.values(), default=len(air.rounds))
    first = [name for name in strayed if strayed[name] == since]
    strategy, report = air.rounds[min(since, len(air.rounds)) - 1]
    found = [f"First to stray, by round {since}: {name_arrays(first)}."] * bool(first)
    if not (report.nodes or report.results):
        return found
    kind, inner = report.aggregator.partition(":")[0], strategy.strategy
    rule = rule_for(Function.named(kind)) if kind in FUNCTION_NAMES else Rule()
    steps = ("start", "aggregate_train", "aggregate_fit")
    if kind == "mean" and any(support.has_own_aggregation(inner, step) for step in steps):
        found.append(
            f"If {type(inner).__name__} chooses among the replies or reweights them, that cannot "
            "work: the air delivers only their sum, so every reply holds the same arrays."
        )
    rounded = [name for name in first if not matches(name, strategy.exact)]
    if first and not rounded:
        return found
    if report.ranks:
        found.append(f"Raise airtime={strategy.airtime:g} in OverTheAir, or drop it.")
    elif strategy.compression and report.basis_bytes:
        found.append(f"Drop compression={strategy.compression!r} from OverTheAir.")
    if strategy.returns is None and (report.basis_bytes or not rule.shift_equivariant):
        found.append("Say what the replies hold: give OverTheAir returns='model' or 'update'.")
    channel, levels = simulated_air(strategy.channel), strategy.constellation.levels
    is_near = all(distances[name][since] < _LOST for name in first)
    if (report.cer or 0) > _NOISY:  # more levels would only add errors
        how = ""
        if channel and not channel.cell:
            snr = f"{channel.snr_db + 10:g}"
            how = f": --snr {snr}" if "snr" in settings else f": give the channel snr_db={snr}"
        if not channel or channel.snr_db < math.inf:
            found.append(f"{report.cer:.0%} of the aggregates were wrong. Raise the SNR{how}.")
    elif is_near and strategy.scheme.exact and not rule.keep_signs and 4 * levels <= MAX_LEVELS:
        digits = strategy.constellation.digits
        how = f"constellation=Constellation(levels={4 * levels}, digits={digits})"
        how = f"--levels {4 * levels}" if "levels" in settings else f"give OverTheAir {how}"
        found.append(f"Round more finely: {how}.")
    if rounded:
        patterns = [*strategy.exact, *patterns_for(rounded, list(air.last))]
        found.append(f"Send them unrounded, at more airtime: give OverTheAir exact={patterns}.")
    return found


def _samples(arrays: Arrays) -> Samples:
    return {name: sample(array, 512) for name, array in arrays.items()}


def _equal(first: Samples, second: Samples) -> bool:
    return first.keys() == second.keys() and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )
