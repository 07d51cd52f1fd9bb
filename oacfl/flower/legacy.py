"""A round through Flower's legacy API: `flwr.server.strategy`, `ClientProxy` and `FitRes`."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import Array
from flwr.common import Code, FitIns, FitRes, Parameters
from flwr.server.client_proxy import ClientProxy

from oacfl.codec.arrays import Arrays
from oacfl.codec.base_round import BaseRound
from oacfl.flower import optimiser, wire
from oacfl.flower.connection import Connection
from oacfl.flower.owners import Owner
from oacfl.flower.rounds import Exchanges, Outcome, Parts

Results = list[tuple[Any, FitRes]]
_NUMPY = "numpy.ndarray"
_MASKED = (
    "secure aggregation cannot be combined with OverTheAir: its masks cancel only in an exact sum "
    "of the clients' messages, and they hide the values that the air has to round. Drop either "
    "the SecAgg workflow and its mod, or OverTheAir"
)


def node_of(proxy: Any) -> int:
    """A proxy's node id. One that is not Flower's own may have only a name."""
    return int(getattr(proxy, "node_id", None) or zlib.crc32(str(proxy.cid).encode()))


def read_parameters(parameters: Parameters) -> Arrays:
    return wire.read_arrays(_numbered(parameters))


def owner_of(result: FitRes) -> int | None:
    return wire.owner_of(_header(result))


class _Relay:
    """A proxy that notes the timeout and the failure of a `fit`, which no strategy is told."""

    def __init__(self, proxy: Any) -> None:
        self.proxy = proxy
        self.timeout: float | None = None
        self.failure: Exception | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("proxy"), name)

    def fit(self, ins: FitIns, timeout: float | None, group_id: int | None) -> FitRes:
        self.timeout, self.failure = timeout, None
        try:
            result: FitRes = self.proxy.fit(ins, timeout=timeout, group_id=group_id)
        except Exception as failure:
            self.failure = failure
            raise
        return result


ClientProxy.register(_Relay)


class LegacyExchanges(Exchanges[FitRes]):
    """`instructions` are the strategy's by node, with the settings of the first exchange added."""

    def __init__(
        self, prepared: BaseRound, owner: Owner, asked: Sequence[tuple[Any, FitIns]]
    ) -> None:
        super().__init__(prepared, owner, "num_examples", "fitins.parameters")
        given = {node_of(proxy): ins for proxy, ins in asked}
        self.instructions = {
            node: FitIns(ins.parameters, {**ins.config, **self.first_settings(node)})
            for node, ins in given.items()
        }
        self._own_config = set(next(iter(self.instructions.values())).config)
        self._relays = Connection({node_of(proxy): _Relay(proxy) for proxy, _ in asked})

    def to_send(self) -> list[tuple[Any, FitIns]]:
        return [(self._relays.get()[node], ins) for node, ins in self.instructions.items()]

    def added_config(self) -> set[str]:
        """The entries that someone has put into the config since it left the wrapper."""
        return next(iter(self.instructions.values())).config.keys() - self._own_config

    def receive(self, results: Results, failures: list[Any]) -> tuple[Outcome, Results, list[Any]]:
        """Run the air, and return the results and failures as the strategy is to see them."""
        if 2 * sum(wire.MASKED in result.metrics for _, result in results) > len(results):
            raise ValueError(_MASKED)
        relays, given = self._relays.get(), {node_of(proxy): result for proxy, result in results}
        refused = {node_of(f[0]): f[1] for f in failures if isinstance(f, tuple)}
        raised = {n: f"it failed: {r.failure}" for n, r in relays.items() if r.failure}
        outcome = self.finish({**raised, **refused, **given})
        shown = [
            (relays[node].proxy, _holding(given[node], outcome.arrays_for(node)))
            for node in outcome.nodes
        ]
        failures = [
            (getattr(f[0], "proxy", f[0]), f[1]) if isinstance(f, tuple) else f for f in failures
        ]
        for node, cause in outcome.round.report.left_out.items():
            if node in given and not (outcome.aggregate and node in outcome.weightless):
                failures.append(ValueError(f"node {node} is left out: {cause}"))
        return outcome, shown, failures

    def parts_of(self, reply: FitRes) -> Parts:
        if reply.status.code != Code.OK:
            raise ValueError(f"it failed: {reply.status.message}")
        if not (header := _header(reply)):
            raise ValueError(wire.NO_MOD)
        arrays = _numbered(reply.parameters)
        return Parts(arrays.pop(str(len(arrays) - 1), None), header, arrays, reply.num_examples)

    def model(self) -> Arrays:
        return read_parameters(next(iter(self.instructions.values())).parameters)

    def sent(self) -> dict[int, Arrays]:
        models = {id(ins.parameters): ins.parameters for ins in self.instructions.values()}
        read = {key: read_parameters(parameters) for key, parameters in models.items()}
        return {node: read[id(ins.parameters)] for node, ins in self.instructions.items()}

    def message_bytes(self) -> int:
        return sum(map(len, next(iter(self.instructions.values())).parameters.tensors))

    def ask_again(
        self, settings: dict[str, Any], nodes: Sequence[int]
    ) -> Mapping[int, FitRes | str]:
        def ask(node: int) -> FitRes | str:
            relay, ins = self._relays.get()[node], self.instructions[node]
            again = FitIns(ins.parameters, {**wire.without_settings(ins.config), **settings})
            try:
                return relay.fit(again, relay.timeout, self.prepared.plan.round)
            except Exception as failure:  # whatever the transport raises, as in Flower's server
                return f"it failed: {failure}"

        with ThreadPoolExecutor(min(len(nodes), 64)) as pool:
            return dict(zip(nodes, pool.map(ask, nodes), strict=True))


def flowers_step(
    strategy: Any, server_round: int, outcome: Outcome, results: Results, failures: list[Any]
) -> tuple[Parameters | None, dict[str, Any]]:
    """Flower's own `aggregate_fit`, spared the slow and inexact averaging of equal arrays."""
    aggregate, steps = outcome.aggregate, optimiser.has_optimiser(strategy, "aggregate_fit")
    assert aggregate is not None
    arrays = _parameters(optimiser.as_floats(aggregate.arrays) if steps else {})
    # An optimiser gets one result, unless the user's own function would see that and not them all.
    if steps and not strategy.fit_metrics_aggregation_fn:
        results = [(results[0][0], replace(results[0][1], num_examples=1))]
    results = [(proxy, replace(result, parameters=arrays)) for proxy, result in results]
    with np.errstate(invalid="ignore"):  # a mask of infinities goes through the optimiser too
        stepped, metrics = strategy.aggregate_fit(server_round, results, failures)
    if stepped is None or not steps:
        return stepped and _parameters(aggregate.arrays), metrics
    names = sorted(aggregate.arrays, key=_position)
    final = aggregate.after_optimiser(dict(zip(names, _numbered(stepped).values(), strict=True)))
    # The optimisers remember their own output, not what was sent.
    floats = _parameters(optimiser.as_floats(final))
    if hasattr(strategy, "current_weights"):
        strategy.current_weights = list(read_parameters(floats).values())
    elif getattr(strategy, "server_opt", False):
        strategy.initial_parameters = floats
    return _parameters(final), metrics


def _numbered(parameters: Parameters) -> dict[str, Array]:
    kind = parameters.tensor_type or _NUMPY
    return {str(index): Array("", (), kind, data) for index, data in enumerate(parameters.tensors)}


def _position(name: str) -> tuple[int, str]:
    return len(name), name


def _parameters(arrays: Mapping[str, Array]) -> Parameters:
    return Parameters([arrays[name].data for name in sorted(arrays, key=_position)], _NUMPY)


def _header(result: FitRes) -> dict[str, Any]:
    entries = result.metrics.items()
    start = wire.LEGACY_HEADER
    return {name.removeprefix(start): value for name, value in entries if name.startswith(start)}


def _holding(result: FitRes, arrays: Mapping[str, Array]) -> FitRes:
    metrics = {k: v for k, v in result.metrics.items() if not k.startswith(wire.LEGACY_HEADER)}
    return replace(result, parameters=_parameters(arrays), metrics=metrics)
