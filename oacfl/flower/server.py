"""The server's side of the air as users set it up, whichever of Flower's APIs drives it."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

from oacfl.channel.baselines import OrthogonalUplink
from oacfl.channel.ledger import Attendance
from oacfl.channel.simulated import default_channel
from oacfl.channel.uplink import Uplink, default_scheme
from oacfl.codec.airtime import Choice, Given, choose
from oacfl.codec.arrays import Arrays
from oacfl.codec.base_round import BaseRound
from oacfl.codec.bookkeeper import has_protocol_time
from oacfl.codec.compression import Compression, as_compression, check_sketchable
from oacfl.codec.exact import as_patterns
from oacfl.codec.layout import Returns, layout_of_model
from oacfl.codec.ranges import Ranges
from oacfl.codec.report import RoundReport
from oacfl.codec.round import Round
from oacfl.codec.settings import Budget, Settings
from oacfl.codec.state import CodecState
from oacfl.codec.unused import without_effect
from oacfl.codec.value_round import ValueRound, check_alphabet
from oacfl.core.alphabet import as_alphabet
from oacfl.core.checks import real_number, whole_number
from oacfl.core.constellation import Constellation
from oacfl.core.functions import Function, as_function, as_functions
from oacfl.flower import observers, support
from oacfl.flower.owners import Owner, begin_round, fingerprint
from oacfl.flower.rounds import Outcome, check_model
from oacfl.options import with_keywords
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import Scheme, as_scheme, check_uplink
from oacfl.schemes.registry import is_generic, sends_constellation

_log = logging.getLogger("flwr")
_SHARED_AGGREGATE = (
    "%s has its own %s. Over the air, every reply holds the aggregate (the %s of all the clients' "
    "arrays) beside that client's own id, metrics and other records. Code that compares, selects "
    "or reweights the clients' arrays therefore has no effect on the result%s"
)
_PROTOCOL_TIME = (
    ". On radios the budget counts the symbols alone: pilots, triggers and repeated bursts come on "
    "top, and the reported airtime includes them"
)
_OWN_SUMS = ". If it keeps a running sum of the aggregates, "
_MOD_ORDER = "; a clipping mod must come after over_the_air_mod in the ClientApp's mods"


class AirServer:
    """The settings, the codec's memory and the reports; `OverTheAir` describes them."""

    @observers.overridable
    @with_keywords(Receiver)
    def __init__(
        self,
        strategy: Any,
        aggregator: str | Function | Callable[[int], str | Function] = "mean",
        constellation: Constellation | None = None,
        channel: Uplink | None = None,
        *,
        airtime: float | None = None,
        alphabet: Iterable[float] | None = None,
        statistics: Iterable[str | Function] = (),
        error_feedback: bool | None = None,
        compression: str | None = None,
        scheme: str | Scheme | type[Scheme] | None = None,
        seed: int = 0,
        returns: Returns | None = None,
        exact: str | Iterable[str | int] = (),
        timeout: float | None = None,
        screen: bool | None = None,
        **receiver: Any,
    ) -> None:
        if not isinstance(strategy, Strategy | LegacyStrategy):
            raise TypeError(
                "OverTheAir wraps an instance of a strategy from flwr.serverapp.strategy or "
                f"flwr.server.strategy, such as FedAvg(); got {strategy!r}"
            )
        if any(isinstance(one, AirServer) for one in support.nested(strategy)):
            raise ValueError("this strategy is already wrapped in OverTheAir")
        support.check_wrappable(support.nested(strategy))
        if constellation is not None and not isinstance(constellation, Constellation):
            raise TypeError(f"constellation must be a Constellation; got {constellation!r}")
        if constellation is not None and constellation.function is not None:
            raise ValueError(
                f"this constellation was designed for {constellation.function} alone, but training "
                "needs whole histograms to agree on a range; design one without --function"
            )
        if channel is not None and not isinstance(channel, Uplink):
            raise TypeError(
                f"channel must be an uplink such as SimulatedChannel(); got {channel!r}"
            )
        members = None if alphabet is None else tuple(as_alphabet(alphabet).tolist())
        constellation = constellation or (Constellation(len(members)) if members else None)
        scheme = scheme or default_scheme(channel)
        built, method = as_scheme(scheme, constellation), as_compression(compression)
        vars(self).update(
            strategy=strategy,
            aggregator=aggregator,
            constellation=built.constellation,
            channel=channel or default_channel(),
            scheme=built,
            compression=method.name if method else None,
            airtime=airtime,
            airtime_choice=None,
            alphabet=members,
            _given=Given(
                scheme or (None if is_generic(built) else built), constellation, compression
            ),
            _shown=(built, built.constellation, method.name if method else None),
            _last_number=None,
            statistics=as_functions(statistics),
            error_feedback=None if error_feedback is None else bool(error_feedback),
            returns=returns,
            exact=as_patterns(exact),
            _timeout=None if timeout is None else real_number("timeout", timeout, 1e-3, 1e9),
            model_owners=[],
            seed=whole_number("seed", seed, 0, 2**63 - 1),
            codec_state=CodecState(),
            last_round=None,
            reports=[],
            evaluations={},
            attendance=Attendance(),
            _receiver=Receiver(screen=False if screen is None else screen, **receiver),
            _may_screen=screen is not False,
            _latest=(0, -1),
            _is_private=support.privacy_wrapper(strategy) is not None,
            _warned=Counter(),
        )
        # A mistake fails now, not after the clients have connected.
        self._airtime()
        first = Function.named("majority" if built.yields == "sign" else "mean")
        self._settings(
            first
            if callable(aggregator) and not isinstance(aggregator, Function)
            else as_function(aggregator)
        )

    strategy: Any
    aggregator: str | Function | Callable[[int], str | Function]
    constellation: Constellation
    channel: Uplink
    scheme: Scheme
    compression: str | None
    airtime: float | None
    airtime_choice: Choice | None
    alphabet: Iterable[float] | None
    _given: Given
    _shown: tuple[object, ...]  # the three attributes that a choice sets, as they were last seen
    _last_number: int | None  # of the run's rounds, while that is known
    statistics: list[Function]
    error_feedback: bool | None
    returns: Returns | None
    exact: tuple[str, ...]
    _timeout: float | None
    model_owners: list[Owner]
    seed: int
    codec_state: CodecState
    last_round: RoundReport | None
    reports: list[RoundReport]
    evaluations: dict[int, dict[str, float]]
    attendance: Attendance
    _receiver: Receiver
    _may_screen: bool
    _latest: tuple[int, int]  # the round and the attempt of the latest exchange
    _is_private: bool
    _warned: Counter[str]

    @property
    def ranges(self) -> Ranges:
        return self.codec_state.ranges

    @ranges.setter
    def ranges(self, ranges: Ranges) -> None:
        self.codec_state.ranges = ranges

    def _describe(self) -> None:
        aggregator = getattr(self.aggregator, "name", self.aggregator)
        levels, digits = self.constellation.levels, self.constellation.digits
        _log.info("\t├──> Over the air:")
        _log.info(
            "\t│\t├── Aggregator: %s", "set each round" if callable(aggregator) else aggregator
        )
        if self.airtime is None:
            scheme = f"{self.scheme.name} | levels: {levels} | digits: {digits}"
            _log.info("\t│\t├── Scheme: %s", scheme)
            _log.info("\t│\t├── Compression: %s", self.compression or "none")
        else:
            _log.info("\t│\t├── Airtime: %g channel uses per parameter", self.airtime)
        _log.info("\t│\t├── Receiver: %s", self._receiver)
        _log.info("\t│\t└── Channel: %r", self.channel)

    def fit_to_airtime(
        self, model: Arrays, nodes: int, rounds: int | None = None, *, digits: int | None = None
    ) -> Choice:
        """Choose now what `airtime` leaves open, which the first round would otherwise do.

        Raises ValueError, with the least airtime that would do, if the model cannot meet it.

        Args:
            nodes: How many clients take part in a round.
            rounds: The length of the run, over which the first rounds' votes are paid for.
            digits: Fixes the digits, and leaves the levels open.
        """
        airtime, aggregator = self._airtime(), self._aggregator_for(max(self._latest[0], 1))
        if airtime is None:
            raise ValueError("there is no airtime to fit to; give OverTheAir airtime=0.1")
        self._take_assignments()
        if self.airtime_choice:  # those ranks belong to another choice
            self.codec_state.account.ranks = {}
        self._last_number = rounds or self._last_number
        self._given = replace(self._given, digits=digits or self._given.digits)
        choice = self.airtime_choice = choose(
            airtime,
            self._given,
            layout_of_model(model),
            nodes,
            self._receiver.at_once(nodes),
            partial(self._settings_with, aggregator),
            self._last_number,
        )
        method = choice.compression
        self._shown = choice.scheme, choice.scheme.constellation, method.name if method else None
        self.scheme, self.constellation, self.compression = self._shown
        return choice

    def _airtime(self) -> float | None:
        if self.airtime is None:
            return None
        if isinstance(self.channel, OrthogonalUplink):
            raise ValueError(
                "airtime is a budget for symbols that add up in the air, and uploads in turn take "
                "more with every client; drop airtime, and set the levels and the compression"
            )
        return real_number("airtime", self.airtime, 1e-6, 1e6)

    def _take_assignments(self) -> bool:
        """What an app has assigned since the last choice counts as given. False if nothing was."""
        now = self.scheme, self.constellation, self.compression
        values = zip(("scheme", "constellation", "compression"), now, self._shown, strict=True)
        changed: dict[str, Any] = {name: new or "none" for name, new, old in values if new != old}
        self._given, self._shown = replace(self._given, **changed), now
        return bool(changed)

    def _budget(self, model: Arrays, nodes: int) -> Budget | None:
        if (airtime := self._airtime()) is None or observers.is_wired():
            return None
        choice = self.airtime_choice
        if self._take_assignments() or choice is None or choice.airtime != airtime:
            choice = self.fit_to_airtime(model, nodes)
            _log.info("Over the air, %s", self.describe_choice())
        return Budget(airtime, choice.sets_ranks, self._last_number)

    def describe_choice(self) -> str:
        """What `airtime` has led to, in words."""
        return f"{self.airtime_choice}{_PROTOCOL_TIME * has_protocol_time(self.channel)}"

    def _settings(self, aggregator: Function) -> Settings:
        """From the attributes as they are now, since an app may change them between rounds."""
        scheme = as_scheme(self.scheme, self.constellation)
        if scheme is self.scheme and scheme.constellation != self.constellation:
            scheme = as_scheme(type(scheme), self.constellation)
        return self._settings_with(aggregator, scheme, as_compression(self.compression))

    def _settings_with(
        self, aggregator: Function, scheme: Scheme, method: Compression | None
    ) -> Settings:
        statistics = as_functions(self.statistics)
        check_uplink(scheme, self.channel)
        for function in (aggregator, *statistics):
            scheme.check(function)
            if method:
                check_sketchable(function, is_statistic=function is not aggregator)
        if self.returns not in (None, "model", "update"):
            raise ValueError(f"returns must be 'model', 'update' or None; got {self.returns!r}")
        settings = Settings(
            aggregator,
            scheme,
            self.channel,
            self._receiver,
            statistics,
            method,
            self.error_feedback,
            self.seed,
            returns=self.returns,
            exact=as_patterns(self.exact),
            may_screen=self._may_screen and sends_constellation(scheme),
            wired=observers.is_wired(),
        )
        if self.alphabet is not None:
            settings = replace(settings, alphabet=tuple(as_alphabet(self.alphabet).tolist()))
            check_alphabet(settings, self.airtime)
        if not self._is_private:
            return settings
        support.check_privacy(support.privacy_wrapper(self.strategy), settings)
        return replace(settings, error_feedback=False)  # a residual would exceed the clipping norm

    def _aggregator_for(self, server_round: int) -> Function:
        if isinstance(self.aggregator, str | Function):
            return as_function(self.aggregator)
        try:
            return as_function(self.aggregator(server_round))
        except (TypeError, np.exceptions.AxisError) as cause:
            raise TypeError(
                "a callable aggregator takes the round's number and returns a function's name or "
                "an oacfl.Function. To aggregate with a function of your own, wrap it in "
                f"Function.from_values or Function.from_histogram. The call failed with: {cause}"
            ) from cause

    def _prepare(
        self, number: int, nodes: Sequence[int], model: Arrays, run: int, method: str, leads: bool
    ) -> tuple[BaseRound, Owner]:
        """Begin a round.

        Args:
            method: The name under which the strategy aggregates.
            leads: Flower's own loop runs, which sends the strategy's result as the next model.
        """
        check_model(model)
        budget = self._budget(model, len(nodes))
        settings = self._settings(self._aggregator_for(number))
        settings = replace(settings, replaces_model=leads, budget=budget)
        self._receiver.check(settings.scheme.constellation, len(nodes), settings.scheme)
        if support.has_own_aggregation(self.strategy, method):
            settings = replace(settings, partial=True, replaces_model=False)
            if not self._warned[_SHARED_AGGREGATE] and not settings.wired:
                self._warned[_SHARED_AGGREGATE] = 1
                _log.warning(
                    _SHARED_AGGREGATE,
                    type(self.strategy).__name__,
                    method,
                    settings.aggregator.name,
                    (_OWN_SUMS + settings.without_compression) * bool(settings.compression),
                )
        # An app may train twice under one round number, and no two transmissions may share a name.
        attempt = self._latest[1] + 1 if self._latest[0] == number else 0
        owner = begin_round(self.model_owners, number, model, run)
        settings = replace(settings, repeats_model=owner.repeats)
        # Radios hold symbols under the run's name, which two owners must not share.
        state, run = self.codec_state, run ^ owner.id
        if settings.alphabet:
            return ValueRound(number, settings, state, nodes, attempt, run, owner.serial), owner
        return Round(number, settings, state, nodes, model, attempt, run, owner.serial), owner

    def _record(self, outcome: Outcome) -> RoundReport:
        """Take over a finished round's state, and say what went wrong in it."""
        finished, report = outcome.round, outcome.round.report
        self._latest = report.round, finished.plan.attempt
        if outcome.aggregate:
            self.codec_state = finished.state
        else:
            self.codec_state = replace(self.codec_state, account=finished.state.account)
        report.warnings += self.attendance.add(report.ledger)
        report.warnings += without_effect(finished.settings, report)
        for node, cause in report.left_out.items():
            _log.warning("Round %d: node %d is left out: %s", report.round, node, cause)
        if not outcome.aggregate:
            hint = _MOD_ORDER * self._is_private
            _log.warning(
                "Round %d: no client is left, so the model stays as it was%s", report.round, hint
            )
        for warning in report.warnings:
            kind = warning.partition(":")[0]
            self._warned[kind] += 1
            # Every report has it. The log has it the first time, and then ever more rarely.
            if (times := self._warned[kind]) in (1, 10, 100, 1000) and (
                times == 1 or "spoilt" in kind
            ):
                _log.warning("Round %d: %s", report.round, warning)
        return self._publish(report)

    def _note_result(self, outcome: Outcome, result: Arrays) -> None:
        """`result` is what the strategy made of the aggregate, as far as the wrapper sees that."""
        outcome.owner.result = fingerprint(result)
        observers.announce_arrays(self, outcome.round.report, outcome.model, result)

    def _publish(self, report: RoundReport) -> RoundReport:
        if self.reports:  # only the latest report keeps the bulky parts
            self.reports[-1] = self.reports[-1].light()
        self.last_round = report
        self.reports.append(report)
        observers.announce(self, report)
        return report

    def _note_evaluation(self, number: int, metrics: Mapping[str, Any] | None) -> None:
        numbers = {k: float(v) for k, v in (metrics or {}).items() if isinstance(v, int | float)}
        if numbers:
            self.evaluations.setdefault(number, {}).update(numbers)
