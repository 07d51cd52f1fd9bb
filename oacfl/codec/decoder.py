"""The server's half of the codec: from what was detected to each stream's aggregate."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block
from oacfl.codec import arrays
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.rules import SIGN_STEP, used_levels
from oacfl.core import quantiser
from oacfl.core.functions import Function, Values
from oacfl.schemes import Detected, Scheme

_SAMPLES = 256  # received symbols that are kept for plots
_COUNTED = 1024  # rows of a block from which the use of the levels is estimated
_SUM, _MEDIAN = Function.named("sum"), Function.named("median")


@dataclass
class DecodedStream:
    """One stream's result.

    Attributes:
        values: The aggregator's, flat.
        statistics: Flat, by function name.
        usage: The share of the symbols on each level; zeros if the scheme does not tell.
        strays: The mean count on the level that no node sends; None if there is no such level.
        gain: The change of a value when one node's symbol moves by one level.
        peak: The size of a mean, or of a sum, of symbols that all lie at the range's end.
    """

    stream: Stream
    values: NDArray[Any]
    statistics: dict[str, NDArray[Any]]
    usage: NDArray[Any]
    gain: float
    peak: float
    strays: float | None = None


@dataclass
class DecodeResult:
    """A transmission's result.

    Attributes:
        ballots: The decoded range vote of each of the plan's streams, (symbols, vote levels).
        errors: The number of wrong values, if the uplink can tell.
        dropped: Why the uplink gave up on a node, by its position.
        doubted: See `Block`.
    """

    ballots: list[NDArray[Any]]
    streams: dict[str, DecodedStream]
    channel_uses: int = 0
    errors: int | None = None
    dropped: dict[int, str] = field(default_factory=dict)
    samples: NDArray[Any] = field(default_factory=lambda: np.empty((0, 1), np.complex64))
    doubted: bool = False

    def add(self, block: BlockCounts) -> None:
        self.channel_uses += block.channel_uses
        self.dropped |= block.dropped
        self.doubted |= block.doubted
        if block.errors is not None:
            self.errors = (self.errors or 0) + block.errors
        if block.samples is not None:
            self.samples = block.samples


@dataclass
class BlockCounts:
    """What one block adds to the totals of a `DecodeResult`."""

    channel_uses: int
    dropped: Mapping[int, str]
    errors: int | None
    doubted: bool = False
    usage: dict[str, NDArray[Any]] = field(default_factory=dict)
    strays: dict[str, int] = field(default_factory=dict)
    samples: NDArray[Any] | None = None


class Decoder:
    """Decodes one transmission. Threads may call `consume`: each block fills rows of its own.

    Args:
        weights: Each of the K nodes' factor on its update, in the order of the payloads.
        holders: For an array that only some of them returned, which ones, shape (K,).
    """

    def __init__(
        self,
        plan: Plan,
        scheme: Scheme,
        aggregator: Function,
        statistics: Sequence[Function],
        weights: NDArray[Any],
        holders: Mapping[str, NDArray[np.bool_]],
    ) -> None:
        self._plan, self._scheme, self._levels = plan, scheme, used_levels(plan.levels)
        self._aggregator, self._statistics = aggregator, statistics
        self._weights, self._holders = weights, holders
        self._ballots = np.zeros((plan.votes, plan.vote_levels), np.int32)
        # Each node's rows of the votes that were heard, and block by block, who counts in entries.
        self._voted = np.zeros((plan.votes, len(weights)), bool)
        self._heard: list[Any] = [np.zeros(len(weights), bool)]
        self._dropped: set[int] = set()
        self._specs = {spec.name: spec for spec in plan.layout}
        self._outputs = [self._allocate(stream) for stream in plan.streams if stream.send]
        self._starts = list(
            accumulate((o.stream.length for o in self._outputs), initial=plan.votes)
        )

    def consume(self, block: Block, detected: Detected) -> BlockCounts:
        start, stop = block.start, block.start + len(detected)
        errors = 0 if block.audit else None
        counts = BlockCounts(block.channel_uses, block.dropped, errors, block.doubted)
        self.add_votes(range(len(self._weights)), block, detected)
        self._dropped.update(block.dropped)
        if stop > self._plan.votes:
            first = max(self._plan.votes - start, 0) // block.burst_length
            self._heard.append(block.active[first:].any(axis=0))
        if stop == self._plan.length and self._outputs:
            counts.samples = some_samples(block)
        for index in range(max(bisect_right(self._starts, start) - 1, 0), len(self._outputs)):
            first, last = max(self._starts[index], start), min(self._starts[index + 1], stop)
            if first >= stop:
                break
            entries = slice(first - self._starts[index], last - self._starts[index])
            rows = slice(first - start, last - start)
            self._evaluate(self._outputs[index], entries, block, rows, detected[rows], counts)
        return counts

    def add_votes(self, nodes: Sequence[int], block: Block, detected: Detected) -> int:
        """Take in the votes in a block of the nodes at these positions, and return its airtime."""
        rows = slice(block.start, block.start + len(detected))
        if count := len(self._ballots[rows]):
            self._ballots[rows] += self._as_ballots(block, detected[:count]).astype(np.int32)
            self._voted[rows, nodes] |= block.active[np.arange(count) // block.burst_length]
        return block.channel_uses

    def missing_voters(self, share: float = 0.0) -> list[int]:
        """The nodes that count in some entries, but missed more than this share of the votes."""
        missed = 1 - self._voted.mean(axis=0) > share
        return sorted(
            {*np.flatnonzero(missed & np.any(self._heard, axis=0)).tolist()} - self._dropped
        )

    def finish(self, blocks: Sequence[BlockCounts]) -> DecodeResult:
        ends = list(accumulate(ladder.length for ladder in self._plan.ladders))
        streams = {output.stream.name: output for output in self._outputs}
        result = DecodeResult(np.split(self._ballots, ends[:-1]), streams)
        for block in blocks:
            result.add(block)
            for name, usage in block.usage.items():
                streams[name].usage += usage
            for name, strays in block.strays.items():
                output = streams[name]
                output.strays = (output.strays or 0) + strays / output.stream.length
        for output in self._outputs:
            output.usage /= output.usage.sum() or 1
            fold = partial(quantiser.mean_of_copies, copies=output.stream.copies)
            output.values = fold(output.values)
            output.statistics = {name: fold(each) for name, each in output.statistics.items()}
        return result

    def _allocate(self, stream: Stream) -> DecodedStream:
        dtype = arrays.update_dtype(self._specs[stream.array].dtype)
        statistics = {f.name: np.empty(stream.length, dtype) for f in self._statistics}
        weights = self._weights[self._holders.get(stream.array, slice(None))]
        gain = 2 * stream.limit / (self._levels - 1)
        is_sum = self._aggregator.kind == "sum"
        gain /= 1 if is_sum else weights.sum() or 1
        peak = stream.limit * (len(weights) if is_sum else 1)
        values = np.empty(stream.length, dtype)
        return DecodedStream(stream, values, statistics, np.zeros(self._levels), gain, peak)

    def _as_ballots(self, block: Block, detected: Detected) -> NDArray[Any]:
        if self._scheme.yields == "histogram":
            return detected[:, : self._plan.vote_levels] if self._plan.levels > 2 else detected
        senders = block.per_symbol(block.senders)[: len(detected)]
        if self._scheme.yields == "sign":
            high = np.rint((detected + 1) / 2 * senders)
        else:
            high = np.clip(np.rint(detected / (self._plan.levels - 1)), 0, senders)
        return np.stack([senders - high, high], axis=1)

    def _evaluate(
        self,
        output: DecodedStream,
        entries: slice,
        block: Block,
        rows: slice,
        detected: Detected,
        counts: BlockCounts,
    ) -> None:
        """Fill in the `entries` of a stream, which are the `rows` of a block."""
        stream, scheme, function = output.stream, self._scheme, self._aggregator
        spec, is_histogram = self._specs[stream.array], scheme.yields == "histogram"
        if function.kind == "majority" and is_histogram and arrays.is_buffer(spec.name, spec.dtype):
            function = _MEDIAN  # a count or a statistic takes no steps
        alphabet = self._alphabet(stream.limit)
        if block.audit:
            others = [f for f in self._statistics if f.name != function.name]
            wrong = block.audit(rows.start, detected, [function, *others], alphabet)[0]
            counts.errors = (counts.errors or 0) + wrong
        if is_histogram:
            detected = np.ascontiguousarray(detected)
            if detected.shape[1] > self._levels:
                from oacfl.codec.kernels import empty_spare_level  # loads numba

                counts.strays[stream.name] = empty_spare_level(detected)
            stride = len(detected) // _COUNTED | 1
            counts.usage[stream.name] = stride * np.einsum(
                "mq->q", detected[::stride, : self._levels], dtype=np.int64
            )

        def each_row(per_burst: NDArray[Any]) -> Any:
            same = (per_burst == per_burst[0]).all()
            return per_burst[0] if same else block.per_symbol(per_burst)[rows]

        holds = self._holders.get(stream.array)
        weights = self._weights if holds is None else self._weights * holds
        senders = each_row(block.senders)
        absent = None if holds is None else each_row(block.active @ (~holds).astype(np.int32))
        weighted = self._plan.rule.weighted

        def evaluate(function: Function, alphabet: Values) -> Values:
            if not is_histogram:
                return scheme.evaluate(function, detected, alphabet, senders)
            histograms = detected
            if absent is not None and function.kind != "sum":  # those nodes sent zeros
                histograms, zero = detected.copy(), self._levels // 2
                histograms[:, zero] -= np.minimum(absent, histograms[:, zero])
            if function.kind == "custom":
                histograms, alphabet = (
                    histograms[:, : self._levels].copy(),
                    alphabet[: self._levels],
                )
            return function.evaluate(histograms, alphabet)

        with np.errstate(all="ignore"):
            values = evaluate(_SUM if weighted else function, alphabet)
            if weighted:
                values *= 1 / each_row(block.active @ weights)
            elif function.kind == "majority" and function.parameter is None:
                values *= SIGN_STEP * stream.limit
            output.values[entries] = values
            for statistic in self._statistics:
                # Undo the nodes' scaling on average, so that the plain mean is the weighted one.
                scale = weights[weights > 0].mean() if weighted and weights.any() else 1.0
                output.statistics[statistic.name][entries] = evaluate(statistic, alphabet / scale)
        if not arrays.is_finite(written := output.values[entries]):
            written[~np.isfinite(written)] = (
                0  # no sender, or an overflow, leaves an entry as it is
            )

    def _alphabet(self, limit: float) -> Values:
        """The value of every level, continued to the spare one."""
        used = quantiser.alphabet(limit, self._levels)
        return (
            used if self._levels == self._plan.levels else np.append(used, 2 * used[-1] - used[-2])
        )


def some_samples(block: Block) -> NDArray[Any]:
    return block.received[:: -(-len(block.received) // _SAMPLES)].copy()


def noise_energy(decoded: DecodedStream, plan: Plan, scheme: Scheme, vote_noise: float) -> float:
    """The expected energy of the decoding errors in a stream's values.

    Counts on levels that nobody sent show the noise: on the spare level if there is one, or else in
    the range vote. Those are only the errors of one sign, so they are doubled.
    """
    levels = len(decoded.usage)
    strays = vote_noise if decoded.strays is None else decoded.strays * max(decoded.strays, 1)
    if scheme.yields == "histogram":
        steps = 2 * strays * levels * (levels**2 - 1) / 12
    else:
        steps = 2 * strays * ((levels - 1) / (plan.crest or 1)) ** 2
    return decoded.stream.size * steps * decoded.gain**2 / decoded.stream.copies
