"""From the decoded streams of a round to the arrays of its aggregate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec import arrays
from oacfl.codec.arrays import Arrays
from oacfl.codec.census import Census
from oacfl.codec.decoder import DecodedStream
from oacfl.codec.encoder import reference_of
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.planner import Planner
from oacfl.codec.report import RoundReport

_AVERAGES = ("mean", "clipped-mean", "median", "trimmed-mean", "majority")


@dataclass
class Aggregate:
    """A round's result.

    Attributes:
        nodes: The nodes that it comes from, in an order that does not depend on their ids.
        arrays: The function of what they returned, by name.
        unchanged: The arrays that are still the very ones that the server sent.
        positive: The variances, which must not fall to zero or below.
    """

    nodes: list[int]
    layout: Layout
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    unchanged: set[str] = field(default_factory=set)
    positive: set[str] = field(default_factory=set)


def assemble(
    planner: Planner,
    census: Census,
    decoded: dict[str, DecodedStream],
    sent: Mapping[int, Arrays],
    examples: Mapping[int, float],
    report: RoundReport,
) -> Aggregate:
    """Rebuild each array and add its reference. To save memory, `decoded` is emptied on the way."""
    function, aggregate = planner.settings.aggregator, Aggregate(list(examples), census.layout)
    report.statistics = {statistic.name: {} for statistic in planner.settings.statistics}
    for spec in census.layout:
        holders = census.holders(spec.name)
        if not holders or spec.name in census.twins:
            continue
        weights = [examples[node] if planner.rule.weighted else 1.0 for node in holders]
        new = reference = _mean_reference(spec, [sent[node] for node in holders], weights)
        update = _rebuild(spec, planner, decoded, len(holders), report)
        if _is_variance(spec, census.is_positive(spec.name), function.kind):
            aggregate.positive.add(spec.name)
        if update is not None and not census.is_outvoted(spec.name, function):
            new = arrays.add(reference, update, overwrite=True)
            if spec.name in aggregate.positive:
                new = arrays.keep_positive(reference, new)
        elif spec.reference == spec.name:
            aggregate.unchanged.add(spec.name)
        aggregate.arrays[spec.name] = new

    by_name: list[dict[str, Any]] = [aggregate.arrays, report.ranges, report.outer_shares]
    for values in (*by_name, *report.statistics.values()):
        values |= {name: values[twin] for name, twin in census.twins.items() if twin in values}
    for flags in (aggregate.unchanged, aggregate.positive):
        flags |= {name for name, twin in census.twins.items() if twin in flags}
    return aggregate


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


def _is_variance(spec: ArraySpec, is_positive: bool, kind: str) -> bool:
    """Running variances are known by name, and others if most nodes keep them positive too."""
    if spec.is_whole:
        return False
    if arrays.is_variance(spec.name):
        return is_positive or (
            spec.reference is not None and arrays.is_buffer(spec.name, spec.dtype)
        )
    return is_positive and kind in _AVERAGES
