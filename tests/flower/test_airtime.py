"""`OverTheAir(airtime=)` in Flower's own loops."""

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as legacy
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, OverTheAir, over_the_air_mod, run_local

RNG = np.random.default_rng(2)
BEST = {"w": RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 100)), "b": RNG.normal(size=100)}
START = {name: np.zeros(best.shape, np.float32) for name, best in BEST.items()}


def step(arrays, *_):
    return {name: (a + 0.3 * (BEST[name] - a)).astype(a.dtype) for name, a in arrays.items()}


def average(reports):
    return sum(report.channel_uses for report in reports) / len(reports) / 30_100


def distance(model):
    return max(np.std(model[name] - best) / np.std(best) for name, best in BEST.items())


@pytest.mark.parametrize(("aggregator", "most"), [("mean", 0.05), ("median", 0.35)])
def test_an_app_learns_within_its_airtime(federate, caplog, aggregator, most):
    """The mean averages the clients' rounding errors, and the median keeps those of one client."""
    strategy = OverTheAir(FedAvg(), aggregator, airtime=0.1)
    job = federate(strategy, START, step, rounds=20)
    assert distance(job.models[-1]) < most
    assert 0.08 < average(job.reports) <= 0.1
    assert not any(report.warnings for report in job.reports)
    assert caplog.text.count("simplex with 2 levels, and 1 of the 2 arrays as sketches") == 1


def test_a_budget_that_is_too_small_stops_before_anyone_trains(federate):
    calls = []
    with pytest.raises(ValueError, match=r"needs at least 0\.0\d+ channel uses per parameter"):
        federate(OverTheAir(FedAvg(), airtime=0.001), START, calls.append, rounds=20)
    assert not calls


@pytest.mark.parametrize(
    ("attribute", "value", "levels", "most"),
    [("airtime", 2.4, 5, 2.4), ("constellation", Constellation(3), 3, 0.1)],
)
def test_what_an_app_assigns_between_rounds_is_followed(federate, attribute, value, levels, most):
    class Changing(OverTheAir):
        def configure_train(self, number, *rest):
            if number == 4:
                setattr(self, attribute, value)
            return super().configure_train(number, *rest)

    strategy = Changing(FedAvg(), airtime=0.1)
    job = federate(strategy, START, step, rounds=12)
    assert (strategy.scheme.name, strategy.scheme.levels) == ("simplex", levels)
    assert 0.75 * most < average(job.reports[6:]) <= most
    assert distance(job.models[-1]) < 0.2


def test_a_round_that_no_client_answers_does_not_break_the_budget(federate):
    def failing(arrays, partition, number):
        return {name: a * (np.nan if number == 3 else 1) for name, a in step(arrays).items()}

    strategy = OverTheAir(FedAvg(), airtime=0.1)
    job = federate(strategy, START, failing, rounds=8)
    assert [report.nodes for report in job.reports] == [5, 5, 0, 5, 5, 5, 5, 5]
    assert strategy.codec_state.account.rounds == 8
    assert average(job.reports) <= 0.1


def test_advice_names_the_airtime_where_that_chose_the_compression(federate):
    def with_a_sum(arrays, *_):
        return step({"w": arrays["w"]}) | {"c": arrays["c"] + np.float32(BEST["w"])}

    model = {"w": START["w"] + 1, "c": START["w"]}
    for options, remedy in (
        ({"airtime": 0.1}, "Drop airtime, or set compression='none' and raise it"),
        ({"airtime": 0.2, "compression": "low-rank:4"}, "Drop compression"),
    ):
        job = federate(OverTheAir(FedAvg(), returns="model", **options), model, with_a_sum, 3, 4)
        (warning,) = (text for text in job.reports[0].warnings if "running sums" in text)
        assert remedy in warning


def test_a_legacy_app():
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return list(step(dict(zip(START, parameters, strict=True))).values()), 10, {}

    class Keeping(legacy.FedAvg):
        def evaluate(self, number, parameters):
            self.model = dict(zip(START, parameters_to_ndarrays(parameters), strict=True))

    start = ndarrays_to_parameters(list(START.values()))
    inner = Keeping(fraction_evaluate=0, initial_parameters=start)
    strategy = OverTheAir(inner, airtime=0.1)
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=20))
    client = ClientApp(lambda context: Client().to_client(), mods=[over_the_air_mod])
    run_local(ServerApp(server_fn=lambda context: parts), client, nodes=5)
    assert distance(inner.model) < 0.05
    assert 0.08 < average(strategy.reports) <= 0.1
