"""A round whose replies are members of an alphabet. It needs no reference, range or vote."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.uplink import Block
from oacfl.codec import exact
from oacfl.codec.arrays import Arrays
from oacfl.codec.assembly import Aggregate
from oacfl.codec.base_round import MOST_EXCHANGES, Answers, Ask, BaseRound
from oacfl.codec.census import Answer, Census
from oacfl.codec.decoder import BlockCounts, DecodeResult, some_samples
from oacfl.codec.diagnosis import DOUBTED, less_noise
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.plan import Plan, Stream
from oacfl.codec.rules import rule_for
from oacfl.codec.settings import Settings
from oacfl.codec.state import CodecState
from oacfl.core.alphabet import places
from oacfl.core.functions import Function, Values
from oacfl.core.histograms import Histograms
from oacfl.schemes import Detected

_MEMBERS = ("mode", "min", "max")  # the functions whose result is one of the nodes' values


class ValueRound(BaseRound):
    """Until the server knows what the replies hold, the first exchange only asks for that."""

    def __init__(
        self,
        number: int,
        settings: Settings,
        state: CodecState,
        nodes: Sequence[int],
        attempt: int = 0,
        run_id: int = 0,
        serial: int | None = None,
    ) -> None:
        own = replace(state, loud=dict(state.loud), indices=dict(state.indices))
        super().__init__(number, settings, own, run_id)
        self._members, self._unheard = np.array(settings.alphabet), 0
        self._histograms: dict[str, Histograms] = {}
        rule, levels = replace(rule_for(settings.aggregator), weighted=False), len(self._members)
        plan = Plan(
            number, attempt, len(nodes), levels, levels, rule, (), (), serial=serial or number
        )
        self.plan = self._asking(replace(plan, alphabet=settings.alphabet), state.value_layout)

    def run(self, answers: Answers, sent: Mapping[int, Arrays], ask: Ask) -> Aggregate | None:
        report = self.report
        while True:
            report.exchanges += 1
            present, layout = self._admit(answers, sent)
            is_planned = set(layout) == set(self.plan.layout)
            if present and is_planned and self.plan.length:
                present = self._listen(present, layout)
            if present and is_planned and len(self._histograms) == len(self.plan.streams):
                return self._assemble(self._census(self.plan.layout, present), present)
            if report.exchanges == MOST_EXCHANGES:
                cause = "the clients or their arrays changed in each exchange"
                present = self._leave_out(present, dict.fromkeys(present, cause))
            if not present:
                return None
            plan = replace(self.plan, attempt=self.plan.attempt + 1, nodes=len(present))
            self.plan = self._asking(plan, layout)
            answers = ask(self.plan, list(present))

    def _asking(self, plan: Plan, layout: Layout) -> Plan:
        uploads = tuple(spec.name for spec in layout if self._is_uploaded(spec))
        on_air = (spec for spec in layout if spec.size and spec.name not in uploads)
        streams = tuple(Stream(spec.name, "", spec.size, send=True) for spec in on_air)
        return replace(plan, layout=layout, streams=streams, uploads=uploads)

    def _is_uploaded(self, spec: ArraySpec) -> bool:
        return self.settings.wired or exact.matches(spec.name, self.settings.exact)

    def _forget_results(self) -> None:
        self._histograms.clear()

    def _transmit(self, present: dict[int, Answer], layout: Layout) -> dict[int, Answer]:
        settings, plan, nodes = self.settings, self.plan, list(present)
        counted = np.empty((plan.length, plan.levels), np.int32)
        heard = np.empty((plan.length, len(nodes)), bool)
        functions = {f.name: f for f in (settings.aggregator, *settings.statistics)}

        def consume(block: Block, detected: Detected) -> BlockCounts:
            rows = slice(block.start, block.start + len(detected))
            counted[rows] = detected
            heard[rows] = block.active[np.arange(len(detected)) // block.burst_length]
            audit, counts = block.audit, BlockCounts(block.channel_uses, block.dropped, None)
            if audit:
                counts.errors = audit(0, detected, list(functions.values()), self._members)[0]
            return replace(counts, doubted=block.doubted, samples=some_samples(block))

        payloads, result = [answer.payload for answer in present.values()], DecodeResult([], {})
        for block in settings.receiver.listen(
            settings.uplink,
            self._transmission(nodes),
            payloads,
            consume,
            guard=not plan.rule.covers_all,
            strict=settings.may_screen,
        ):
            result.add(block)
        self._count(result)
        self.report.warnings += [DOUBTED] * (result.doubted and DOUBTED not in self.report.warnings)
        if result.dropped:
            present = self._leave_out(present, {nodes[k]: why for k, why in result.dropped.items()})
        stay = [node in present for node in nodes]
        self._unheard = int(np.count_nonzero(~heard[:, stay].all(axis=1)))
        holders, start = Census(layout, present, True, ()).partial_holders(), 0
        for stream in plan.streams:
            rows, start = slice(start, start + stream.size), start + stream.size
            if stream.array in holders:  # the others sent level 0
                absent = heard[rows][:, stay][:, ~holders[stream.array]].sum(axis=1)
                counted[rows, 0] -= np.minimum(absent, counted[rows, 0])
            self._histograms[stream.array] = counted[rows]
        return present

    def _assemble(self, census: Census, present: Mapping[int, Answer]) -> Aggregate:
        settings, report, function = self.settings, self.report, self.settings.aggregator
        aggregate = Aggregate(list(present), census.layout, uploads=self._uploads)
        report.statistics = {statistic.name: {} for statistic in settings.statistics}
        for spec in census.layout:
            if not (holders := census.holders(spec.name)):
                continue
            own = [self._uploads[node][spec.name] for node in holders if spec.name in census.exact]
            counts = self._histograms.get(spec.name, self._counted(own))
            if counts is not None:
                report.histograms[spec.name] = counts.reshape(*spec.shape, len(self._members))
            for one in settings.statistics:
                values = self._evaluate(one, counts, own)
                report.statistics[one.name][spec.name] = values.reshape(spec.shape)
            values = self._evaluate(function, counts, own).reshape(spec.shape)
            keeps_type = not spec.is_whole or (function.kind in _MEMBERS and _fits(values, spec))
            aggregate.arrays[spec.name] = values.astype(spec.dtype) if keeps_type else values
        report.exact, report.nodes = list(census.exact), len(present)
        report.parameters = sum(spec.size for spec in census.layout)
        report.warnings += report.ledger.unequal_warning(function.name) + self._warnings(present)
        self.state.value_layout = census.layout
        return aggregate

    def _counted(self, uploads: Sequence[NDArray[Any]]) -> Histograms | None:
        """The histograms of an array's uploads, unless some value is not in the alphabet."""
        counts = np.zeros((uploads[0].size if uploads else 0, len(self._members)), np.int32)
        for values in uploads:
            levels, strangers = places(values.ravel(), self._members)
            if strangers.any():
                return None
            counts[np.arange(len(counts)), levels] += 1
        return counts

    def _evaluate(
        self, function: Function, counts: Histograms | None, uploads: Sequence[NDArray[Any]]
    ) -> Values:
        if counts is None:
            flat = [values.ravel().astype(np.float64) for values in uploads]
            return exact.evaluate(function, flat, [1.0] * len(flat))
        with np.errstate(all="ignore"):
            return function.evaluate(counts, self._members) if len(counts) else np.empty(0)

    def _warnings(self, present: Mapping[int, Answer]) -> list[str]:
        settings, report, found = self.settings, self.report, []
        name = settings.aggregator.name
        if report.errors:
            found.append(
                f"some results are not exact: the {name} is wrong for {report.errors:,} of "
                f"{report.results:,} values. {less_noise(settings, report.ledger, len(present))}"
            )
        if self._unheard:
            found.append(
                f"some values were not heard: for {self._unheard:,} entries, fading silenced a "
                f"client, so the {name} and the histograms count only the rest. Set power_control "
                "to truncated with a smaller share"
            )
        is_uneven = len({answer.examples for answer in present.values()}) > 1
        if is_uneven and rule_for(settings.aggregator).weighted:
            found.append(
                f"the {name} is not weighted: with an alphabet, every client counts once, whatever "
                "its number of examples. For FedAvg's weights, drop the alphabet"
            )
        return found


def check_alphabet(settings: Settings, airtime: float | None) -> None:
    """Raise ValueError, with the reason, if the other settings do not go with an alphabet."""
    scheme, count = settings.scheme, len(settings.alphabet)
    if scheme.yields != "histogram":
        raise ValueError(
            f"an alphabet needs histograms, and the scheme {scheme.name} gives only the "
            f"{scheme.yields}; use the scheme generic or simplex"
        )
    if scheme.levels != count:
        raise ValueError(
            f"the alphabet has {count} values but the constellation has {scheme.levels} levels"
        )
    if airtime is not None:
        raise ValueError(
            f"with an alphabet, airtime has nothing to choose: each value takes {scheme.uses:g} "
            f"channel uses, and no scheme takes fewer than the {(count - 1) / 2:g} of simplex. "
            "Drop airtime"
        )
    for option in ("compression", "error_feedback"):
        if getattr(settings, option):
            raise ValueError(f"with an alphabet, the values are sent as they are; drop {option}")


def _fits(values: Values, spec: ArraySpec) -> bool:
    """Whether whole numbers keep their value in an array's type. NaN, for nobody, does not."""
    with np.errstate(invalid="ignore"):
        return bool((values.astype(spec.dtype) == values).all())
