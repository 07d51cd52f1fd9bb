import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from oacfl.experiment.app import AppError

EXAMPLES = Path(__file__).parents[2] / "examples"
APPS = sorted(path.parent for path in EXAMPLES.glob("*/pyproject.toml"))


@pytest.fixture
def run_example(oacfl_cli, tmp_path):
    def run(name, *options):
        result = oacfl_cli("run", "--app", EXAMPLES / name, "--out", tmp_path / name, *options)
        assert result.code == 0, result.err
        return result.out

    return run


def figure(label, text):
    return float(re.search(rf"{label} ([\d.]+)", text)[1])


def test_quickstart(run_example, tmp_path):
    assert figure("accuracy", run_example("quickstart", "--aggregator", "median")) > 90
    assert torch.load(tmp_path / "quickstart" / "model.pt")["0.weight"].shape == (64, 64)


def test_attack_switch(run_example):
    rounds = re.findall(r"round \d+: (\w+) of 10, ([\d.]+)", run_example("attack-switch"))
    names, losses = zip(*rounds, strict=True)
    assert names[:4] == ("mean",) * 4
    assert names[-1] == "median"
    assert float(losses[-1]) < float(losses[2]) / 20


def test_batchnorm_fedadam(run_example):
    out = run_example("batchnorm-fedadam")
    assert figure("accuracy", out) > 90
    assert figure("smallest variance", out) > 0
    assert re.search(r"batches tracked \d+\n", out)


def test_local_dp(run_example):
    np.random.seed(0)  # noqa: NPY002  Flower's mod draws from the global generator
    private = figure("relative error", run_example("local-dp"))
    assert 0.08 < private < 0.5  # without the privacy noise it is about 0.03


def test_custom_function(run_example):
    out = run_example("custom-function")
    assert figure("RMS error", out) < 0.1
    assert figure("round 1: agreement", out) > figure("round 6: agreement", out)


def test_label_votes(run_example):
    out = run_example("label-votes", "--run-config", "client-steps=60 student-steps=100 seed=7")
    assert figure("the vote", out) > figure("a client alone", out) + 3
    assert figure("the student", out) > 70
    assert figure("channel uses", out) <= 5000


def test_label_votes_names_its_missing_data(run_example, tmp_path):
    with pytest.raises(AppError, match="apt install dataset-fashion-mnist"):
        run_example("label-votes", "--run-config", f'data-folder="{tmp_path / "absent"}"')


def test_legacy(run_example):
    out = run_example("legacy")
    assert figure("round 15: loss", out) < figure("round 0: loss", out) / 100


def test_sensor_analytics(capsys):
    script = runpy.run_path(str(EXAMPLES / "sensor_analytics.py"))
    np.testing.assert_array_equal(script["heard"]["sum"], script["full_floors"].sum(axis=0))
    assert "192 channel uses" in capsys.readouterr().out


def test_flower_can_bundle_every_app(tmp_path):
    flwr = Path(sys.executable).parent / "flwr"
    for app in APPS:
        subprocess.run([flwr, "build", "--app", app], cwd=tmp_path, check=True)
    assert len(list(tmp_path.glob("*.fab"))) == len(APPS) == 7


def test_quickstart_is_what_oacfl_new_writes(oacfl_cli, tmp_path):
    def contents(folder):
        files = (p for p in folder.rglob("*") if p.suffix in (".py", ".toml", ".md"))
        return {path.relative_to(folder): path.read_text() for path in files}

    assert oacfl_cli("new", tmp_path / "quickstart").code == 0
    assert contents(tmp_path / "quickstart") == contents(EXAMPLES / "quickstart")
