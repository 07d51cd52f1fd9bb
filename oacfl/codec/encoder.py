"""A node's half of the codec: from what it returned to symbols. It needs NumPy and no more."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import MutableMapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays, votes
from oacfl.codec.arrays import Arrays
from oacfl.codec.compression import as_compression
from oacfl.codec.layout import ArraySpec, propose_layout
from oacfl.codec.plan import Header, Plan, Stream
from oacfl.codec.rules import used_levels
from oacfl.core import quantiser
from oacfl.core.quantiser import Symbols

# With so few levels, a sketch loses more to rounding than to clipping, which only delays it.
_COARSE_SKETCH = 0.3


@dataclass(frozen=True)
class Node:
    """Who encodes.

    Attributes:
        identity: Seeds a dither of its own.
        examples: Its example count, if it has one.
        place: Its number and the number of nodes in the federation, if it knows them.
        partition: Its partition id, if it has one.
    """

    identity: int
    examples: float | None = None
    place: tuple[int, int] | None = None
    partition: int | None = None


@dataclass
class Residuals:
    """What a node has not sent yet, flat and by array.

    Attributes:
        before: As the round began. Every exchange of the round starts from this.
        after: What the round leaves over, for the arrays that it has sent so far.
        errors: By stream, what its latest quantisation lost.
    """

    before: Arrays = field(default_factory=dict)
    after: MutableMapping[str, NDArray[Any]] = field(default_factory=dict)
    errors: MutableMapping[str, NDArray[Any]] = field(default_factory=dict)


def encode(
    plan: Plan, returned: Arrays, sent: Arrays, node: Node, residuals: Residuals
) -> tuple[Symbols, Header]:
    """The symbols (plan.length,) for the arrays that a node `returned`, given those it was `sent`.

    An array of the plan that the node lacks counts as unchanged. Raises ValueError for arrays that
    cannot be sent.
    """
    layout = propose_layout(returned, sent, plan.layout, plan.rule.shift_equivariant)
    layout = plan.layout if set(layout) == set(plan.layout) else layout
    planned = {spec.name: spec for spec in plan.layout}
    writer, changed = _Writer(plan, node, residuals), {}
    own = {spec.name: spec for spec in layout}
    for name, spec in planned.items():
        update, peak = None, 0.0
        if name in own and own[name].shape == spec.shape:
            update, peak = _update(spec, returned[name], sent)
            changed[name] = update is not None
        writer.write(spec, update, peak)
    for name in own.keys() - changed.keys():
        changed[name] = _update(own[name], returned[name], sent)[0] is not None
    header = Header(
        layout,
        np.array([changed[name] for name in own], bool),
        np.array([_looks_like_variance(name, returned[name]) for name in own], bool),
        _twins([spec for spec in layout if changed[spec.name]], returned, sent),
        node.partition,
    )
    return writer.symbols, header


def reference_of(spec: ArraySpec, sent: Arrays) -> NDArray[Any]:
    """What is subtracted from an array, in its dtype. Zeros cost no memory."""
    source = sent.get(spec.reference) if spec.reference is not None else None
    if source is None or source.shape != spec.shape:
        return np.broadcast_to(np.zeros((), spec.dtype), spec.shape)
    return source.astype(spec.dtype, copy=False)


def _update(
    spec: ArraySpec, values: NDArray[Any], sent: Arrays
) -> tuple[NDArray[Any] | None, float]:
    """Flat, and None if it is zero; and its peak."""
    update, peak = arrays.difference_and_peak(values, reference_of(spec, sent))
    if not np.isfinite(peak):
        raise ValueError(f"array {spec.name!r} holds NaN or infinity")
    return update if peak else None, peak


class _Writer:
    """Fills a transmission, array by array in the plan's order."""

    def __init__(self, plan: Plan, node: Node, residuals: Residuals) -> None:
        self.symbols: Symbols = np.empty(plan.length, np.uint8)
        self._plan, self._residuals = plan, residuals
        self._levels, self._weight = used_levels(plan.levels), plan.weight(node.examples)
        self._feedback = plan.error_feedback and not plan.rule.keep_signs
        self._compression = as_compression(plan.compression)
        self._streams: dict[str, list[tuple[Stream, votes.Ladder, int, int]]] = defaultdict(list)
        vote, entry = 0, plan.votes
        for stream, ladder in zip(plan.streams, plan.ladders, strict=True):
            self._streams[stream.array].append((stream, ladder, vote, entry))
            vote, entry = vote + ladder.length, entry + stream.length

        # Offsets spread evenly only if most of the federation takes part.
        number, count = node.place or (0, 0)
        stratified = plan.rule.dither == "stratified" and 0 < count < 2 * plan.nodes
        self._offset = number / count if stratified else 0.0
        shared = stratified or plan.rule.dither == "common"
        self._seed = [plan.seed, plan.round, plan.attempt, 0 if shared else 1 + node.identity]
        self._rng = np.random.Generator(np.random.SFC64(self._seed))

    def write(self, spec: ArraySpec, update: NDArray[Any] | None, peak: float) -> None:
        streams, plan = self._streams.get(spec.name), self._plan
        if not streams:
            return
        if update is None:  # its residual waits, so that an array that nobody changed stays so
            for stream, ladder, vote, entry in streams:
                self._write(stream, ladder, vote, entry, np.zeros(stream.size, np.float32), 0.0)
            return
        basis = plan.bases.get(spec.name)
        feedback = self._feedback
        owed = self._residuals.before.get(spec.name) if feedback or basis else None
        total = update
        if owed is not None and owed.shape == update.shape:
            total = update + self._bounded(owed, update, streams[0][0])
        parts = {"": total}
        if basis and self._compression:
            parts = dict(self._compression.sketch(total, spec.shape, basis))
        for stream, ladder, vote, entry in streams:
            values = parts[stream.part]
            threshold = (
                self._threshold(stream, values) if basis else self._threshold(stream, update, peak)
            )
            symbols = self._write(stream, ladder, vote, entry, values, threshold)
            if symbols is None or not (feedback or basis):
                continue
            # A sketch always gets back what was clipped. Under feedback, so is what was rounded.
            limit = stream.limit / self._weight
            if feedback:
                delivered = quantiser.alphabet(limit, self._levels).astype(values.dtype)[symbols]
                delivered = quantiser.mean_of_copies(delivered, stream.copies)
            else:
                delivered = values.clip(-limit, limit)
            self._residuals.errors[stream.name] = values - delivered
        if (feedback or basis) and any(stream.send for stream, *_ in streams):
            self._residuals.after[spec.name] = self._left_over(spec, total, parts)

    def _bounded(self, owed: NDArray[Any], update: NDArray[Any], stream: Stream) -> NDArray[Any]:
        """A residual must not swamp the update, however long the aggregate has ignored it."""
        if not stream.part or not self._compression:
            most = 2 * (stream.limit or np.inf) / self._weight
            return np.asarray(np.clip(owed, -most, most))
        most = self._compression.backlog(self._plan.bases[stream.array]) * votes.rms(update)
        size = votes.rms(owed)
        return owed if size <= most else np.asarray(owed * (most / size))

    def _left_over(
        self, spec: ArraySpec, total: NDArray[Any], parts: dict[str, NDArray[Any]]
    ) -> NDArray[Any]:
        basis, errors = self._plan.bases.get(spec.name), self._residuals.errors
        if not basis or not self._compression:
            return errors.pop(spec.name)
        if self._plan.warm_up:
            return np.zeros_like(total)
        delivered = {
            part: values - errors.get(Stream(spec.name, part, 0).name, values.dtype.type(0))
            for part, values in parts.items()
        }
        rebuilt = self._compression.rebuild(delivered, spec.shape, basis)
        return np.asarray(np.subtract(total, rebuilt, out=rebuilt))

    def _threshold(self, stream: Stream, values: NDArray[Any], peak: float | None = None) -> float:
        """The range that this node votes for."""
        if self._plan.crest:
            return self._plan.crest * votes.rms(values)
        # Feedback takes back what rounding loses, but not what is clipped in every round.
        levels = max(self._levels, 7) if self._feedback else self._levels
        order = 6 if self._plan.rule.covers_all else 4
        threshold = votes.clipping_threshold(values, levels, order, peak)
        is_coarse = stream.part and self._levels <= 3 and not self._plan.rule.keep_signs
        return threshold * _COARSE_SKETCH if is_coarse else threshold

    def _write(
        self,
        stream: Stream,
        ladder: votes.Ladder,
        vote: int,
        entry: int,
        values: NDArray[Any],
        threshold: float,
    ) -> Symbols | None:
        plan, rule = self._plan, self._plan.rule
        ballot = ladder.vote(threshold * (self._weight if rule.covers_all else 1))
        top = plan.levels - 1 if plan.vote_levels == 2 else 1
        self.symbols[vote : vote + ladder.length] = ballot * top
        if not stream.send:
            return None
        # Widening the range is the same as scaling the update down, and saves a pass.
        limit = stream.limit / self._weight
        symbols = quantiser.quantise_copies(
            values, limit, self._levels, self._rng, self._offset, stream.copies
        )
        if rule.keep_signs:
            symbols = quantiser.keep_signs(symbols, values, self._levels)
        self.symbols[entry : entry + stream.length] = symbols
        return symbols


def _looks_like_variance(name: str, values: NDArray[Any]) -> bool:
    """By name a variance may hold zeros. Where arrays are only numbered, any vector may be one."""
    if not values.size or values.dtype.kind != "f":
        return False
    if arrays.is_variance(name):
        return bool(values.min() >= 0)
    return name.isdigit() and values.ndim == 1 and bool(values.min() > 0)


def _twins(specs: list[ArraySpec], returned: Arrays, sent: Arrays) -> dict[str, str]:
    twins: dict[str, str] = {}
    seen: dict[tuple[object, ...], list[ArraySpec]] = defaultdict(list)
    for spec in specs:
        values = returned[spec.name]
        sample = values.flat[:: values.size // 64 | 1].tobytes()
        alike = seen[spec.shape, spec.dtype, arrays.is_buffer(spec.name, spec.dtype), sample]
        for other in alike[-8:]:  # sparse arrays can all have the same sample
            if np.array_equal(values, returned[other.name]) and np.array_equal(
                reference_of(spec, sent), reference_of(other, sent)
            ):
                twins[spec.name] = other.name
                break
        else:
            alike.append(spec)
    return twins
