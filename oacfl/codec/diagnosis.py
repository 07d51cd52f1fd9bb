"""Whether clipping or noise has spoilt a round's aggregate, judged by what the server heard."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from oacfl.channel.ledger import name_clients
from oacfl.codec.decoder import DecodedStream, noise_energy
from oacfl.codec.plan import Plan
from oacfl.codec.rules import Rule, rule_for
from oacfl.codec.votes import LARGEST, SMALLEST, Tally
from oacfl.core.functions import Function
from oacfl.schemes import Scheme

_SPOILT = 0.45  # the errors' RMS over the aggregate's, from which noise is reported
_CLIPPED = 2.5  # a threshold this many times the range loses about a quarter of that update
_LESS_NOISE = (
    " or the ADC's limit, add antennas, use one digit, or, if the nodes are many, set screen or "
    "group_size"
)


@dataclass
class Findings:
    """Gathers evidence over a round's exchanges.

    Attributes:
        unsettled: The arrays for which no fitting range was found.
        clipped: The arrays in which some node's update is far beyond the range.
        blurred: The arrays whose vote was too noisy to show a single node.
        vanishing: The arrays whose updates are all below the smallest range.
        unvoted: The indices of the nodes that count in the aggregate, but whose vote was not heard.
        noise: By stream, the expected energy of its decoding errors.
        doubted: The guard found too much signal, but no node that was loud.
    """

    unsettled: set[str] = field(default_factory=set)
    clipped: set[str] = field(default_factory=set)
    blurred: set[str] = field(default_factory=set)
    vanishing: set[str] = field(default_factory=set)
    unvoted: set[int] = field(default_factory=set)
    noise: dict[str, float] = field(default_factory=dict)
    doubted: bool = False

    def note(
        self, decoded: DecodedStream, tally: Tally, is_fit: bool, plan: Plan, scheme: Scheme
    ) -> None:
        stream = decoded.stream
        if not is_fit or (stream.limit >= LARGEST and tally.largest == math.inf):
            self.unsettled.add(stream.array)
        if stream.limit <= SMALLEST and tally.largest is not None and tally.largest < SMALLEST / 8:
            self.vanishing.add(stream.array)
        # The thresholds of a few entries scatter widely even among like nodes.
        if (tally.largest or 0) > _CLIPPED * stream.limit * (1 + 4 / math.sqrt(stream.size)):
            self.clipped.add(stream.array)
        if tally.resolution > 1.2 and stream.size >= 64:
            self.blurred.add(stream.array)
        self.noise[stream.name] = noise_energy(decoded, plan, scheme, tally.noise)

    def warnings(
        self, accepted: Mapping[str, DecodedStream], function: Function, more_signal: str
    ) -> list[str]:
        """`more_signal` says what to raise on this uplink, as "Raise the SNR" does."""
        found, rule, less_noise = [], rule_for(function), more_signal + _LESS_NOISE
        if (share := self.noise_share(accepted, rule)) > _SPOILT:
            found.append(
                f"noise has spoilt the aggregate: decoding errors are about {min(share, 1):.0%} "
                f"of its size. {less_noise}"
            )
        if self.unsettled:
            found.append(
                "clipping or noise has spoilt the aggregate: no fitting range was found for "
                f"{name_arrays(self.unsettled)}. If training diverges, lower the learning rate. "
                f"Otherwise noise hides the range votes. {less_noise}"
            )
        elif self.blurred and rule.covers_all and not found:
            found.append(
                f"noise hides single clients in the range vote: in {name_arrays(self.blurred)}, "
                f"one whose update is far larger than the rest would be clipped. {less_noise}"
            )
        if self.doubted:
            found.append(
                "some clients may send too loudly: the sum held more signal than the soundings "
                "explain, but none was clearly too loud when heard alone. If that goes on, check "
                "the soundings' SNR and the ADC's limit"
            )
        if self.vanishing:
            found.append(
                f"updates are too small for any range: those of {name_arrays(self.vanishing)} are "
                f"far below {SMALLEST:.0e}, and are lost. If they matter, name them in exact"
            )
        if self.unvoted:
            found.append(
                "fading hides single clients in the range vote: the updates of "
                f"{name_clients(sorted(self.unvoted))} may have been clipped. Set power_control to "
                "truncated with a smaller share"
            )
        if self.clipped and not rule.covers_all and not rule.ignores_outliers:
            found.append(
                f"clipping has changed the {function.name}: in {name_arrays(self.clipped)}, some "
                "clients' updates are far beyond the range that most clients back. If those "
                "clients are honest, use the aggregator mean, whose range covers them all"
            )
        return found

    def noise_share(self, accepted: Mapping[str, DecodedStream], rule: Rule) -> float:
        """The RMS of the decoding errors over that of the aggregate."""
        signal = 0.0
        for one in accepted.values():
            sample = one.values[:: len(one.values) // 4096 | 1].astype(np.float64)
            power = (one.stream.limit / 3) ** 2 if rule.keep_signs else float(np.mean(sample**2))
            signal += power * one.stream.size
        return math.sqrt(sum(self.noise[name] for name in accepted) / signal) if signal else 0.0


def name_arrays(names: Collection[str]) -> str:
    first = ", ".join(map(repr, sorted(names)[:3]))
    return first + (f" and {len(names) - 3} more arrays" if len(names) > 3 else "")
