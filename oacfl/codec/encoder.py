"""A node's half of the codec: from what it returned to symbols. It needs NumPy and no more."""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator
from numpy.typing import NDArray

from oacfl.codec import arrays, feedback, traits, votes
from oacfl.codec.arrays import Arrays
from oacfl.codec.backlog import Backlog
from oacfl.codec.compression import as_compression
from oacfl.codec.feedback import Residual, Residuals
from oacfl.codec.layout import ArraySpec
from oacfl.codec.plan import Header, Plan, Stream
from oacfl.codec.references import Evidence, propose_layout, reference_of
from oacfl.codec.rules import used_levels
from oacfl.codec.traits import Trait
from oacfl.codec.value_encoder import encode_values
from oacfl.core import quantiser
from oacfl.core.quantiser import Symbols

# With so few levels, a sketch loses more to rounding than to clipping, which only delays it.
_COARSE_SKETCH = 0.3
# Making up for that clipping raises the rounding noise. It pays where so many nodes' errors cancel.
_CANCELLING = 5
# The most that a sketch's stale residual adds, as a share of the update. With more, long steps
# overshoot, and with none, ten clients of a hundred train more slowly.
_STALE_SKETCH = 0.5


@dataclass(frozen=True)
class Node:
    """Who encodes.

    Attributes:
        identity: Seeds a dither of its own.
        examples: Its example count, if it has one.
        place: Its number and the number of nodes in the federation, if it knows them.
        partition: Its partition id, if it has one.
        kept: By size, a `sample` of how training changed each array that it keeps for itself.
    """

    identity: int
    examples: float | None = None
    place: tuple[int, int] | None = None
    partition: int | None = None
    kept: Mapping[int, Sequence[NDArray[Any]]] = field(default_factory=dict)


class _Slot(NamedTuple):
    """A stream, and where its vote and its entries start in the transmission."""

    stream: Stream
    ladder: votes.Ladder
    vote: int
    entry: int


def encode(
    plan: Plan, returned: Arrays, sent: Arrays, node: Node, residuals: Residuals
) -> tuple[Symbols, Header]:
    """The symbols (plan.length,) for the arrays that a node `returned`, given those it was `sent`.

    An array of the plan that the node lacks counts as unchanged. Raises ValueError for arrays that
    cannot be sent.
    """
    if plan.alphabet:
        return encode_values(plan, returned, node.partition)
    layout, doubtful = propose_layout(returned, sent, plan)
    layout = plan.layout if set(layout) == set(plan.layout) else layout
    planned, writer = {spec.name: spec for spec in plan.layout}, _Writer(plan, node, residuals)
    own, found = {spec.name: spec for spec in layout}, {}
    for name in planned | own:  # the plan's order fixes the dither
        is_planned = name in planned and name in own and own[name].shape == planned[name].shape
        if name in planned and not is_planned:
            writer.write_zeros(name)
        if name not in own:
            continue
        spec, values = planned[name] if is_planned else own[name], returned[name]
        reference, signs = reference_of(spec, sent), traits.signs(values)
        update, peak = arrays.difference_and_peak(values, reference)
        if not np.isfinite(peak):
            raise ValueError(f"array {name!r} holds NaN or infinity")
        found[name] = signs | Trait.DOUBTFUL * doubtful
        if peak:
            uneven = traits.is_uneven(values, sent.get(name), peak, not signs, writer.levels)
            summed = spec.size in node.kept and traits.is_summed(update, node.kept[spec.size])
            found[name] |= Trait.CHANGED | Trait.UNEVEN * uneven | Trait.SUMMED * summed
            if name in plan.bases and Evidence.of(values, reference).is_model() is False:
                found[name] |= Trait.REPLACED
        if is_planned and peak:
            writer.write(spec, update, peak, reference, found[name])
            found[name] |= Trait.BEYOND * (name in writer.beyond)
        elif is_planned:  # its residual waits, so that an array that nobody changed stays so
            writer.write_zeros(name)
    changed = [spec for spec in layout if found[spec.name] & Trait.CHANGED]
    flags = np.array([found[name] for name in own], np.uint8)
    return writer.symbols, Header(layout, flags, _twins(changed, returned, sent), node.partition)


class _Writer:
    """Fills a transmission, array by array in the plan's order."""

    def __init__(self, plan: Plan, node: Node, residuals: Residuals) -> None:
        self.symbols: Symbols = np.empty(plan.length, np.uint8)
        self._plan, self._residuals = plan, residuals
        self.levels, self._weight = used_levels(plan.levels), plan.weight(node.examples)
        self._feedback = plan.error_feedback is not False and not plan.rule.keep_signs
        #: The whole arrays whose threshold lies above their ladder.
        self.beyond: set[str] = set()
        self._slots: dict[str, list[_Slot]] = defaultdict(list)
        vote, entry = 0, plan.votes
        for stream, ladder in zip(plan.streams, plan.ladders, strict=True):
            self._slots[stream.array].append(_Slot(stream, ladder, vote, entry))
            vote, entry = vote + ladder.length, entry + stream.length

        # Offsets spread evenly only if most of the federation takes part.
        number, count = node.place or (0, 0)
        stratified = plan.rule.dither == "stratified" and 0 < count < 2 * plan.nodes
        self._offset = number / count if stratified else 0.0
        shared = stratified or plan.rule.dither == "common"
        self._whose = 0 if shared else 1 + node.identity
        self._rng = self._dither(plan.round, plan.attempt)

    def write_zeros(self, name: str) -> None:
        for slot in self._slots[name]:
            self._write(slot, np.zeros(slot.stream.size, np.float32), 0.0)

    def write(
        self, spec: ArraySpec, update: NDArray[Any], peak: float, reference: NDArray[Any], bits: int
    ) -> None:
        """`update` is used up. The `bits` are the array's traits."""
        if not (slots := self._slots[spec.name]):
            return
        if spec.name in self._plan.bases:
            self._write_sketch(spec, slots, update)
            return
        if self._feedback and peak <= votes.LARGEST:  # beyond that, a residual would overflow
            self._write_with_feedback(slots[0], update, peak, reference, bits)
        else:
            self._write(slots[0], update, self._threshold(slots[0].stream, update, peak))

    def _write_with_feedback(
        self, slot: _Slot, update: NDArray[Any], peak: float, reference: NDArray[Any], bits: int
    ) -> None:
        stream, serial, since = slot.stream, self._plan.serial, self._plan.round
        limit, threshold = stream.limit / self._weight, self._threshold(stream, update, peak)
        waiting: feedback.Waiting = []
        residual = self._residuals.owed(stream.array, len(update), serial)
        # An app that sends the same model again may be asking about something else. Then a residual
        # must neither widen the range nor be coarser than it.
        is_apart = self._plan.repeats_model and not bits & Trait.SUMMED
        if residual and not (is_apart and residual.is_coarser_than(limit)):
            due, is_stale = residual.values, residual.is_stale(serial)
            # A further exchange means that the ranges or the nodes are not as expected.
            if not (is_stale or self._plan.attempt) and residual.has_steps_like(limit):
                since = residual.since
            if is_stale and not bits & Trait.SUMMED:
                # The model may have settled while the node sat out, so this goes in instalments,
                # none larger than the update or half a step. Only a running sum lacks all of it.
                whole = feedback.expanded(due)
                due = feedback.bounded(whole, max(votes.rms(update), limit / (self.levels - 1)))
                if due is not whole:
                    waiting, serial = [(..., whole - due)], serial - 1  # the rest stays stale
            at_floor = reference.ravel() == 0 if bits & Trait.NON_NEGATIVE else None
            held, largest = feedback.add_due(update, due, self.levels > 2, at_floor)
            waiting += held
            # Rounding leaves up to one step. With three levels that is the range, and with two
            # twice the range, so a range that covered the whole residual would never shrink again.
            share = min((self.levels - 1) / 4, 1)
            if not is_apart and (is_stale or share * largest > threshold):
                both = self._threshold(stream, update)
                threshold = max(threshold, share * (both if is_stale else min(both, largest)))
        rng = None
        if stream.send and self._plan.rule.dither == "stratified" and self.levels > 2:
            rng = self._dither(since, zlib.crc32(stream.name.encode(errors="replace")))
        if (symbols := self._write(slot, update, threshold, rng)) is not None:
            left = feedback.subtract_delivered(update, symbols, limit, self.levels)
            for places, amounts in waiting:
                left[places] += amounts
            left = feedback.compact(left)
            self._residuals.after[stream.array] = Residual(left, serial, since, limit)

    def _write_sketch(self, spec: ArraySpec, slots: list[_Slot], total: NDArray[Any]) -> None:
        plan, errors = self._plan, self._residuals.errors
        method, basis = as_compression(plan.compression), plan.bases[spec.name]
        assert method is not None
        backlog = Backlog()
        if owed := self._residuals.owed(spec.name, len(total), plan.serial):
            # It must not swamp the update, however long the aggregate has ignored it. While the
            # node sat out, others have probably taken the steps that it holds.
            size, most = votes.rms(total), method.backlog(basis)
            backlog = owed.backlog.after(size, most)
            share = _STALE_SKETCH if owed.is_stale(plan.serial) else backlog.cut or most
            total += feedback.bounded(feedback.expanded(owed.values), share * size)
        parts = method.sketch(total, spec.shape, basis)
        cancels = plan.rule.dither == "stratified" and plan.nodes >= _CANCELLING
        for slot in slots:
            raised = values = parts[slot.stream.part]
            limit, threshold = (
                slot.stream.limit / self._weight,
                self._threshold(slot.stream, values),
            )
            if self._is_coarse(slot.stream) and cancels:  # or clipping would shorten the step
                most = 1 / feedback.kept_share(values, threshold)
                raised, threshold = (
                    feedback.ahead_of_clipping(values, limit, most),
                    most * threshold,
                )
            symbols = self._write(slot, raised, threshold)
            # A sketch always gets back what was clipped, and on request what was rounded.
            if symbols is not None:
                errors[slot.stream.name] = (
                    feedback.subtract_delivered(values.copy(), symbols, limit, self.levels)
                    if self._feeds_back(slot.stream)
                    else values - raised.clip(-limit, limit)
                )
        if not any(slot.stream.send for slot in slots):
            return
        if plan.warm_up:
            total[:] = 0
        else:
            delivered = {
                part: values - errors.get(Stream(spec.name, part, 0).name, values.dtype.type(0))
                for part, values in parts.items()
            }
            total -= method.rebuild(delivered, spec.shape, basis)
        self._residuals.after[spec.name] = Residual(total, plan.serial, backlog=backlog)

    def _feeds_back(self, stream: Stream) -> bool:
        return self._feedback and bool(self._plan.error_feedback or not stream.part)

    def _threshold(self, stream: Stream, values: NDArray[Any], peak: float | None = None) -> float:
        """The range that this node votes for."""
        if self._plan.crest:
            return self._plan.crest * votes.rms(values)
        # Feedback takes back what rounding loses, but not what is clipped in every round.
        levels = max(self.levels, 7) if self._feeds_back(stream) else self.levels
        order = 6 if self._plan.rule.covers_all else 4
        threshold = votes.clipping_threshold(values, levels, order, peak)
        return threshold * _COARSE_SKETCH if self._is_coarse(stream) else threshold

    def _is_coarse(self, stream: Stream) -> bool:
        return bool(stream.part) and self.levels <= 3 and not self._plan.rule.keep_signs

    def _dither(self, number: int, use: int) -> Generator:
        return Generator(SFC64([self._plan.seed, number, use, self._whose]))

    def _write(
        self, slot: _Slot, values: NDArray[Any], threshold: float, rng: Generator | None = None
    ) -> Symbols | None:
        (stream, ladder, vote, entry), plan, rule = slot, self._plan, self._plan.rule
        threshold *= self._weight if rule.covers_all else 1
        if threshold > ladder.high and not stream.part:
            self.beyond.add(stream.array)
        ballot = ladder.vote(threshold)
        top = plan.levels - 1 if plan.vote_levels == 2 else 1
        self.symbols[vote : vote + ladder.length] = ballot * top
        if not stream.send:
            return None
        # Widening the range is the same as scaling the update down, and saves a pass.
        limit = stream.limit / self._weight
        symbols = quantiser.quantise_copies(
            values, limit, self.levels, rng or self._rng, self._offset, stream.copies
        )
        if rule.keep_signs:
            symbols = quantiser.keep_signs(symbols, values, self.levels)
        self.symbols[entry : entry + stream.length] = symbols
        return symbols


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
