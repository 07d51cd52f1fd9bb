"""The computation error rate by Monte-Carlo, through the same channel and receiver as training."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.special import betaincinv

from oacfl.analysis.bound import has_union_bound, union_bound
from oacfl.channel.packing import pack
from oacfl.channel.simulated import SimulatedChannel
from oacfl.channel.uplink import Block, Transmission, scheduled
from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, as_functions
from oacfl.core.histograms import spell_count
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import Detected, Scheme, as_scheme
from oacfl.schemes.registry import sends_constellation

MAX_NODES = 10_000
MAX_POINTS = 1_000
#: The most symbols (nodes times trials times SNRs) in one sweep: some days of work.
MAX_SYMBOLS = 10**13

_FIRST_BATCH, _BATCH, _BATCH_SYMBOLS = 1 << 11, 1 << 18, 1 << 24


@dataclass(frozen=True)
class Point:
    """One function at one SNR.

    Attributes:
        airtime_factor: The channel uses, with repeats and groups, over those of one burst of all.
        cer_low: With `cer_high`, the exact (Clopper-Pearson) 95 % confidence interval.
        union_bound: The bound for noise alone; None on other channels, or if it is too much work.
    """

    snr_db: float
    function: str
    cer: float
    errors: int
    trials: int
    airtime_factor: float
    cer_low: float
    cer_high: float
    union_bound: float | None

    def document(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        return f"{self.cer:.2e}" if self.errors else f"< {self.cer_high:.1e}"


def confidence_interval(errors: int, trials: int) -> tuple[float, float]:
    """The exact 95 % interval of a rate.

    >>> [round(end, 4) for end in confidence_interval(0, 1000)]
    [0.0, 0.0037]
    """
    low = betaincinv(errors, trials - errors + 1, 0.025) if errors else 0
    high = betaincinv(errors + 1, trials - errors, 0.975) if errors < trials else 1
    return float(low), float(high)


def parse_snrs(texts: Iterable[str]) -> list[float]:
    """Read numbers and inclusive ranges START:STOP[:STEP], separated by commas.

    >>> parse_snrs(["-2:0", "5,7:7.2:0.1"])
    [-2.0, -1.0, 0.0, 5.0, 7.0, 7.1, 7.2]
    """
    values: list[float] = []
    for text in ",".join(texts).split(","):
        try:
            parts = [Decimal(part) for part in text.split(":")]
            start, stop, step = (parts + parts * (len(parts) == 1) + [Decimal(1)])[:3]
            steps = math.floor((stop - start) / step) if len(parts) <= 3 else -1
        except (ArithmeticError, ValueError):
            steps = -1
        if steps < 0:
            raise ValueError(
                "snr must be numbers or ranges START:STOP:STEP, as in 5, 0,10,20 or 0:20:2; "
                f"got {text!r}"
            )
        if len(values) + steps >= MAX_POINTS:
            raise ValueError(f"snr lists more than {MAX_POINTS:,} points; choose a larger step")
        values += [float(start + index * step) for index in range(steps + 1)]
    return list(dict.fromkeys(values))


def sweep(
    constellation: Constellation,
    nodes: int,
    snr_db: Sequence[float | None],
    functions: str | Function | Iterable[str | Function] = "sum",
    *,
    trials: int = 100_000,
    until_errors: int | None = None,
    receiver: Receiver | None = None,
    scheme: str | Scheme | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    **air: Any,
) -> list[Point]:
    """Send uniform random values 0..Q-1, and count each function's wrong results.

    Every trial has new symbols, gains and noise. All functions see the same trials, and every SNR
    starts from the same seed, so a point does not depend on what else is asked for. For
    `majority`, which counts signs, the values are centred on zero.

    Args:
        snr_db: For a `Cell`, which sets its own, `[None]`. Its point has the SNR at the receiver.
        trials: At each SNR.
        until_errors: Leave an SNR early once every function has this many errors.
        scheme: By default the generic one. It may fix its own number of levels.
        progress: Is called with the trials done and their number.
        air: Arguments of `SimulatedChannel`, such as `impairment="measured"`.
    """
    receiver, wanted = receiver or Receiver(), as_functions(functions)
    scheme = as_scheme(scheme, constellation)
    constellation = scheme.constellation
    nodes = whole_number("nodes", nodes, 1, MAX_NODES)
    trials = whole_number("trials", trials, 1)
    enough = math.inf if until_errors is None else whole_number("until_errors", until_errors, 1)
    snrs = [snr if snr is None else real_number("snr_db", snr, -200, 300) for snr in snr_db]
    _check_work(constellation, nodes, wanted, trials * len(snrs))
    receiver.check(constellation, nodes, scheme)
    if not scheme.exact:
        raise ValueError(
            f"the scheme {scheme.name} has no error rate, because it does not round, and noise "
            "changes every result; compare it by training, with oacfl run"
        )
    for function in wanted:
        scheme.check(function)
    alphabet = np.arange(constellation.levels, dtype=np.float64)
    constellation.check_serves(wanted, nodes, alphabet)
    plain = SimulatedChannel(seed=seed, **air)
    ideal = plain.is_uniform and not (plain.impairment or plain.adc_limit)
    ideal &= plain.sounding_snr_db == math.inf
    if plain.cell and plain.cell.has_memory:
        warnings.warn(
            "the cell's fading is correlated from trial to trial, so the intervals are too narrow",
            RuntimeWarning,
            stacklevel=2,
        )

    groups = receiver.count_groups(nodes)
    bounded = (
        ideal
        and sends_constellation(scheme)
        and groups == 1
        and has_union_bound(constellation, nodes)
    )
    # A constellation that was designed for one function serves it on the values 0..Q-1 alone.
    signed = [f for f in wanted if f.kind == "majority" and not constellation.function]
    unsigned = [function for function in wanted if function not in signed]

    def count(block: Block, detected: Detected) -> None:
        assert block.audit is not None
        for chosen, values in (unsigned, alphabet), (signed, alphabet - alphabet.mean()):
            if chosen:
                block.audit(0, detected, chosen, values)

    points = []
    for index, snr in enumerate(snrs):
        # Gains that are always 1 need not be drawn anew.
        channel = SimulatedChannel(snr, seed=seed, burst_length=256 if ideal else 1, **air)
        errors, rng, done = channel.diagnostics.errors, np.random.default_rng(seed), 0
        while done < trials and min(errors[function.name] for function in wanted) < enough:
            size = min(max(done, _FIRST_BATCH), _BATCH, _BATCH_SYMBOLS // nodes, trials - done)
            symbols = rng.integers(constellation.levels, size=(nodes, size), dtype=np.uint8)
            transmission = Transmission(constellation, size, scheme=scheme)
            if not (chosen := scheduled(channel, transmission, nodes)):
                raise ValueError(f"the scheduling {channel.scheduling} lets no node send")
            payloads = [pack(symbols[node], constellation.levels) for node in chosen]
            receiver.listen(channel, transmission.among(chosen), payloads, count)
            done += size
            if progress:
                progress(index * trials + done, len(snrs) * trials)
        airtime = channel.channel_uses / (done * scheme.uses)
        for text in channel.ledger.unheard_warning(channel.ledger.participation):
            warnings.warn(text, RuntimeWarning, stacklevel=2)
        snr = channel.ledger.receive_snr_db if channel.cell else channel.snr_db
        if snr is None:
            raise ValueError("no node was heard, so there is no error rate")
        combined_db = snr + 10 * math.log10(channel.antennas)
        bound = float(union_bound(constellation, nodes, combined_db)) if bounded else None
        for function in wanted:
            wrong = errors[function.name]
            low, high = confidence_interval(wrong, done)
            points.append(
                Point(snr, function.name, wrong / done, wrong, done, airtime, low, high, bound)
            )
    return points


def _check_work(
    constellation: Constellation, nodes: int, functions: list[Function], trials: int
) -> None:
    if not functions or not trials:
        raise ValueError("a sweep needs at least one function and one SNR")
    if nodes * trials > MAX_SYMBOLS:
        raise ValueError(
            f"this sweep would send {spell_count(nodes * trials)} symbols, and the limit is "
            f"{MAX_SYMBOLS:,}; choose fewer trials or SNRs"
        )
    overflows = nodes * math.log10(max(constellation.levels - 1, 1)) > 308
    if overflows and any(function.kind == "product" for function in functions):
        raise ValueError(
            f"the product of {nodes} values up to {constellation.levels - 1} overflows, so its "
            "errors cannot be counted; choose fewer nodes or levels"
        )
