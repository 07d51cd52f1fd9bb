"""From the decoded streams of a round to the arrays of its aggregate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays, exact
from oacfl.codec.arrays import Arrays
from oacfl.codec.census import Census
from oacfl.codec.decoder import DecodedStream
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.planner import Planner
from oacfl.codec.references import reference_of
from oacfl.codec.report import RoundReport
from oacfl.codec.traits import Trait
from oacfl.core.functions import Function

_MEDIAN = Function.named("median")


@dataclass
class Aggregate:
    """A round's result.

    Attributes:
        nodes: The nodes that it comes from, in an order that does not depend on their ids.
        arrays: The function of what they returned, by name.
        unchanged: The arrays that are still the very ones that the server sent.
        positive: The arrays that must not fall to zero or below, such as variances.
        non_negative: The others that must not fall below zero.
        uploads: By node, the arrays that it sent unrounded.
    """

    nodes: list[int]
    layout: Layout
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    unchanged: set[str] = field(default_factory=set)
    positive: set[str] = field(default_factory=set)
    non_negative: set[str] = field(default_factory=set)
    uploads: Mapping[int, Arrays] = field(default_factory=dict)

    def keep_sign(self, name: str, old: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
        """`new`, unless noise has taken it where the nodes' values do not go."""
        if name in self.positive:
            new = arrays.keep_positive(old, new)
        elif name not in self.non_negative:
            return new
        return np.where(new < 0, new.dtype.type(0), new)


def assemble(
    planner: Planner,
    census: Census,
    decoded: dict[str, DecodedStream],
    uploads: Mapping[int, Arrays],
    sent: Mapping[int, Arrays],
    examples: Mapping[int, float],
    report: RoundReport,
) -> Aggregate:
    """Rebuild each array and add its reference. To save memory, `decoded` is emptied on the way."""
    function = planner.settings.aggregator
    aggregate = Aggregate(list(examples), census.layout, uploads=uploads)
    positive = census.having(Trait.NON_NEGATIVE)
    report.statistics = {statistic.name: {} for statistic in planner.settings.statistics}
    for spec in census.layout:
        holders = census.holders(spec.name)
        if not holders or spec.name in census.twins:
            continue
        weights = [examples[node] if planner.rule.weighted else 1.0 for node in holders]
        new = reference = _mean_reference(spec, [sent[node] for node in holders], weights)
        update: NDArray[Any] | None
        if spec.name in census.exact:
            own = [(uploads[node][spec.name], reference_of(spec, sent[node])) for node in holders]
            update = _from_uploads(spec, planner, census, own, weights, report)
            if spec.is_whole and (update % 1).any():  # or the result would be rounded
                reference = reference.astype(np.float64)
        else:
            update = _rebuild(spec, planner, decoded, len(holders), report)
        if is_variance := _is_variance(spec, spec.name in positive):
            aggregate.positive.add(spec.name)
        elif _keeps_signs(spec, planner) and census.keeps(Trait.NON_NEGATIVE, spec.name, function):
            is_strict = not spec.is_whole and census.keeps(Trait.POSITIVE, spec.name, function)
            (aggregate.positive if is_strict else aggregate.non_negative).add(spec.name)
        if update is not None and not census.is_outvoted(spec.name, function):
            new = arrays.add(reference, update, overwrite=True)
            raised = (
                new if spec.name in census.exact else aggregate.keep_sign(spec.name, reference, new)
            )
            is_mean = raised is not new and planner.rule.linear and not is_variance
            new = arrays.keep_total(reference, raised, new) if is_mean else raised
        elif spec.reference == spec.name:
            aggregate.unchanged.add(spec.name)
        aggregate.arrays[spec.name] = new

    by_name: list[dict[str, Any]] = [aggregate.arrays, report.ranges, report.outer_shares]
    for values in (*by_name, *report.statistics.values()):
        values |= {name: values[twin] for name, twin in census.twins.items() if twin in values}
    for flags in (aggregate.unchanged, aggregate.positive, aggregate.non_negative):
        flags |= {name for name, twin in census.twins.items() if twin in flags}
    return aggregate


def _from_uploads(
    spec: ArraySpec,
    planner: Planner,
    census: Census,
    own: Sequence[tuple[NDArray[Any], NDArray[Any]]],
    weights: Sequence[float],
    report: RoundReport,
) -> NDArray[Any]:
    """An array's flat update, from each holder's values and reference."""
    settings, updates = planner.settings, [exact.update_of(*pair) for pair in own]
    for statistic in settings.statistics:
        flat = exact.evaluate(statistic, updates, weights)
        report.statistics[statistic.name][spec.name] = flat.reshape(spec.shape)
    function = settings.aggregator
    if function.kind == "majority":  # a count, a statistic or a new weight takes no steps
        models = settings.replaces_model or any(other.reference for other in census.layout)
        is_weight = planner.is_new(spec) and (models or settings.returns == "model")
        function = _MEDIAN if is_weight or arrays.is_buffer(spec.name, spec.dtype) else function
    return exact.evaluate(function, updates, weights)


def _rebuild(
    spec: ArraySpec,
    planner: Planner,
    decoded: dict[str, DecodedStream],
    nodes: int,
    report: RoundReport,
) -> NDArray[Any] | None:
    """An array's flat update, if it was on the air. Its statistics and ranges go to the report."""
    method, basis = planner.settings.compression, planner.basis_of(spec)
    streams = planner.streams_of(spec)
    parts = {stream.part: decoded.pop(stream.name) for stream in streams if stream.name in decoded}
    complete = bool(parts) and len(parts) == len(streams)

    def expand(values: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        return method.rebuild(values, spec.shape, basis) if method and basis else values[""]

    for function in planner.settings.statistics:
        if complete:
            flat = expand({part: one.statistics[function.name] for part, one in parts.items()})
        else:
            of_zeros = function([0, nodes, 0], [-1, 0, 1])
            flat = np.full(spec.size, of_zeros, arrays.update_dtype(spec.dtype))
        report.statistics[function.name][spec.name] = flat.reshape(spec.shape)
    if not complete:
        return None
    for one in parts.values():
        report.ranges[one.stream.name] = one.stream.limit
        report.outer_shares[one.stream.name] = float(one.usage[0] + one.usage[-1])
    values = {part: one.values for part, one in parts.items()}
    planner.advance(spec, [one.stream for one in parts.values()], values)
    return expand(values)


def _mean_reference(
    spec: ArraySpec, sent: Sequence[Arrays], weights: Sequence[float]
) -> NDArray[Any]:
    """What the server adds back. If the nodes were sent different arrays, that is their mean."""
    first = reference_of(spec, sent[0])
    if spec.reference is None or all(
        each is sent[0] or each.get(spec.reference) is sent[0].get(spec.reference) for each in sent
    ):
        return first
    offset = np.zeros(spec.size)
    for each, weight in zip(sent, weights, strict=True):
        offset += arrays.difference(reference_of(spec, each), first) * (weight / sum(weights))
    return arrays.add(first, offset)


def _is_variance(spec: ArraySpec, is_positive: bool) -> bool:
    """Running variances are known by name, and others if most nodes keep them positive too."""
    is_running = spec.reference is not None and arrays.is_buffer(spec.name, spec.dtype)
    return not spec.is_whole and arrays.is_variance(spec.name) and (is_positive or is_running)


def _keeps_signs(spec: ArraySpec, planner: Planner) -> bool:
    """Whether the result lies among the nodes' values, or is a sum of the values themselves."""
    kind = planner.settings.aggregator.kind
    is_total = kind == "sum" and spec.reference is None
    return planner.rule.shift_equivariant or kind == "majority" or is_total
