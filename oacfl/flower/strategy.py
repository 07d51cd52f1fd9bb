"""The strategy wrapper: a Flower round whose aggregation happens in the air."""

from __future__ import annotations

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common import FitIns, Parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from oacfl.codec.report import RoundReport
from oacfl.flower import legacy, messages, support, wire
from oacfl.flower.grid import AirGrid
from oacfl.flower.legacy import LegacyExchanges
from oacfl.flower.local import check_enough_nodes
from oacfl.flower.messages import MessageExchanges, Timeout
from oacfl.flower.rounds import Exchanges, Outcome
from oacfl.flower.server import AirServer

Method = TypeVar("Method", bound=Callable[..., Any])
Other = Callable[["OverTheAir"], Callable[..., Any] | None]


class _Unless:
    """A method with Flower's signature. For a strategy with another, `other` gives what to call."""

    def __init__(self, other: Other, method: Callable[..., Any]) -> None:
        self._other, self._method = other, method

    def __get__(self, wrapper: OverTheAir | None, kind: type) -> Any:
        return (wrapper and self._other(wrapper)) or self._method.__get__(wrapper, kind)


def _unless(other: Other) -> Callable[[Method], Method]:
    return cast("Callable[[Method], Method]", functools.partial(_Unless, other))


class OverTheAir(AirServer, Strategy):
    """Wraps a Flower strategy so that the clients' updates are aggregated over the air.

    The wrapped strategy still samples the clients, evaluates and applies its server optimiser. It
    gets one reply for each client, and all of them hold the aggregate. Its own methods and
    attributes can be used through this object. The clients need `over_the_air_mod`, and get every
    setting from the round's config.

    Args:
        strategy: FedAvg, FedAvgM, FedAdam, FedProx or the like, or a subclass, from
            `flwr.serverapp.strategy` or from the legacy `flwr.server.strategy`.
        aggregator: A function's name, a `Function`, or a callable that gives one for each round.
            "mean" is FedAvg's weighted mean. "majority:0.01" is signSGD with the step 0.01.
        constellation: By default, 8 levels with one digit.
        channel: By default, the paper's measured impairments at 10 dB.
        airtime: The channel uses per parameter that a round may take on average, such as 0.1. It
            chooses those of the scheme, the levels and the compression that are not given.
        alphabet: The values that the replies hold, such as `range(10)` for labels. They are sent as
            they are, one level for each, so the result is the function of the values themselves.
        statistics: More functions to evaluate on the same histograms; see `last_round`.
        error_feedback: Each client adds what rounding lost to its next update. By default it does
            under "mean" and "sum", for the arrays that are not compressed.
        compression: "low-rank:8" sends a sketch of that rank in place of each large matrix.
        scheme: "generic", which is the default, "simplex", "non-coherent", "obda", "sumcomp",
            "analog", or a `Scheme` of your own.
        seed: Fixes the clients' stochastic rounding.
        returns: "model" if the replies hold trained models, "update" for changes or gradients. By
            default the clients tell from the values.
        exact: Names or patterns, such as `"*.exp_avg_sq"`, of arrays that must not be rounded. Each
            client uploads them, and that counts as airtime.
        timeout: In seconds, for a round's further exchanges in a loop whose own timeout this
            object cannot see.
        screen: Whether to repeat doubtful bursts. By default that is done where the clients seem
            to keep running sums, in which decoding errors would pile up, and with an alphabet.
        receiver: The further keywords say how the server listens; see `ReceiverOptions`.

    Attributes:
        last_round: The report of the latest round.
        reports: The report of every round. Only the latest keeps its arrays of results.
        evaluations: By round, the numbers that the app's evaluation gave.
        attendance: On a simulated channel, how often each client was heard, and its joules.
        airtime_choice: What `airtime` has led to, once the model is known.
        ranges: What has been learned about the size of the updates.
    """

    #: The rounds that have begun since the last one that was aggregated, or else that one.
    _rounds: tuple[Exchanges[Any], ...] = ()
    _unasked: tuple[int, ArrayRecord] | None = None  # a round without clients, and its model
    _start_timeout: Timeout | None = None  # set while Flower's `start` runs

    def __getattr__(self, name: str) -> Any:
        """The wrapped strategy's attribute. A method that is given the grid gets it on the air."""
        if name.startswith("__") or "strategy" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        value = getattr(self.strategy, name)
        is_own_method = inspect.ismethod(value) and value.__self__ is self.strategy
        return self._on_air(name) if is_own_method else value

    def __setattr__(self, name: str, value: Any) -> None:
        """Attributes that are not the wrapper's own are set on the wrapped strategy."""
        ours = name in vars(self) or hasattr(type(self), name) or "strategy" not in vars(self)
        if ours or (type(self) is not OverTheAir and not hasattr(self.strategy, name)):
            super().__setattr__(name, value)
        else:
            setattr(self.strategy, name, value)

    def __repr__(self) -> str:
        return f"OverTheAir({self.strategy!r})"

    def summary(self) -> None:
        self._describe()
        self.strategy.summary()

    @_unless(lambda self: self._own_start())
    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Flower's `start`, or the wrapped strategy's own. The timeout holds for each exchange."""
        self._require(Strategy, "start")
        self._start_timeout, rest = Timeout(timeout), (train_config, evaluate_config, evaluate_fn)
        self._last_number = num_rounds
        try:
            result = super().start(grid, initial_arrays, num_rounds, timeout, *rest)
        finally:
            self._start_timeout = self._last_number = None
        self._note_evaluations(result)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """The wrapped strategy's messages, with the settings added. Nothing is sent yet."""
        self._require(Strategy, "configure_train")
        self._is_private |= self._start_timeout is None and support.CLIPPING_NORM in config
        asked = list(self.strategy.configure_train(server_round, arrays, config, grid))
        self._unasked = None if asked else (server_round, arrays)
        if not asked:
            return []
        nodes = [message.metadata.dst_node_id for message in asked]
        exchanges = self._begin(asked[0], nodes, grid, server_round)
        exchanges.unchanged = arrays
        self._keep(exchanges)
        return [exchanges.add(message) for message in asked]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Run the transmission, and hand the wrapped strategy replies that hold its result.

        The clients are asked again, without training, for arrays whose range was unknown or wrong.
        """
        shown, outcome = list(replies), None
        if self._unasked and self._unasked[0] == server_round and not shown:
            model = self._unasked[1]
            report = self._publish(
                RoundReport(server_round, self._aggregator_for(server_round).name)
            )
        else:
            exchanges = self._answered(server_round, map(messages.owner_of, shown), "train")
            (outcome, shown), model = exchanges.receive(shown), exchanges.unchanged
            report = self._record(outcome)
        if outcome and self._is_flowers_step(outcome, "aggregate_train", "weighted_by_key"):
            arrays, metrics = messages.flowers_step(self.strategy, server_round, outcome, shown)
        else:
            arrays, metrics = self.strategy.aggregate_train(server_round, shown)
        if outcome and isinstance(arrays, ArrayRecord):
            with suppress(ValueError):  # a strategy of the user's own may return any bytes
                self._note_result(outcome, wire.read_arrays(arrays))
        metrics = MetricRecord({**(metrics or {}), **report.metrics()})
        return model if arrays is None else arrays, metrics

    @_unless(lambda self: self.strategy.configure_evaluate)
    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The wrapped strategy's, in either API."""
        return cast(Strategy, self.strategy).configure_evaluate(server_round, arrays, config, grid)

    @_unless(lambda self: None if isinstance(self.strategy, Strategy) else self._aggregate_losses)
    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The wrapped strategy's, and None where no client has any examples to evaluate on."""
        key = support.attribute(self.strategy, "weighted_by_key", "num-examples")
        metrics = self.strategy.aggregate_evaluate(server_round, messages.weighable(replies, key))
        self._note_evaluation(server_round, metrics)
        return cast(MetricRecord | None, metrics)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """As `configure_train`, for the legacy API."""
        self._require(LegacyStrategy, "configure_fit")
        for name in ("min_available_clients", "min_fit_clients"):
            check_enough_nodes(int(support.attribute(self.strategy, name, "0")), name)
        asked = self.strategy.configure_fit(server_round, parameters, client_manager)
        if not asked:
            return []
        nodes, (proxy, first) = [legacy.node_of(proxy) for proxy, _ in asked], asked[0]
        model, run = legacy.read_parameters(first.parameters), getattr(proxy, "run_id", 0)
        prepared = self._prepare(server_round, nodes, model, run, "aggregate_fit", leads=True)
        self._keep(exchanges := LegacyExchanges(*prepared, asked))
        return exchanges.to_send()

    def aggregate_fit(
        self, server_round: int, results: legacy.Results, failures: list[Any]
    ) -> tuple[Parameters | None, dict[str, Any]]:
        """As `aggregate_train`, for the legacy API."""
        exchanges = self._answered(server_round, (legacy.owner_of(r) for _, r in results), "fit")
        if support.CLIPPING_NORM in exchanges.added_config():  # by a wrapper around this one
            self._is_private = True
            self._settings(self._aggregator_for(server_round))
        outcome, results, failures = exchanges.receive(results, failures)
        report, strategy = self._record(outcome), self.strategy
        if self._is_flowers_step(outcome, "aggregate_fit", "fit_metrics_aggregation_fn"):
            new, metrics = legacy.flowers_step(strategy, server_round, outcome, results, failures)
        else:
            new, metrics = strategy.aggregate_fit(server_round, results, failures)
        if isinstance(new, Parameters):
            with suppress(ValueError):  # a strategy of the user's own may return any bytes
                self._note_result(outcome, legacy.read_parameters(new))
        return new, {**(metrics or {}), **report.metrics()}

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """The legacy strategy's."""
        if isinstance(self.strategy, Strategy):
            raise TypeError(
                f"{type(self.strategy).__name__} belongs to the Message API; ServerAppComponents "
                "needs a strategy from flwr.server.strategy"
            )
        self._describe()
        return cast(LegacyStrategy, self.strategy).initialize_parameters(client_manager)

    @_unless(lambda self: self._on_air("evaluate") if isinstance(self.strategy, Strategy) else None)
    def evaluate(
        self, server_round: int, parameters: Parameters
    ) -> tuple[float, dict[str, Any]] | None:
        """The legacy strategy's, which tests the model."""
        result = cast(LegacyStrategy, self.strategy).evaluate(server_round, parameters)
        if result is not None:
            self._note_evaluation(server_round, {"loss": result[0], **(result[1] or {})})
        return result

    def _aggregate_losses(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Mapping[str, Any]]:
        loss, metrics = self.strategy.aggregate_evaluate(server_round, results, failures)
        self._note_evaluation(server_round, {"loss": loss, **(metrics or {})})
        return loss, metrics

    def _note_evaluations(self, result: object) -> None:
        for source in ("evaluate_metrics_clientapp", "evaluate_metrics_serverapp"):
            for number, metrics in getattr(result, source, {}).items():
                self._note_evaluation(number, metrics)

    def _require(self, api: type, method: str) -> None:
        if not isinstance(self.strategy, api):
            raise TypeError(
                f"{type(self.strategy).__name__} has no {method}. A strategy from "
                "flwr.serverapp.strategy runs with start(), and a legacy one from "
                "flwr.server.strategy in ServerAppComponents"
            )

    def _begin(
        self, first: Message, nodes: list[int], grid: Grid, number: int | None = None
    ) -> MessageExchanges:
        if number is None:
            configs = wire.records_of(first.content, ConfigRecord).values()
            given = [c["server-round"] for c in configs if "server-round" in c]
            number = given[0] if given and isinstance(given[0], int) else self._latest[0] + 1
        weight_key = support.attribute(self.strategy, "weighted_by_key", "num-examples")
        record_key = support.attribute(self.strategy, "arrayrecord_key", "arrays")
        model, leads = wire.sent_arrays(first.content, record_key)[0], bool(self._start_timeout)
        prepared = self._prepare(number, nodes, model, grid.run.run_id, "aggregate_train", leads)
        exchanges = MessageExchanges(*prepared, weight_key, record_key, grid)
        exchanges.timeout = self._start_timeout or (
            Timeout(self._timeout) if self._timeout else None
        )
        return exchanges

    def _keep(self, new: Exchanges[Any]) -> None:
        others = [owner for owner in self.model_owners if owner is not new.owner]
        self._rounds = *(r for r in self._rounds if not r.is_finished and r.owner in others), new

    def _answered(self, number: int, owners: Iterable[int | None], step: str) -> Any:
        """The round of this number that most replies answer, or else the latest."""
        votes = Counter(owners)
        rounds = [one for one in reversed(self._rounds) if one.prepared.plan.round == number]
        if not rounds:
            raise ValueError(f"configure_{step} has not been called for round {number}")
        return max(rounds, key=lambda one: votes[one.owner_id])

    def _is_flowers_step(self, outcome: Outcome, method: str, mark: str) -> bool:
        """Whether nothing but Flower's FedAvg, which has the `mark`, or an optimiser aggregates."""
        is_flowers = not support.has_own_aggregation(self.strategy, method)
        is_plain = hasattr(self.strategy, mark) and len(support.nested(self.strategy)) == 1
        return is_flowers and is_plain and outcome.aggregate is not None

    def _own_start(self) -> Callable[..., Any] | None:
        own = getattr(self.strategy, "start", None)
        is_flowers = getattr(own, "__func__", None) is Strategy.start
        return (
            None if is_flowers or not isinstance(self.strategy, Strategy) else self._on_air("start")
        )

    def _on_air(self, name: str) -> Callable[..., Any]:
        """A method of the wrapped strategy, with the air in place of any grid that it is given."""
        return functools.wraps(getattr(self.strategy, name))(functools.partial(self._call, name))

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        def record(outcome: Outcome) -> None:
            self._record(outcome)
            if outcome.aggregate:
                self._note_result(outcome, wire.read_arrays(outcome.aggregate.arrays))

        given = {id(value): value for value in (*args, *kwargs.values())}
        grids = {
            key: value if isinstance(value, AirGrid) else AirGrid(value, self._begin, record)
            for key, value in given.items()
            if isinstance(value, Grid)
        }
        if name == "start":
            if not grids:
                raise TypeError(
                    "OverTheAir.start needs the grid as an argument, to put it on the air"
                )
            self._describe()
        args, named = tuple(grids.get(id(v), v) for v in args), kwargs.items()
        result = getattr(self.strategy, name)(*args, **{k: grids.get(id(v), v) for k, v in named})
        for grid in grids.values():
            grid.close()
        if name == "start":
            self._note_evaluations(result)
            if not any(grid.is_used for grid in grids.values()):
                raise ValueError(
                    f"{type(self.strategy).__name__} sent no message through the grid that it was "
                    "given, so nothing went over the air"
                )
        return result


LegacyStrategy.register(OverTheAir)
