"""Apps of Flower's legacy API, against their wired result."""

import math
import pickle
import threading

import numpy as np
import pytest
from flwr.client import Client, NumPyClient
from flwr.client import mod as mods
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import LegacyContext, ServerAppComponents, ServerConfig
from flwr.server import strategy as flower
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp import ServerApp

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local

RNG = np.random.default_rng(0)
MODEL = [RNG.normal(size=(40, 60)).astype(np.float32) for _ in range(11)] + [np.array(5)]
TOUCHED = np.arange(60) < 30
STEP = RNG.normal(size=(40, 1)).astype(np.float32) * TOUCHED / 100


class Stepping(NumPyClient):
    def __init__(self, partition):
        self.partition = partition

    def get_parameters(self, config):
        return MODEL

    def fit(self, parameters, config):
        assert not any(key.startswith("oac") for key in config)
        *weights, count = parameters
        moved = [w + STEP * (self.partition + index + 1) for index, w in enumerate(weights)]
        return [*moved, count + 1], 10 * (self.partition + 1), {"site": f"s{self.partition}"}

    def evaluate(self, parameters, config):
        return 0.25, 10, {}


class Floats(Stepping):
    def get_parameters(self, config):
        return [*MODEL[:-1], np.zeros(1)]


def run(kind, air, client=Stepping, rounds=2, timeout=None, client_mods=(), outer=None, **options):
    """Returns the last model and the strategy."""
    models = []
    strategy = kind(evaluate_fn=lambda number, model, _: models.append(model), **options)
    if air is not None:
        strategy = OverTheAir(strategy, channel=SimulatedChannel(math.inf), **air)
    config = ServerConfig(rounds, timeout)
    parts = ServerAppComponents(strategy=outer(strategy) if outer else strategy, config=config)
    app = ClientApp(
        lambda context: client(context.node_config["partition-id"]).to_client(),
        mods=[over_the_air_mod, *client_mods],
    )
    run_local(ServerApp(server_fn=lambda context: parts), app, nodes=4)
    return models[-1], strategy


def error(model, wired):
    moved = [np.ravel(m[:-1]) - np.ravel(MODEL[:-1]) for m in (model, wired)]
    return np.linalg.norm(moved[0] - moved[1]) / np.linalg.norm(moved[1])


def first():
    return ndarrays_to_parameters(MODEL)


@pytest.mark.parametrize(
    "kind",
    [
        FedAvg,
        lambda **o: FedAvg(inplace=False, **o),
        lambda **o: flower.FedProx(proximal_mu=0.1, **o),
        lambda **o: flower.FaultTolerantFedAvg(**o),
        lambda **o: flower.FedAvgM(initial_parameters=first(), server_momentum=0.9, **o),
        lambda **o: flower.FedAdam(initial_parameters=first(), tau=0.1, **o),
    ],
)
def test_a_legacy_app_gets_its_wired_result(kind):
    (wired, _), (model, strategy) = run(kind, None), run(kind, {})
    assert error(model, wired) < 0.2  # four unequal clients round with an error of about 0.17
    for ours, start in zip(model[:-1], MODEL, strict=False):
        assert ours.dtype == np.float32
        assert ours[:, ~TOUCHED].tobytes() == start[:, ~TOUCHED].tobytes()
    assert model[-1] == 7
    assert [report.nodes for report in strategy.reports] == [4, 4]
    assert strategy.evaluations[2] == {"loss": 0.25}


def test_a_legacy_app_can_compress_and_take_the_median():
    wired, _ = run(flower.FedMedian, None, rounds=5)
    model, strategy = run(FedAvg, {"aggregator": "median", "compression": "low-rank:4"}, rounds=5)
    assert error(model, wired) < 0.35
    assert strategy.last_round.channel_uses < 2 * 11 * 40 * 60


def test_a_subclass_sees_every_client_and_saves_the_model():
    class Saving(FedAvg):
        def aggregate_fit(self, server_round, results, failures):
            self.seen = {proxy.node_id: (r.num_examples, r.metrics) for proxy, r in results}
            parameters, metrics = super().aggregate_fit(server_round, results, failures)
            self.saved, self.metrics = parameters_to_ndarrays(parameters), metrics
            return parameters, metrics

    model, strategy = run(Saving, {}, fit_metrics_aggregation_fn=lambda all: {"sites": len(all)})
    assert strategy.seen == {1000 + p: (10 * (p + 1), {"site": f"s{p}"}) for p in range(4)}
    assert strategy.metrics == {"sites": 4}
    assert all(a.tobytes() == b.tobytes() for a, b in zip(model, strategy.saved, strict=True))
    assert isinstance(strategy, flower.Strategy)


def test_failures_and_the_round_timeout_are_obeyed():
    released = threading.Event()

    class Unreliable(Stepping):
        def fit(self, parameters, config):
            if self.partition == 0:
                raise RuntimeError("out of memory")
            released.wait(60 * (self.partition == 1))
            return super().fit(parameters, config)

    _, strategy = run(FedAvg, {}, Unreliable, rounds=1, timeout=2, fraction_evaluate=0)
    released.set()
    assert (strategy.last_round.nodes, list(strategy.last_round.left_out)) == (2, [1000, 1001])
    assert "out of memory" in strategy.last_round.left_out[1000]


def test_a_client_without_fit_is_left_out():
    start = {"initial_parameters": first(), "fraction_evaluate": 0}
    _, strategy = run(FedAvg, {}, lambda partition: Client(), rounds=1, **start)
    assert "does not implement" in strategy.last_round.left_out[1000]


@pytest.mark.parametrize("outside", [False, True])
def test_central_privacy_works_in_either_order(outside):
    def private(strategy):
        return flower.DifferentialPrivacyClientSideFixedClipping(strategy, 1e-3, 1.0, 4)

    def inside(**options):
        return private(FedAvg(**options))

    common = {"client": Floats, "client_mods": [mods.fixedclipping_mod]}
    wired, _ = run(inside, None, **common)
    model, _ = run(FedAvg, {}, outer=private, **common) if outside else run(inside, {}, **common)
    assert error(model, wired) < 0.2


def test_refusals():
    with pytest.raises(ValueError, match="individual updates"):
        OverTheAir(flower.Krum())
    with pytest.raises(ValueError, match="more than the 4 nodes that exist"):
        run(FedAvg, {}, min_available_clients=5)
    with pytest.raises(TypeError, match="ServerAppComponents"):
        OverTheAir(FedAvg()).start(None, None)


def test_results_cannot_be_read_before_they_are_aggregated():
    def reading(strategy):
        class Outside(FedAvg):
            configure_fit = staticmethod(strategy.configure_fit)  # and its own aggregate_fit

        return Outside(initial_parameters=first())

    with pytest.raises(ValueError, match="this reply has not been aggregated"):
        run(FedAvg, {}, outer=reading)


def test_numbered_arrays_can_be_exact():
    (wired, _), (model, _) = run(FedAvg, None), run(FedAvg, {"exact": [0, 10]})
    for index in range(11):
        assert np.allclose(model[index], wired[index], atol=1e-5) == (index in (0, 10))


class Copying(OverTheAir):
    def aggregate_fit(self, server_round, results, failures):
        twin = pickle.loads(pickle.dumps(self))
        ours, theirs = (
            OverTheAir.aggregate_fit(s, server_round, results, []) for s in (self, twin)
        )
        self.agreed = ours == theirs
        return ours


def test_a_copy_can_finish_a_round():
    strategy = Copying(FedAvg(initial_parameters=first(), fraction_evaluate=0))
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(1))
    app = ClientApp(lambda _: Stepping(0).to_client(), mods=[over_the_air_mod])
    run_local(ServerApp(server_fn=lambda _: parts), app, nodes=2)
    assert strategy.agreed
    assert strategy.last_round.exchanges == 2


def test_central_privacy_outside_turns_feedback_off_and_refuses_the_median():
    def private(strategy):
        return flower.DifferentialPrivacyClientSideFixedClipping(strategy, 1e-3, 1.0, 4)

    def spy(message, context, call_next):
        if "oacfl.0.residual.facts" in context.state:
            serials.update(r[0] for r in context.state["oacfl.0.residual.facts"].values())
        return call_next(message, context)

    serials, common = set(), {"client": Floats, "outer": private}
    run(FedAvg, {}, rounds=3, client_mods=[spy, mods.fixedclipping_mod], **common)
    assert serials == {1}  # the first round showed the wrapper, and its residual was never used
    with pytest.raises(ValueError, match="move the median further"):
        run(FedAvg, {"aggregator": "median"}, client_mods=[mods.fixedclipping_mod], **common)


@pytest.mark.parametrize("ours_first", [False, True])
def test_secure_aggregation_is_refused_with_the_reason(ours_first):
    server, order = ServerApp(), [mods.secaggplus_mod, over_the_air_mod]

    @server.main()
    def _(grid, context):
        strategy = OverTheAir(FedAvg(initial_parameters=first(), min_fit_clients=3))
        workflow = DefaultWorkflow(SecAggPlusWorkflow(3, 2))
        workflow(grid, LegacyContext(context, ServerConfig(1), strategy))

    app = ClientApp(lambda _: Floats(0).to_client(), mods=order[:: -1 if ours_first else 1])
    with pytest.raises(ValueError, match="secure aggregation cannot be combined"):
        run_local(server, app, nodes=3)
