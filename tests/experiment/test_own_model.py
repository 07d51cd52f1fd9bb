"""`--model file.py:build`, ResNet-20, regression and TensorBoard."""

import json
import sys
from textwrap import dedent

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from oacfl.experiment.config import RunConfig
from oacfl.experiment.models import build_model
from oacfl.experiment.report import charts

QUICK = ("--rounds", 2, "--local-steps", 3, "--clients", 3)
#: All that the built-in models lack, and a run must cope with.
AWKWARD = """
import random
import numpy as np
import torch
from torch import nn
from layers import WIDTH

class Net(nn.Module):
    def __init__(self, input_shape, classes):
        super().__init__()
        self.frozen = nn.Linear(64, 64).requires_grad_(False)
        self.unused = nn.Linear(3, 3)
        self.lazy = nn.LazyLinear(WIDTH)
        self.norm, self.drop = nn.BatchNorm1d(WIDTH), nn.Dropout(0.3)
        self.first, self.second = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.second.weight = self.first.weight
        self.last = nn.utils.parametrizations.weight_norm(nn.Linear(WIDTH, classes))
        self.scale = nn.Parameter(torch.tensor(1.0))
        self.register_buffer("mask", torch.ones(WIDTH, dtype=torch.bool))

    def forward(self, x):
        x = self.drop(self.norm(self.lazy(self.frozen(x.flatten(1)))).relu()) * self.mask
        x = x + self.second(self.first(x)) * (random.random() + np.random.rand()) / 10
        return self.last(x) * self.scale
"""
LINEAR = """
from torch import nn

def build(input_shape, classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(64, classes)){}
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments, **options: b"")


def write(folder, **modules):
    folder.mkdir(parents=True, exist_ok=True)
    for name, code in modules.items():
        (folder / f"{name}.py").write_text(dedent(code).lstrip("\n"))


def weights(run):
    return torch.load(run / "model.pt")


@pytest.mark.parametrize("options", [(), ("--airtime", 1, "--aggregator", "median")])
def test_any_module_trains_and_resumes_to_the_bit(train, oacfl_cli, tmp_path, monkeypatch, options):
    write(tmp_path / "lab", net=AWKWARD, layers="WIDTH = 32")
    options = ("--model", "lab/net.py:Net", "--clients", 3, *options)
    whole, part = train(*options), train(*options, "--rounds", 1)["folder"]
    first = weights(part)
    assert whole["accuracy"] > 0.6
    assert all(record["clients"] == 3 for record in whole["history"])
    assert "The model net.py:Net with" in (whole["folder"] / "report.html").read_text()
    for name in ("frozen.weight", "unused.bias", "mask"):
        assert torch.equal(weights(whole["folder"])[name], first[name])
    assert "layers" not in sys.modules
    if "--airtime" in options:  # a budget is spread over the rounds that were planned
        return
    monkeypatch.chdir(tmp_path / "lab")
    torch.manual_seed(77)
    assert oacfl_cli("run", "--resume", "--out", part, "--rounds", 3).code == 0
    assert all(torch.equal(a, weights(part)[n]) for n, a in weights(whole["folder"]).items())
    write(tmp_path / "lab", layers="WIDTH = 32  # edited")
    assert "have changed" in oacfl_cli("run", "--resume", "--out", part, "--rounds", 4).err


def test_a_copy_of_the_built_in_model_gives_its_result(train, tmp_path):
    layers = "nn.Flatten(), nn.Linear(64, width), nn.ReLU(), nn.Linear(width, classes)"
    code = f"from torch import nn\ndef build(shape, classes, width): return nn.Sequential({layers})"
    write(tmp_path, mine=code)
    assert train(*QUICK, "--model", "mine.py:build:64")["history"] == train(*QUICK)["history"]


@pytest.mark.parametrize("init", [{}, {"__init__": ""}])
@pytest.mark.parametrize("source", [".parts", "nets.parts"])
@pytest.mark.parametrize("name", ["nets.small:build", "nets/small.py:build"])
def test_a_model_in_a_package(train, tmp_path, name, source, init):
    write(tmp_path / "nets", small=f"from {source} import build", parts=LINEAR.format(""), **init)
    assert train(*QUICK, "--channel", "wired", "--model", name)["parameters"] == 650


def test_a_model_on_the_path_and_one_in_float64(train, tmp_path, monkeypatch):
    write(tmp_path / "site", own_models=LINEAR.format(".double()"))
    monkeypatch.syspath_prepend(tmp_path / "site")
    run = train(*QUICK, "--model", "own_models:build")
    assert weights(run["folder"])["1.bias"].dtype == torch.float64


def test_a_model_that_works_in_place_leaves_the_data_alone(train, tmp_path):
    steps = ("x += 1", "x = x + 1")
    codes = [CLASS.format(f"{step}; return self.layer(x.flatten(1))") for step in steps]
    write(tmp_path, a=codes[0], b=codes[1])
    first, second = (train(*QUICK, "--model", f"{name}.py:build") for name in "ab")
    assert first["history"] == second["history"]


def test_an_installed_model_is_not_searched_for_its_imports():
    (file,) = RunConfig(model="torch.nn.modules.linear:Linear").model_files()
    assert file.name == "linear.py"


def test_two_models_keep_their_own_neighbours_in_a_sweep(oacfl_cli, tmp_path):
    code = "from torch import nn\nfrom layers import N\ndef build(s, c):\n    print('made')\n"
    code += "    return nn.Sequential(nn.Flatten(), nn.Linear(64, N), nn.Linear(N, c))"
    write(tmp_path / "a", net=code, layers="N = 2")
    write(tmp_path / "b", net=code, layers="N = 3")
    options = (*QUICK, "--seeds", 1, "--jobs", 1, "--out", "s", "--json")

    def sizes(*more):
        rows = json.loads(oacfl_cli("sweep", *options, *more).out)
        summaries = [tmp_path / "s" / row["folders"] / "summary.json" for row in rows]
        return [json.loads(path.read_text())["parameters"] for path in summaries]

    assert sizes("--grid", "model=a/net.py:build,b/net.py:build") == [75 * 2 + 10, 75 * 3 + 10]
    write(tmp_path / "b", layers="N = 4")
    assert sizes("--resume") == [75 * 2 + 10, 75 * 4 + 10]


CLASS = """
import torch
from torch import nn

class build(nn.Module):
    def __init__(self, shape, classes):
        super().__init__()
        self.layer = nn.Linear(64, classes)

    def forward(self, x):
        {}
"""
SEQUENTIAL = """
from torch import nn
def build(shape, classes):
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(784, 20),
        nn.Linear(20, classes),
    )
"""


@pytest.mark.parametrize(
    ("code", "line", "words"),
    [
        ("x = 1\ndef build(:", 2, "SyntaxError"),
        ("x = 1\nimport absent_module", 2, "No module named 'absent_module'"),
        ("import sys\nsys.exit(3)", 2, "SystemExit"),
        ("x = 1\ndef build(): pass", 2, "Write def build(input_shape, classes)"),
        ("def build(s, c):\n    return nn.Linear(s, c)", 2, "NameError"),
        ("x = 1\ndef build(s, c): pass", 2, "returns NoneType"),
        ("from torch import nn\ndef build(s, c):\n  return nn.Linear(s, c)", 3, "(1, 8, 8)"),
        ("from torch import nn\ndef build(s, c): return nn.Flatten()", 2, "no parameter"),
        (SEQUENTIAL, 5, "in Linear(in_features=784"),
        (LINEAR.format("[:1].append(nn.Linear(64, 3))"), 3, "(64, 3), and not (64, 10)"),
        (LINEAR.format(".bfloat16()"), 3, "state_dict"),
        (CLASS.format("return self.layer(x)"), 10, "mine.py, line 7"),
        (CLASS.format("return self.layer(x.view(64, 64))"), 10, "while testing"),
        (CLASS.format("return self.layer(x.flatten(1)), x"), 4, "returns tuple"),
        (CLASS.format("return self.layer(x.flatten(1)).detach()"), 4, "require grad"),
    ],
)
def test_a_mistake_is_one_message_with_its_line(refused, tmp_path, code, line, words):
    write(tmp_path, mine=code)
    message = refused("run", "--model", "mine.py:build")
    assert message.startswith(f"oacfl: error: model: {tmp_path / 'mine.py'}, line {line}: ")
    assert words in message


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absent.py:build", "there is no file"),
        ("mine.py", "must be followed by a colon and a function; it defines build"),
        ("mine.py:biuld", "has no function 'biuld'"),
        ("absent.module:build", "No module named 'absent'"),
        ("broken.py:build", "part.py, line 1: ZeroDivisionError"),
    ],
)
def test_a_wrong_name(refused, tmp_path, name, words):
    write(tmp_path, mine=LINEAR.format(""), broken="import part", part="1 / 0")
    assert words in refused("run", "--model", name)


def test_a_mistake_in_a_later_round_ends_the_run_and_keeps_the_rounds(oacfl_cli, tmp_path):
    count = "self.calls = getattr(self, 'calls', 0) + 1; assert self.calls < 18, 'enough'"
    write(tmp_path, mine=CLASS.format(f"{count}; return self.layer(x.flatten(1))"))
    result = oacfl_cli("run", *QUICK, "--model", "mine.py:build", "--out", "r")
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert "line 10: AssertionError: enough (while client 1 trained in round 2)" in result.err
    assert len((tmp_path / "r" / "rounds.csv").read_text().splitlines()) == 1 + 1


def test_a_softmax_at_the_end_is_named(train, tmp_path):
    write(tmp_path, mine=LINEAR.format(".append(nn.Softmax(1))"))
    assert "drop the model's last softmax" in train(*QUICK, "--model", "mine.py:build")["notes"][0]


def test_resnet20_is_that_of_its_paper(train):
    model = build_model("resnet20", (3, 32, 32), 100, seed=0)
    convolutions = [layer for layer in model.modules() if isinstance(layer, torch.nn.Conv2d)]
    sizes = []
    for layer in convolutions:
        layer.register_forward_hook(lambda _, __, output: sizes.append(tuple(output.shape[1:3])))
    assert model(torch.zeros(2, 3, 32, 32)).shape == (2, 100)
    assert sizes == [(16, 32)] * 7 + [(32, 16)] * 6 + [(64, 8)] * 6  # the table in its section 4.2
    run = train("--model", "resnet20", "--clients", 2, "--local-steps", 15, "--rounds", 2)
    assert run["accuracy"] > 0.5


def test_a_regression_reaches_the_noise_and_reports_in_the_labels_units(train, oacfl_cli, tmp_path):
    rng = np.random.default_rng(3)
    x, slopes = rng.normal(size=(1500, 6)), rng.normal(size=6)
    y = 5000 + 100 * x @ slopes + rng.normal(0, 20, 1500)
    np.savez("d.npz", x_train=x[:1000], y_train=y[:1000], x_test=x[1000:], y_test=y[1000:])
    run = train("--data", "d.npz", "--task", "regression", "--rounds", 12, "--local-steps", 30)
    state, scaling = weights(run["folder"]), run["scaling"]
    w1, b1, w2, b2 = (array.double().numpy() for array in state.values())
    inputs = (x[1000:] - scaling["offset"]) / scaling["scale"]
    outputs = (np.maximum(inputs @ w1.T + b1, 0) @ w2.T + b2)[:, 0]
    errors = outputs * y[:1000].std() + y[:1000].mean() - y[1000:]
    expected = [np.sqrt(np.mean(errors**2)), abs(errors).mean(), 1 - errors.var() / y[1000:].var()]
    assert [run["metrics"][n] for n in ("rmse", "mae", "r2")] == pytest.approx(expected, rel=1e-3)
    assert run["accuracy"] is None
    assert run["metrics"]["rmse"] < 1.25 * 20
    assert f"{run['metrics']['rmse']:.4g}" in oacfl_cli("compare", run["folder"]).out
    assert (run["folder"] / "rounds.csv").read_text().splitlines()[0].endswith("rmse,mae,r2")


def test_the_commonest_class_stands_beside_the_accuracy(oacfl_cli, tmp_path):
    noise = np.random.default_rng(0).normal(size=(500, 3))
    np.savez("d.npz", x=noise, y=np.arange(500) < 50)
    result = oacfl_cli("run", *QUICK, "--data", "d.npz", "--out", "r")
    for text in (result.out, (tmp_path / "r" / "report.html").read_text()):
        assert "commonest class alone gives 90.00%" in text


def test_tensorboard_gets_each_round_once(train, oacfl_cli):
    folder = train(*QUICK)["folder"]
    for rounds in (2, 3, 4):  # the first adds it to a finished run
        oacfl_cli("run", "--resume", "--out", folder, "--rounds", rounds, "--tensorboard")
    history = json.loads((folder / "summary.json").read_text())["history"]
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    for tag in ("test/accuracy", "test/loss", "link/channel_uses"):
        logged = events.Scalars(tag)
        assert [event.step for event in logged] == [1, 2, 3, 4]
        assert [event.value for event in logged] == pytest.approx([r[tag[5:]] for r in history])
