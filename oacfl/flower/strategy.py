"""The strategy wrapper: a Flower round whose aggregation happens in the air."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from oacfl.codec.report import RoundReport
from oacfl.flower import legacy, messages, support, wire
from oacfl.flower.grid import AirGrid
from oacfl.flower.interpose import CallWatch, ahead_of_all, ahead_of_flower
from oacfl.flower.legacy import LegacyExchanges
from oacfl.flower.local import check_enough_nodes
from oacfl.flower.messages import DEFAULT_TIMEOUT, MessageExchanges
from oacfl.flower.server import AirServer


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
        statistics: More functions to evaluate on the same histograms; see `last_round`.
        error_feedback: Each client adds what quantisation lost to its next update.
        compression: "low-rank:8" sends a sketch of that rank in place of each large matrix.
        scheme: "generic", "non-coherent", "obda", "sumcomp", "analog", or a `Scheme` of your own.
        seed: Fixes the clients' stochastic rounding.
        receiver: The further keywords say how the server listens; see `ReceiverOptions`.

    Attributes:
        last_round: The report of the latest round.
        reports: The report of every round. Only the latest keeps its statistics and samples.
        evaluations: By round, the numbers that the app's evaluation gave.
        attendance: On a simulated channel, how often each client was heard, and its joules.
        ranges: What has been learned about the size of the updates.
    """

    _exchanges: MessageExchanges | LegacyExchanges | None = None
    _timeout: list[float | None] | None = None  # set while `start` runs, even if that has none
    _configured: int | None = None  # the round that is waiting to be aggregated
    _model: ArrayRecord | None = None

    def __getattr__(self, name: str) -> Any:
        """The wrapped strategy's attribute. A method that is given the grid gets it on the air."""
        if name.startswith("__") or "strategy" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        value = getattr(self.strategy, name)
        is_own_method = inspect.ismethod(value) and value.__self__ is self.strategy
        return (
            functools.wraps(value)(functools.partial(self._call, name)) if is_own_method else value
        )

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

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """The wrapped strategy's `start`. Its timeout holds for each exchange of a round."""
        self._require(Strategy, "start")
        if getattr(self.strategy.start, "__func__", None) is Strategy.start:
            given = inspect.signature(Strategy.start).bind(self, *args, **kwargs).arguments
            self._timeout = [given.get("timeout", DEFAULT_TIMEOUT)]
            try:
                result = super().start(*args, **kwargs)
            finally:
                self._timeout = None
        else:
            self._describe()
            result = self._call("start", *args, **kwargs)
        for source in ("evaluate_metrics_clientapp", "evaluate_metrics_serverapp"):
            for number, metrics in getattr(result, source, {}).items():
                self._note_evaluation(number, metrics)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """The wrapped strategy's messages, with the settings added. Nothing is sent yet."""
        self._require(Strategy, "configure_train")
        asked = list(self.strategy.configure_train(server_round, arrays, config, grid))
        self._model, self._exchanges, self._configured = arrays, None, server_round
        if not asked:
            return []
        timeout = self._timeout[0] if self._timeout else CallWatch.on(grid, "send_and_receive")
        return self._begin(asked, grid, timeout, server_round)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Run the transmission, and hand the wrapped strategy replies that hold its result.

        The clients are asked again, without training, for arrays whose range was unknown or wrong.
        """
        if self._configured != server_round:
            raise ValueError(f"configure_train has not been called for round {server_round}")
        if self._exchanges is None:
            self._publish(RoundReport(server_round, self._aggregator_for(server_round).name))
        else:
            replies = self._finish(replies)
        with self._averaging_exactly("aggregate_train", messages.flower_step):
            arrays, metrics = self.strategy.aggregate_train(server_round, replies)
        return self._model if arrays is None else arrays, self._with_ours(metrics)

    def configure_evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return self.strategy.configure_evaluate(*args, **kwargs)

    def aggregate_evaluate(self, server_round: int, *args: Any, **kwargs: Any) -> Any:
        """The wrapped strategy's, and None where no client has any examples to evaluate on."""
        if not isinstance(self.strategy, Strategy):
            loss, metrics = self.strategy.aggregate_evaluate(server_round, *args, **kwargs)
            self._note_evaluation(server_round, {"loss": loss, **(metrics or {})})
            return loss, metrics
        (replies,) = (*args, *kwargs.values())
        key = support.attribute(self.strategy, "weighted_by_key", "num-examples")
        metrics = self.strategy.aggregate_evaluate(server_round, messages.weighable(replies, key))
        self._note_evaluation(server_round, metrics)
        return metrics

    def configure_fit(self, server_round: int, parameters: Any, client_manager: Any) -> list[Any]:
        """As `configure_train`, for the legacy API."""
        self._require(LegacyStrategy, "configure_fit")
        for name in ("min_available_clients", "min_fit_clients"):
            check_enough_nodes(int(support.attribute(self.strategy, name, "0")), name)
        asked = self.strategy.configure_fit(server_round, parameters, client_manager)
        if not asked:
            return []
        nodes = [legacy.node_of(proxy) for proxy, _ in asked]
        model, run = (
            legacy.read_parameters(asked[0][1].parameters),
            getattr(asked[0][0], "run_id", 0),
        )
        prepared = self._prepare(server_round, nodes, model, run, "aggregate_fit")
        self._exchanges, self._configured = LegacyExchanges(prepared, asked), server_round
        return list(self._exchanges.instructions.values())

    def aggregate_fit(self, server_round: int, results: list[Any], failures: list[Any]) -> Any:
        """As `aggregate_train`, for the legacy API."""
        if self._configured != server_round or not isinstance(self._exchanges, LegacyExchanges):
            raise ValueError(f"configure_fit has not been called for round {server_round}")
        outcome, results, failures = self._exchanges.receive(results, failures)
        report = self._record(outcome)
        with self._averaging_exactly("aggregate_fit", legacy.flower_step):
            parameters, metrics = self.strategy.aggregate_fit(server_round, results, failures)
        return parameters, {**(metrics or {}), **report.metrics()}

    def initialize_parameters(self, client_manager: Any) -> Any:
        """The legacy strategy's."""
        if isinstance(self.strategy, Strategy):
            raise TypeError(
                f"{type(self.strategy).__name__} belongs to the Message API; ServerAppComponents "
                "needs a strategy from flwr.server.strategy"
            )
        self._describe()
        return self.strategy.initialize_parameters(client_manager)

    def evaluate(self, server_round: int, *args: Any, **kwargs: Any) -> Any:
        """The wrapped strategy's method of this name, which in the legacy API tests the model."""
        result = self.strategy.evaluate(server_round, *args, **kwargs)
        if result is not None and not isinstance(self.strategy, Strategy):
            self._note_evaluation(server_round, {"loss": result[0], **(result[1] or {})})
        return result

    def _require(self, api: type, method: str) -> None:
        if not isinstance(self.strategy, api):
            raise TypeError(
                f"{type(self.strategy).__name__} has no {method}. A strategy from "
                "flwr.serverapp.strategy runs with start(), and a legacy one from "
                "flwr.server.strategy in ServerAppComponents"
            )

    def _begin(
        self,
        asked: list[Message],
        grid: Grid,
        timeout: float | CallWatch | None,
        number: int | None = None,
    ) -> list[Message]:
        content = asked[0].content
        if number is None:
            configs = wire.records_of(content, ConfigRecord).values()
            given = [c["server-round"] for c in configs if "server-round" in c]
            number = given[0] if given and isinstance(given[0], int) else self._latest[0] + 1
        weight_key = support.attribute(self.strategy, "weighted_by_key", "num-examples")
        record_key = support.attribute(self.strategy, "arrayrecord_key", "arrays")
        nodes, (model, _) = (
            [m.metadata.dst_node_id for m in asked],
            wire.sent_arrays(content, record_key),
        )
        prepared = self._prepare(number, nodes, model, grid.run.run_id, "aggregate_train")
        self._exchanges = MessageExchanges(prepared, weight_key, record_key, asked, grid, timeout)
        return list(self._exchanges.messages.values())

    def _finish(self, replies: Iterable[Message]) -> list[Message]:
        assert isinstance(self._exchanges, MessageExchanges)
        outcome, shown = self._exchanges.receive(replies)
        self._record(outcome)
        return shown

    def _with_ours(self, metrics: MetricRecord | None) -> MetricRecord:
        return MetricRecord(
            {**(metrics or {}), **(self.last_round.metrics() if self.last_round else {})}
        )

    @contextmanager
    def _averaging_exactly(self, method: str, step: Callable[..., Any]) -> Iterator[None]:
        innermost = support.nested(self.strategy)[-1]
        with ahead_of_flower(innermost, method, step(innermost, lambda: self._aggregate)):
            yield

    def _call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Call a method of the wrapped strategy, with the air in place of any grid it is given."""
        if not any(isinstance(value, Grid) for value in (*args, *kwargs.values())):
            if name != "start":
                return getattr(self.strategy, name)(*args, **kwargs)
            raise TypeError("OverTheAir.start needs the grid as an argument, to put it on the air")

        def finish(replies: list[Message]) -> list[Message]:
            # A step such as a warm-up may be answered without arrays. That is not a round.
            is_round = messages.hold_arrays(replies) or not any(map(Message.has_content, replies))
            return self._finish(replies) if is_round else replies

        def on_air(value: Any) -> Any:
            is_plain = isinstance(value, Grid) and not isinstance(value, AirGrid)
            return AirGrid(value, self._begin, finish, DEFAULT_TIMEOUT) if is_plain else value

        with ExitStack() as hooks:
            hooks.enter_context(self._averaging_exactly("aggregate_train", messages.flower_step))
            hooks.enter_context(
                ahead_of_all(self.strategy, "aggregate_train", self._own_aggregation)
            )
            method = getattr(self.strategy, name)
            return method(
                *map(on_air, args), **{key: on_air(value) for key, value in kwargs.items()}
            )

    def _own_aggregation(
        self,
        aggregate_train: Any,
        server_round: int,
        replies: Iterable[Message],
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Stands ahead of `aggregate_train` while the strategy runs its own loop."""
        replies = list(replies)
        if any(reply.has_content() and wire.HEADER in reply.content for reply in replies):
            replies = self._finish(replies)
        elif self._aggregate is None and messages.hold_arrays(replies):
            raise ValueError(
                f"{type(self.strategy).__name__} trained through another grid than the one that it "
                "was given, so nothing went over the air"
            )
        result = aggregate_train(server_round, replies, *args, **kwargs)
        is_usual = (
            isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], MetricRecord)
        )
        return (result[0], self._with_ours(result[1])) if is_usual else result


LegacyStrategy.register(OverTheAir)
