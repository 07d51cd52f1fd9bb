"""Whether clipping or noise has spoilt a round's aggregate, judged by what the server heard."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from statistics import fmean, median_low

import numpy as np

from oacfl.channel.ledger import Ledger, name_clients
from oacfl.channel.simulated import SimulatedChannel
from oacfl.codec.decoder import DecodedStream, noise_energy
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.rules import rule_for
from oacfl.codec.settings import Settings
from oacfl.codec.votes import LARGEST, SMALLEST, Tally
from oacfl.core.functions import Function
from oacfl.schemes import Scheme
from oacfl.schemes.registry import sends_constellation

# Noise is reported from this RMS of the decoding errors, over that of a client's update. The
# aggregate is no measure: it shrinks as the clients' updates cancel, and training goes on.
_SPOILT = 0.3
_GAUSSIAN_RANGE = 2.7  # in multiples of the update's RMS
_BLURRED = 1.2  # nodes that it takes to stand out of a vote's noise
_EXCHANGES = 8  # at the measured impairments, a single vote's burst often passes for a noisy link
_MANY = 16  # nodes, from which on gain errors outweigh the noise at 10 dB
_CLIPPED = 2.5  # a threshold this many times the range loses about a quarter of that update
DOUBTED = (
    "some clients may send too loudly: the sum held more signal than the soundings explain, but "
    "none was clearly too loud when heard alone. If that goes on, check the SNR, also that of the "
    "soundings, and the ADC's limit"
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
        typical: By stream, the aggregate's RMS if every node had sent what the range is made for.
        doubted: The guard found too much signal, but no node that was loud.
    """

    unsettled: set[str] = field(default_factory=set)
    clipped: set[str] = field(default_factory=set)
    blurred: set[str] = field(default_factory=set)
    vanishing: set[str] = field(default_factory=set)
    unvoted: set[int] = field(default_factory=set)
    noise: dict[str, float] = field(default_factory=dict)
    typical: dict[str, float] = field(default_factory=dict)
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
        # What is clipped off a sketch comes later, and an analog range is far from clipping.
        is_exposed = stream.size >= 64 and not (stream.part or scheme.crest)
        if tally.resolution > _BLURRED and is_exposed:
            self.blurred.add(stream.array)
        self.noise[stream.name] = noise_energy(decoded, plan, scheme, tally.noise)
        is_full = stream.part and len(decoded.usage) <= 3  # a coarse sketch fills its range
        crest = scheme.crest or (1 if is_full else _GAUSSIAN_RANGE)
        self.typical[stream.name] = decoded.peak / crest

    def warnings(
        self, accepted: Mapping[str, DecodedStream], function: Function, less_noise: str
    ) -> list[str]:
        found, rule = [], rule_for(function)
        if (share := self.noise_share(accepted, of_clients=True)) > _SPOILT:
            found.append(
                f"noise has spoilt the aggregate: decoding errors are about {min(share, 1):.0%} "
                f"of the size of a client's update. {less_noise}"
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
        found += [DOUBTED] * self.doubted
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

    def noise_share(self, accepted: Mapping[str, DecodedStream], of_clients: bool = False) -> float:
        """The RMS of the decoding errors over that of the aggregate.

        With `of_clients`, the aggregate counts as no smaller than if all had sent the same update.
        """
        signal = 0.0
        for name, one in accepted.items():
            sample = one.values[:: len(one.values) // 4096 | 1].astype(np.float64)
            least = self.typical[name] ** 2 if of_clients else 0.0
            signal += max(float(np.mean(sample**2)), least) * one.stream.size
        return math.sqrt(sum(self.noise[name] for name in accepted) / signal) if signal else 0.0


def pooled(tallies: Mapping[Stream, Tally], latest: list[list[float]]) -> dict[Stream, Tally]:
    """The tallies with one estimate of the link's noise, which is also added to the `latest`.

    A short vote has few empty cells, and a node among them would pass for noise, so an exchange
    gives the median over its votes. They all share one burst, whose gains may be far worse than
    those of the entries, so the latest exchanges are averaged, without their worst quarter.
    """
    if not tallies:
        return {}
    noise = median_low(tally.noise for tally in tallies.values())
    resolution = median_low(tally.resolution for tally in tallies.values())
    latest[:] = [*latest, [noise, resolution]][-_EXCHANGES:]
    kept = max(3 * len(latest) // 4, 1)
    noise, resolution = (fmean(sorted(own)[:kept]) for own in zip(*latest, strict=True))
    return {s: replace(t, noise=noise, resolution=resolution) for s, t in tallies.items()}


def less_noise(settings: Settings, ledger: Ledger, nodes: int) -> str:
    """The remedies for decoding errors that these settings have not used yet."""
    scheme, receiver, uplink = settings.scheme, settings.receiver, settings.uplink
    is_simulated = isinstance(uplink, SimulatedChannel)
    screens = receiver.screen or (settings.may_screen and settings.alphabet)
    is_crowded = receiver.at_once(nodes) > _MANY and scheme.coherent and scheme.yields != "sign"
    remedies = {
        ledger.remedies.noise: True,
        "raise the ADC's limit": getattr(uplink, "adc_limit", None),
        "add antennas": is_simulated,
        "use one digit": scheme.constellation.digits > 1,
        "set screen": is_simulated and sends_constellation(scheme) and not screens,
        "lower group_size" if receiver.group_size else "set group_size": is_crowded,
    }
    *others, last = (text for text, applies in remedies.items() if applies)
    return f"{', '.join(others)} or {last}" if others else last


def name_arrays(names: Collection[str]) -> str:
    first = ", ".join(map(repr, sorted(names)[:3]))
    return first + (f" and {len(names) - 3} more arrays" if len(names) > 3 else "")
