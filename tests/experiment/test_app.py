import json
import math
import subprocess
import sys
import uuid

import pytest
from flwr.app import MetricRecord
from flwr.server import History
from flwr.serverapp.strategy import FedAvg, Result

import oacfl
from oacfl.experiment.app import AppError
from oacfl.experiment.report import charts
from oacfl.flower.report import RoundReport


@pytest.mark.parametrize("name", ["My Model!", "torch", "2026", "模型"])
def test_a_new_app_runs_whatever_its_folder_is_called(oacfl_cli, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    assert oacfl_cli("new", name).code == 0
    overrides = "model-file='m.pt' local-epochs=1"
    result = oacfl_cli(
        "run", "--app", name, "--clients", 2, "--rounds", 1, "--run-config", overrides
    )
    assert result.code == 0, result.err
    assert (tmp_path / "m.pt").exists()


def test_the_package_of_a_new_app_ends_in_app_once(oacfl_cli, tmp_path):
    oacfl_cli("new", tmp_path / "my-app")
    assert (tmp_path / "my-app" / "my_app" / "task.py").is_file()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--run-config", "level=4"], "did you mean 'levels'"),
        (["--run-config", "aggregator=median"], "quoted text"),
        (["--local-steps", 1], "this app has no such setting"),
        (["--aggregator", "medain"], "did you mean 'median'"),
    ],
)
def test_bad_settings_for_an_app(oacfl_cli, refused, options, message):
    oacfl_cli("new", "refusing")
    assert message in refused("run", "--app", "refusing", *options)


def test_a_broken_app(oacfl_cli, refused, tmp_path):
    def write(module):
        components = f'serverapp = "{module}:app"\nclientapp = "{module}:app"'
        (tmp_path / "pyproject.toml").write_text(f"[tool.flwr.app.components]\n{components}")

    write("absent")
    assert "needs the module absent" in refused("run", "--app", ".")
    write("json")
    assert "does not name a ServerApp" in refused("run", "--app", ".")
    write("buggy")
    (tmp_path / "buggy.py").write_text("int('x')")
    with pytest.raises(AppError, match="the app raised ValueError"):  # so it keeps its traceback
        oacfl_cli("run", "--app", ".")


CLIENT = """
from pathlib import Path
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl import OverTheAir, over_the_air_mod

client = ClientApp(mods=[over_the_air_mod])

@client.train()
def train(message, context):
    step = float(Path(context.run_config["data"]).read_text())
    arrays = ArrayRecord({"w": Array(message.content["arrays"]["w"].numpy() + step)})
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
"""
SERVER = """
server = ServerApp()

@server.main()
def main(grid, context):
    def evaluate(number, arrays):
        return MetricRecord({"test_acc": 20.0 * number, "rmse": 1 / (1 + number)})

    strategy = FedAvg(fraction_evaluate=0)
    if context.run_config["air"]:
        strategy = OverTheAir(strategy, "median")
    strategy.start(grid, ArrayRecord({"w": Array(np.zeros(50))}), 2, evaluate_fn=evaluate)
    Path(context.run_config.get("model-file", "model.pt")).write_text(str(context.run_id))
    Path(context.run_config["log"]).write_text("the app's")
"""
LEGACY = """
import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg
from oacfl import OverTheAir, over_the_air_mod

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + 1], 1, {}

def components(context):
    strategy = FedAvg(
        fraction_evaluate=0,
        initial_parameters=ndarrays_to_parameters([np.zeros(50)]),
        evaluate_fn=lambda number, arrays, config: (3.0 - number, {"accuracy": number / 4}),
    )
    return ServerAppComponents(strategy=OverTheAir(strategy), config=ServerConfig(num_rounds=2))

client = ClientApp(client_fn=lambda context: Client().to_client(), mods=[over_the_air_mod])
server = ServerApp(server_fn=components)
"""


@pytest.fixture
def small_app(oacfl_cli, tmp_path, monkeypatch):
    """Writes an app that reads step.txt in the working directory, and gives what runs it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments: b"")
    (tmp_path / "step.txt").write_text("0.5")

    def write(code=CLIENT + SERVER, settings=""):
        module = f"app_{uuid.uuid4().hex}"
        (tmp_path / "app").mkdir()
        (tmp_path / "app" / f"{module}.py").write_text(code)
        (tmp_path / "app" / "pyproject.toml").write_text(
            f'[tool.flwr.app.components]\nserverapp = "{module}:server"\n'
            f'clientapp = "{module}:client"\n[tool.flwr.app.config]\n'
            f'air = true\ndata = "step.txt"\nlog = "log.txt"\n{settings}'
        )
        return lambda *options: oacfl_cli("run", "--app", "app", "--clients", 3, *options)

    return write


def history(folder, *keys):
    records = json.loads((folder / "summary.json").read_text())["history"]
    return [tuple(record[key] for key in keys) for record in records]


def test_an_app_gets_a_run_folder_that_compares_and_repeats(small_app, oacfl_cli, tmp_path):
    result, folder = small_app()(), tmp_path / "runs" / "001"
    assert result.code == 0, result.err
    assert "runs/001/report.html" in result.out
    assert history(folder, "clients", "accuracy", "metrics") == [
        (3, 0.2, {"rmse": 1 / 2}),
        (3, 0.4, {"rmse": 1 / 3}),
    ]
    assert (
        "The Flower app app trained 50 parameters on its own data for 2 rounds, with up to 3 "
        "clients per round, using the aggregator median over simulated air"
    ) in (folder / "report.html").read_text()
    assert oacfl_cli("run", folder / "config.toml").code == 0
    assert oacfl_cli("compare", folder, "runs/002").out.count("40.00%") == 2


def test_a_legacy_app_gets_one_too(small_app, tmp_path):
    assert small_app(LEGACY)().code == 0
    rounds = history(tmp_path / "runs" / "001", "clients", "accuracy", "loss")
    assert rounds == [(3, 0.25, 2), (3, 0.5, 1)]


@pytest.mark.parametrize("settings", ["", 'model-file = "model.pt"'])
def test_only_a_model_from_an_earlier_run_is_replaced(small_app, tmp_path, settings):
    run, model = small_app(settings=settings), tmp_path / "model.pt"
    for number in ("001", "002"):
        assert "stays as it was" not in run().err
        assert model.read_text() == (tmp_path / "runs" / number / "model.pt").read_text()
    model.write_text("mine")
    assert "stays as it was" in run().err
    assert model.read_text() == "mine"
    (saved,) = tmp_path.glob("runs/003/model.*")
    assert saved.read_text().isdigit()


def test_a_crash_keeps_the_users_model_and_the_rounds_so_far(small_app, tmp_path):
    (tmp_path / "model.pt").write_text("mine")
    with pytest.raises(AppError):
        small_app()("--run-config", "log='absent/log.txt'")
    assert (tmp_path / "model.pt").read_text() == "mine"
    assert "the app did not finish" in (tmp_path / "runs" / "001" / "report.html").read_text()


def test_with_out_the_app_works_in_that_folder_and_keeps_its_files(small_app, tmp_path):
    settings = f"data='{tmp_path / 'step.txt'}' log='summary.json'"
    assert small_app()("--out", "there", "--run-config", settings).code == 0
    assert (tmp_path / "there" / "summary.json").read_text() == "the app's"
    assert history(tmp_path / "there" / "oacfl-1", "clients") == [(3,), (3,)]
    assert (tmp_path / "there" / "model.pt").exists()
    assert not (tmp_path / "model.pt").exists()


@pytest.mark.parametrize("air", ["true", "false"])
def test_an_app_that_trained_nothing_fails(small_app, air):
    assert small_app()("--run-config", f"air={air} data='absent.txt'").code == 1


def test_an_app_without_the_wrapper_is_told(small_app, tmp_path):
    result = small_app()("--run-config", "air=false")
    assert result.code == 0
    for text in (result.err, (tmp_path / "runs" / "001" / "report.html").read_text()):
        assert "nothing went over the air" in text


def test_python_users_write_the_same_report_without_torch(tmp_path):
    program = """
import sys, oacfl
server, strategy = ServerApp(), OverTheAir(FedAvg(fraction_evaluate=0))

@server.main()
def main(grid, context):
    strategy.start(grid, ArrayRecord({"w": Array(np.zeros(50))}), 2)

oacfl.run_local(server, client, 3, {"data": "step.txt"})
print(oacfl.write_report(strategy, "out", {2: {"accuracy": np.float32(0.75)}}))
assert "torch" not in sys.modules
"""
    (tmp_path / "step.txt").write_text("0.5")
    command = [sys.executable, "-c", CLIENT + program]
    page = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
    assert "and reached 75.00% accuracy" in (tmp_path / page).read_text()
    assert history(tmp_path / "out", "accuracy") == [(None,), (0.75,)]


def test_write_report_replaces_only_its_own_files(tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "render", lambda *arguments: b"")
    strategy = oacfl.OverTheAir(FedAvg(), channel=oacfl.SimulatedChannel(snr_db=math.inf))
    with pytest.raises(ValueError, match="has run no round"):
        oacfl.write_report(strategy, tmp_path)
    strategy.reports.append(RoundReport(1, "mean", 2, {77: "late"}, 800, parameters=100))
    legacy, result = History(), Result()
    legacy.add_metrics_centralized(1, {"acc": 0.25})
    result.evaluate_metrics_clientapp[1] = MetricRecord({"eval_acc": 0.5, "train_acc": 1.0})
    for evaluated, accuracy in ((legacy, 0.25), (result, 0.5), (None, None)):
        oacfl.write_report(strategy, tmp_path, evaluated)
        assert history(tmp_path, "accuracy", "left_out") == [(accuracy, {"node 77": "late"})]
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(ValueError, match="did not write it"):
        oacfl.write_report(strategy, tmp_path)
