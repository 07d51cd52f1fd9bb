"""`oacfl run --app --with-wired`. Each app is `APP`, with some of its names defined anew."""

import json
import math
import re
import uuid
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from oacfl import Constellation, OverTheAir, SimulatedChannel
from oacfl.experiment.app import rerun
from oacfl.experiment.report import charts
from oacfl.experiment.wired_check import FINE, UNKNOWN, WORSE, Recording, compare
from oacfl.flower.report import RoundReport

APP = """
import random
from pathlib import Path
import numpy as np, torch
from numpy.random import default_rng as rng
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl import OverTheAir, over_the_air_mod
from oacfl.flower.observers import is_wired

client, server, state = ClientApp(mods=[over_the_air_mod]), ServerApp(), {}
Strategy, options, evaluate = FedAvg, {}, None
start, rounds, fraction = [np.zeros(200)], 2, 1.0
targets = rng(0).normal(size=(3, 200))

def step(p, w):
    return [w + 0.5 * (targets[p] - w)]

def wrap():
    plain = Strategy(fraction_train=fraction, fraction_evaluate=0, min_train_nodes=1)
    return OverTheAir(plain, **options)

def train_on(grid, arrays):
    measure = evaluate and (lambda _, a: MetricRecord(evaluate(*a.to_numpy_ndarrays())))
    result = wrap().start(grid, ArrayRecord(arrays), rounds, evaluate_fn=measure)
    return result.arrays.to_numpy_ndarrays()

def main(grid, settings):
    train_on(grid, start)

@client.train()
def _(message, context):
    p = context.node_config["partition-id"]
    arrays = ArrayRecord(step(p, *message.content["arrays"].to_numpy_ndarrays()))
    metrics = MetricRecord({"num-examples": 1, "score": p})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

server.main()(lambda grid, context: main(grid, context.run_config))
"""
SCAFFOLD = """
curvature, optimum = rng(0).uniform(0.2, 2, (3, 48, 32)), rng(1).normal(size=(3, 48, 32))
best = (curvature * optimum).sum(0) / curvature.sum(0)
start, rounds = [np.zeros((48, 32))] * 2, 10
evaluate = lambda x, control: {"error": float(np.std(x - best))}

def step(p, x, control):
    own, y = state.get(p, 0), x
    for _ in range(10):
        y = y - 0.05 * (curvature[p] * (y - optimum[p]) - own + control)
    change = (x - y) / 0.5 - control
    state[p] = own + change
    return [y, control + change]
"""
ADAM = """
x, truth = rng(0).normal(size=(3, 100, 32)) * np.logspace(-2, 0, 32), rng(1).normal(size=(32, 8))
start, rounds = [np.zeros((32, 8))] * 3, 8
evaluate = lambda w, m, v: {"<b>loss": float(np.mean((x @ (w - truth)) ** 2))}

def step(p, w, m, v):
    for _ in range(5):
        g = x[p].T @ (x[p] @ (w - truth)) / 100
        m, v = 0.9 * m + 0.1 * g, 0.99 * v + 0.01 * g * g
        w = w - 0.02 * m / (np.sqrt(v) + 1e-8)
    return [w, m, v]
"""
STATISTICS = """
start, rounds = [np.zeros(64)], 1
step = lambda p, _: [np.tile([50, 60000, 45000, 1.7], 16) * rng(p).uniform(0.9, 1.1, 64)]
"""
BEST_REPLY = """
class Strategy(FedAvg):
    def aggregate_train(self, server_round, replies):
        best = max(replies, key=lambda reply: reply.content["metrics"]["score"])
        return best.content["arrays"], None
"""
OWN_LOOP = """
class Strategy(FedAvg):
    def start(self, grid, arrays):
        for number in (1, 2):
            asked = self.configure_train(number, arrays, ConfigRecord(), grid)
            arrays, _ = self.aggregate_train(number, grid.send_and_receive(asked))

main = lambda grid, settings: wrap().start(grid, ArrayRecord(start))
"""
LEGACY = """
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig, strategy

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + 1], 1, {}

plain = strategy.FedAvg(
    fraction_evaluate=0,
    initial_parameters=ndarrays_to_parameters(start),
    evaluate_fn=lambda number, arrays, config: (float(3 - arrays[0].mean()), {}),
)
parts = ServerAppComponents(strategy=OverTheAir(plain), config=ServerConfig(num_rounds=2))
client = ClientApp(client_fn=lambda context: Client().to_client(), mods=[over_the_air_mod])
server = ServerApp(server_fn=lambda context: parts)
"""


@pytest.fixture
def check(oacfl_cli, tmp_path, monkeypatch):
    """Runs `APP` with more code after it. The result has the `verdict` as it was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments: b"")

    def run(code, *options, settings=""):
        (folder := Path(f"app_{uuid.uuid4().hex}")).mkdir()
        (folder / f"{folder}.py").write_text(APP + code)
        (folder / "pyproject.toml").write_text(
            f'[tool.flwr.app.components]\nserverapp = "{folder}:server"\n'
            f'clientapp = "{folder}:client"\n[tool.flwr.app.config]\n{settings}'
        )
        result = oacfl_cli("run", "--app", folder, "--clients", 3, "--with-wired", *options)
        result.verdict = result.out.partition("\nwired     ")[2]
        return result

    return run


def read(path):
    return Path("runs/001", path).read_text()


def test_scaffold_fails_under_compression_and_the_remedy_works(check):
    verdict = check(SCAFFOLD + "options = {'compression': 'low-rank:4'}").verdict
    assert verdict.startswith(WORSE)
    assert "Drop compression='low-rank:4'" in verdict
    assert check(SCAFFOLD).verdict.startswith(FINE)


@pytest.mark.parametrize("code", [ADAM, STATISTICS], ids=["adam", "statistics"])
def test_the_advice_on_exact_works_as_it_is_printed(check, code):
    verdict = check(code).verdict
    assert verdict.startswith(WORSE)
    assert "compression" not in verdict
    assert "returns" not in verdict
    assert "levels" not in verdict
    assert WORSE.capitalize() in read("report.html")
    assert "<b>" not in read("report.html")
    remedy = re.search(r"exact=\[.*\]", verdict)[0]
    assert check(f"{code}options = dict({remedy})").verdict.startswith(FINE)


def test_choosing_a_reply_cannot_work_even_with_exact_arrays(check):
    verdict = check(BEST_REPLY + "options = {'exact': ['*']}").verdict
    assert verdict.startswith(WORSE)
    assert "chooses among the replies" in verdict
    assert "give OverTheAir" not in verdict


def test_the_wired_results_of_a_legacy_app_are_a_run_that_compares(check, oacfl_cli):
    assert check(LEGACY).verdict.startswith(FINE)
    wired = json.loads(read("wired/summary.json"))
    assert [record["loss"] for record in wired["history"]] == [2, 1]
    assert (wired["air"], wired["channel_uses"]) == ("wired", 0)
    assert oacfl_cli("compare", "runs/001", "runs/001/wired").code == 0


def test_a_loop_of_its_own(check):
    assert check(OWN_LOOP).verdict.startswith(FINE)


def test_each_of_several_models_is_judged(check):
    code = """
step = lambda p, w: [w + (np.tile([1, 1e4], 32) if len(w) == 64 else 1) * (p + 1)]
main = lambda grid, settings: [train_on(grid, [np.zeros(size)]) for size in (200, 64)]
"""
    assert check(code).verdict.startswith(f"{WORSE}: for model 2 of 2")


def test_both_runs_start_alike(check):
    Path("helper_of_the_app.py").write_text("calls = []")
    code = """
import sys; sys.path.append(".")
from helper_of_the_app import calls
sys.path.pop()
rounds, fraction, drawn = 4, 0.34, [random.random(), np.random.rand(), torch.rand(1).item()]
step = lambda p, w: calls.append(p) or [w + 1]

def main(grid, settings):
    train_on(grid, start)
    Path("seen.txt").write_text(repr([drawn, calls]))
"""
    assert check(code).verdict.startswith(FINE)
    assert read("wired/seen.txt") == Path("seen.txt").read_text()


def test_different_first_models_cannot_be_compared(check):
    verdict = check("start = [rng().normal(size=200)]").verdict
    assert verdict.startswith(f"{UNKNOWN}: the two runs did not start from the same model")


@pytest.mark.parametrize("failure", ["1 / 0", "raise SystemExit(3)"])
def test_the_results_of_the_air_survive_the_wired_run(check, failure):
    result = check(f"if is_wired(): {failure}")
    assert result.code == 0
    assert result.verdict.startswith(f"{UNKNOWN}: the wired run failed")
    assert json.loads(read("summary.json"))["rounds"] == 2


def test_losing_all_clients_is_worse(check):
    result = check("step = lambda p, w: [w + (1 if is_wired() else np.nan)]")
    assert result.code == 1
    assert result.verdict.startswith(f"{WORSE}: in its last rounds every client was left out")


def test_an_app_that_crashes_only_over_the_air_gets_its_verdict(check):
    with pytest.raises(ZeroDivisionError):
        check("main = lambda grid, settings: train_on(grid, start) and 1 / is_wired()")
    assert "over the air it raised ZeroDivisionError" in read("report.html")


@pytest.mark.parametrize("out", [(), ("--out", "runs/001")])
def test_the_second_run_overwrites_nothing(check, tmp_path, out):
    for name in ("saved", "runs"):
        Path(name).mkdir()
    Path("saved/best.txt").write_text("mine")
    code = """
def main(grid, settings):
    train_on(grid, start)
    for path in ("summary.json", settings["log"], Path(__file__).with_name("beside.txt")):
        Path(path).write_text(str(is_wired()))
    torch.save(is_wired(), "model.pt")
    if is_wired() and Path("saved/best.txt").exists():
        Path("saved/best.txt").write_text("the wired run's")
"""
    check(code, *out, settings=f"log = '{tmp_path / 'log.txt'}'")
    work = Path(*out[1:])
    for path in (work / "summary.json", Path("log.txt"), *Path().glob("app_*/beside.txt")):
        assert path.read_text() == "False"
    assert Path("saved/best.txt").read_text() == "mine"
    (wired,) = Path("runs").rglob("wired")
    assert (wired / "summary.json").read_text() == "True"
    assert (wired / "oacfl-1" / "summary.json").exists()
    assert (wired / "model.pt").read_bytes() != (work / "model.pt").read_bytes()


def test_what_is_too_large_to_copy_is_read_through_a_link(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    for name in ("data", "model"):
        with (work / name).open("wb") as file:
            file.truncate(300_000_000)
    copy = rerun.Workspace(tmp_path / "copy", work, work, {})
    (work / "model").write_text("the first run's")
    copy.unlink_written()
    (copy.work / "model").write_text("the second run's")
    assert (copy.work / "data").samefile(work / "data")
    assert (work / "model").read_text() == "the first run's"


def test_the_number_of_copies_is_bounded_too(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setattr(rerun, "_MOST_BYTES", 500_000)
    for number in range(30):
        (work / f"{number:02}").touch()
    copy = rerun.Workspace(tmp_path / "copy", work, work, {})
    assert [(copy.work / name).is_symlink() for name in ("00", "29")] == [False, True]


START, STEP, NOISE = np.random.default_rng(0).normal(size=(3, 400))


def recording(models, metrics=None, report=None, start=START, **options):
    """A run with these results for its array w, and these values of each metric."""
    run, strategy = Recording(), OverTheAir(FedAvg(), **options)
    for number, model in enumerate(models, 1):
        told = RoundReport(number, **{"aggregator": "mean", "nodes": 3} | (report or {}))
        run.note_round(strategy, told)
        run.note_arrays(strategy, told, {"w": start}, {"w": model})
    for name, values in (metrics or {}).items():
        strategy.evaluations = {number: {name: value} for number, value in enumerate(values)}
    return run


@pytest.mark.parametrize(
    ("name", "wired", "air", "outcome"),
    [
        ("loss", [1, 1e-9], 0.01, FINE),  # a noise floor
        ("loss", [1, 1e-9], 0.04, WORSE),
        ("valLoss", [2.3, 0.1], 0.15, FINE),
        ("valLoss", [2.3, 1.0], 1.15, FINE),
        ("valLoss", [2.3, 1.0], 1.4, WORSE),
        ("loss", [1, 0.5], math.nan, WORSE),
        ("loss", [1, math.nan], 0.5, UNKNOWN),
        ("test_acc", [10, 97], 92, WORSE),
        ("macro-F1", [0.1, 0.6], 0.9, FINE),
        ("accuracy", [0.1, 0.5, 0.8, 0.6, 0.8], 0.6, FINE),  # wired fluctuates as much
    ],
)
def test_a_metric_decides_however_far_the_arrays_drift(name, wired, air, outcome):
    ours, theirs = (
        recording([START + NOISE], {name: [air]}),
        recording([START + STEP], {name: wired}),
    )
    assert compare(ours, theirs, ()).outcome == outcome


@pytest.mark.parametrize(
    ("errors", "outcome"),
    [([0.2], FINE), ([0.45], UNKNOWN), ([0.1, 0.9], WORSE), ([0.1, math.nan], WORSE)],
)
def test_without_a_loss_or_an_accuracy_the_arrays_decide(errors, outcome):
    air = recording([START + STEP + error * NOISE for error in errors], {"time": [9]})
    verdict = compare(air, recording([START + STEP] * len(errors), {"time": [1]}), ())
    assert verdict.outcome == outcome
    if math.isfinite(errors[-1]):
        distance = errors[-1] * np.linalg.norm(NOISE) / np.linalg.norm(STEP)
        assert float(verdict.arrays[0][2]) == pytest.approx(distance, rel=0.05)


def test_noise_in_an_array_that_hardly_moves_or_in_few_small_entries_is_no_alarm():
    still = (recording([START + 1e-8 * change]) for change in (NOISE, STEP))
    from_zero = (recording([STEP + share * NOISE], start=0 * START) for share in (0.25, 0))
    assert compare(*still, ()).outcome == compare(*from_zero, ()).outcome == FINE


def test_one_short_array_does_not_decide():
    air, wired = recording([START + STEP]), recording([START + STEP])
    air.tracks[0].last["bias"], wired.tracks[0].last["bias"] = NOISE[:10], STEP[:10]
    assert compare(air, wired, ()).outcome == UNKNOWN


def test_a_new_wrapper_for_each_round_is_one_model_and_a_long_run_is_thinned():
    run = Recording()
    for number in range(1, 131):
        strategy, report = OverTheAir(FedAvg()), RoundReport(1, "mean", 3)
        run.note_round(strategy, report)
        run.note_arrays(
            strategy, report, {"w": np.full(10**5, number - 1)}, {"w": np.full(10**5, number)}
        )
    (track,) = run.tracks
    assert list(track.results) == [*range(1, 32), *range(32, 64, 2), *range(64, 129, 4), 130]
    assert track.last["w"].size < 1024


@pytest.mark.parametrize(
    ("report", "options", "settings", "said", "unsaid"),
    [
        ({"errors": 1}, {}, (), "Constellation(levels=32, digits=1)", "SNR"),
        ({"errors": 1}, {}, ("levels",), "--levels 32", "returns"),
        ({"errors": 10}, {}, (), "snr_db=20", "levels"),
        ({"errors": 10}, {}, ("snr",), "--snr 20", "levels"),
        ({"errors": 10}, {"channel": SimulatedChannel(snr_db=math.inf)}, (), "exact", "SNR"),
        ({}, {"constellation": Constellation(levels=256)}, (), "exact", "levels"),
        ({"aggregator": "majority"}, {}, (), "returns='model'", "levels"),
        ({"aggregator": "sum"}, {"returns": "model"}, (), "levels", "returns"),
        ({}, {"exact": ["b"]}, (), "exact=['b', 'w']", "chooses"),
        ({}, {"compression": "low-rank:8"}, (), "exact", "compression"),  # nothing was sketched
    ],
)
def test_a_remedy_applies_to_the_run(report, options, settings, said, unsaid):
    air = recording([START + STEP + NOISE / 2], report={"results": 100} | report, **options)
    advice = " ".join(compare(air, recording([START + STEP]), settings).advice)
    assert said in advice
    assert unsaid not in advice
