"""The link, codec and attack options on apps that know nothing of them."""

import json
import math
import uuid

import numpy as np
import pytest

from oacfl.experiment.report import charts

#: Client p adds (1 + p) times a fixed step, and the server's test gives the model's mean step.
APP = """
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig, strategy as legacy
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl import *

STEP = np.outer(np.linspace(1, 2, 40), np.linspace(1, 2, 30)).astype(np.float32)
START = 100 * np.random.default_rng(0).normal(size=STEP.shape).astype(np.float32)

def trained(w, context):
    return w + STEP * (1 + context.node_config["partition-id"]) * ({noise})

def tested(w):
    return {{"steps": float(np.mean((w - START) / STEP))}}

def wrap(inner, settings):
    strategy = OverTheAir(inner, {arguments})
    {after}
    return strategy
"""
MESSAGE_API = """
client, server = ClientApp(mods=[over_the_air_mod]), ServerApp()

@client.train()
def train(message, context):
    w = trained(message.content["arrays"]["w"].numpy(), context)
    content = {"arrays": ArrayRecord({"w": Array(w)}), "m": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)

@server.main()
def main(grid, context):
    wrap(FedAvg(fraction_evaluate=0), context.run_config).start(
        grid, ArrayRecord({"w": Array(START)}), 2,
        evaluate_fn=lambda _, arrays: MetricRecord(tested(arrays["w"].numpy())),
    )
"""
LEGACY_API = """
class Client(NumPyClient):
    def fit(self, parameters, config):
        return [trained(parameters[0], self.own)], 1, {}

def client_fn(context):
    (client := Client()).own = context
    return client.to_client()

def server_fn(context):
    inner = legacy.FedAvg(
        fraction_evaluate=0, min_available_clients=4,
        initial_parameters=ndarrays_to_parameters([START]),
        evaluate_fn=lambda _, arrays, __: (0.0, tested(arrays[0])),
    )
    strategy = wrap(inner, context.run_config)
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=2))

client = ClientApp(client_fn=client_fn, mods=[over_the_air_mod])
server = ServerApp(server_fn=server_fn)
"""
both_apis = pytest.mark.parametrize("api", [MESSAGE_API, LEGACY_API], ids=["message", "legacy"])


@pytest.fixture
def run(oacfl_cli, tmp_path, monkeypatch):
    """Runs an app with four clients; the result also has its summary, and its `steps` per round."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments: b"")

    def run(*options, api=MESSAGE_API, arguments="", after="", settings="", noise="1"):
        (app := tmp_path / f"app_{uuid.uuid4().hex}").mkdir()
        (app / "own.py").write_text(APP.format(arguments=arguments, after=after, noise=noise) + api)
        (app / "pyproject.toml").write_text(
            '[tool.flwr.app.components]\nserverapp = "own:server"\nclientapp = "own:client"\n'
            f"[tool.flwr.app.config]\n{settings}"
        )
        result = oacfl_cli("run", "--app", app, "--clients", 4, "--out", app / "r", *options)
        if result.code == 0:
            result.summary = json.loads((app / "r" / "summary.json").read_text())
            result.config, result.steps = result.summary["config"], result.summary["metrics"]
            result.steps = result.steps["steps"] / 2
        return result

    return run


@both_apis
@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("--scheme simplex --levels 5", "scheme='simplex', constellation=Constellation(5)"),
        ("--compression low-rank:2", "compression='low-rank:2'"),
        ("--aggregator median --screen", "'median', screen=True"),
        ("--airtime 0.8", "airtime=0.8"),
        ("--snr -3 --antennas 2", "channel=SimulatedChannel(-3, 'measured', antennas=2)"),
        ("--channel rayleigh --snr 4", "channel=SimulatedChannel(4, fading='rayleigh')"),
        ("--seed 6", "channel=SimulatedChannel(10, 'measured', 6), seed=6"),
        (
            "--channel cell --radius 50 --scheduling nearest:3",
            "channel=SimulatedChannel(None, 'measured', model=Cell(50), scheduling='nearest:3')",
        ),
    ],
)
def test_an_option_does_what_the_same_argument_in_the_code_does(run, api, options, arguments):
    by_option, by_code = run(*options.split(), api=api), run(api=api, arguments=arguments)
    assert by_option.summary["history"] == by_code.summary["history"]
    assert by_option.summary["warnings"] == by_code.summary["warnings"]
    assert "no effect" not in by_option.err


@pytest.mark.parametrize(
    ("options", "before", "after"),
    [
        ("--snr 3", "channel=SimulatedChannel({}, seed=4, antennas=2)", ("20", "3")),
        ("--channel measured", "channel=SimulatedChannel(-2, {}, 4)", ("None", "'measured'")),
        ("--levels 4", "scheme='simplex', constellation=Constellation({})", ("8", "4")),
        ("--compression none", "compression={}, error_feedback=True", ("'low-rank:1'", "None")),
        (
            "--radius 30 --seed 2",
            "channel=SimulatedChannel(model=Cell({}), seed={}), seed={}",
            (("90, fading='none'", 1, 0), ("30, fading='none'", 3, 2)),
        ),
    ],
)
def test_what_no_option_names_stays_as_the_app_has_it(run, options, before, after):
    old, new = (before.format(*(v if isinstance(v, tuple) else [v])) for v in after)
    changed = run(*options.split(), arguments=old)
    assert changed.summary["history"] == run(arguments=new).summary["history"]


def test_the_baselines(run):
    arguments = "compression='low-rank:1', scheme='simplex'"
    wired, floats, levels, analog = (
        run("--channel", name, arguments=arguments)
        for name in ("wired", "orthogonal", "orthogonal-quantised", "analog")
    )
    assert (wired.steps, floats.steps) == pytest.approx((2.5, 2.5), abs=1e-4)
    assert (wired.summary["air"], wired.summary["channel_uses"]) == ("wired", 0)
    shannon = 2 * 4 * 1200 * 32 / math.log2(1 + 10)
    assert floats.summary["channel_uses"] == pytest.approx(shannon, rel=1e-3)
    assert "simulated uploads of floats" in floats.out
    assert (levels.summary["cer"], analog.config["scheme"]) == (0, "analog")


@both_apis
@pytest.mark.parametrize(
    ("attack", "forged"),
    [("scale", -10), ("sign-flip", -1), ("ipm", -2 * 3), ("alie", 3 + 1.5 * 1)],
)
def test_attackers_forge_their_update(run, api, attack, forged):
    """The honest clients take 2, 3 and 4 steps, and the attacker would take 1."""
    result = run("--attackers", 1, "--attack", attack, "--channel", "wired", api=api)
    assert result.steps == pytest.approx((forged + 2 + 3 + 4) / 4, abs=1e-3)


def test_over_the_air_the_median_withstands_them_and_the_mean_does_not(run):
    assert run("--attackers", 1).steps < 1
    result = run("--attackers", 1, "--aggregator", "median", "--levels", 32, "--with-wired")
    assert result.steps == pytest.approx(2.5, abs=0.5)
    assert "did not do clearly worse" in result.out


def test_a_seed_fixes_a_legacy_app_whose_clients_draw_from_the_global_generator(run):
    first, again, other = (
        run("--seed", seed, "--channel", "wired", api=LEGACY_API, noise="np.random.rand()").steps
        for seed in (1, 1, 2)
    )
    assert first == pytest.approx(again, abs=1e-5)
    assert abs(first - other) > 0.01


def test_a_setting_of_the_same_name_is_set_and_checked(run):
    uses = {"arguments": "channel=SimulatedChannel(settings['snr'])", "settings": "snr = 5.0"}
    assert (result := run("--snr", 1, **uses)).config["snr"] == 1
    assert not result.summary["warnings"]
    ignores = {"settings": "snr = 5.0"}
    assert "not as asked: the app ran with snr = 10" in run("--snr", 1, **ignores).out
    assert run("--snr", 1, "--run-config", "snr=5.0", **ignores).config["snr"] == 1


@pytest.mark.parametrize(
    ("options", "after"),
    [
        ("--aggregator mean", "strategy.aggregator = 'max'"),
        ("--channel awgn", "strategy.channel = SimulatedChannel(10, 'measured')"),
    ],
)
def test_an_app_that_assigns_its_own_afterwards_is_named(run, options, after):
    assert "which it assigns to its strategy" in run(*options.split(), after=after).out


def test_an_option_without_effect_on_this_app_is_named(run):
    assert "radius = 20 has no effect" in run("--radius", 20).err
    cell = "channel=SimulatedChannel(model=Cell())"
    assert "snr = 3 has no effect: in a cell" in run("--snr", 3, arguments=cell).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scheme simplx", "did you mean 'simplex'"),
        ("--compression zip", "unknown compression"),
        ("--channel measurd", "did you mean 'measured'"),
        ("--scheme analog --aggregator median", "only the"),
        ("--attackers 5", "at most the 4 clients"),
        ("--attackers 1 --attack label-flip", "only the app can do"),
    ],
)
def test_bad_options(run, options, message):
    result = run(*options.split())
    assert (result.code, message in result.err) == (2, True), result.err


def test_the_noise_attack_has_the_size_of_the_update(run):
    result = run("--attackers", 4, "--attack", "noise", "--channel", "wired")
    assert abs(result.steps) < 5 * 10 * np.sqrt(30) / 4 / np.sqrt(2 * 1200)  # five deviations
    assert result.steps != 0
