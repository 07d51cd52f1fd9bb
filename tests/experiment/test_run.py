import csv
import json
import math

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

PARAMETERS = 64 * 64 + 64 + 64 * 10 + 10


def test_the_default_run(oacfl_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs" / "001").mkdir(parents=True)
    result = oacfl_cli("run")
    folder = tmp_path / "runs" / "002"
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["rounds"]) == (4, 30)
    assert summary["accuracy"] >= 0.95
    assert 0 < summary["cer"] < 0.01
    assert summary["channel_uses"] == pytest.approx(30 * 8 * PARAMETERS, rel=0.03)
    assert all(word in result.out for word in ("round 30/30", "accuracy", "CER", "airtime"))
    with (folder / "rounds.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sum(int(row["channel_uses"]) for row in rows) == summary["channel_uses"]
    assert (folder / "accuracy.png").read_bytes().startswith(b"\x89PNG")

    # The saved model and scaling are enough to use the model without oacfl.
    digits, scaling = load_digits(), summary["scaling"]
    inputs = (digits.images[:, None] - np.array(scaling["offset"])) / scaling["scale"]
    w1, b1, w2, b2 = (tensor.numpy() for tensor in torch.load(folder / "model.pt").values())
    scores = np.maximum(inputs.reshape(-1, 64) @ w1.T + b1, 0) @ w2.T + b2
    assert np.mean(scores.argmax(axis=1) == digits.target) > 0.95


@pytest.mark.parametrize(
    ("options", "uses"),
    [
        (["--channel", "wired"], 0),
        (["--channel", "analog"], 0.5),
        (["--channel", "orthogonal"], 10 * 32 / math.log2(11)),
        (["--channel", "orthogonal-quantised"], 10 * 3 / math.log2(11)),
        (["--channel", "awgn", "--digits", 2, "--levels", 4, "--error-feedback"], 2),
        (["--channel", "rayleigh", "--partition", "dirichlet", "--alpha", 5], 8),
        (["--model", "cnn", "--strategy", "fedyogi", "--server-learning-rate", 0.03], 8),
        (["--aggregator", "majority", "--levels", 2, "--adc-limit", 30], 2),
    ],
)
def test_every_channel_trains_and_counts_its_airtime(train, options, uses):
    summary = train(*options, "--rounds", 6)
    assert summary["accuracy"] > 0.7
    last = summary["history"][-1]["channel_uses"] / summary["parameters"]
    assert last == pytest.approx(uses, rel=0.04)


@pytest.mark.parametrize("channel", ["wired", "measured"])
def test_the_median_withstands_attackers(train, channel):
    options = ("--attackers", 2, "--channel", channel, "--rounds", 5)
    robust = train(*options, "--aggregator", "median")["accuracy"]
    assert robust > 0.75
    assert train(*options)["accuracy"] < robust - 0.1


@pytest.mark.parametrize("attack", ["sign-flip", "noise", "label-flip"])
def test_each_attack_harms_when_everyone_attacks(train, attack):
    assert train("--attackers", 10, "--attack", attack)["accuracy"] < 0.3


def test_a_run_whose_clients_all_diverge_says_so(oacfl_cli, tmp_path):
    options = ("--rounds", 1, "--clients", 2, "--learning-rate", 1e6, "--out", tmp_path / "run")
    result = oacfl_cli("run", *options)
    (line,) = [row for row in result.out.splitlines() if "untrained" in row]
    assert result.code == 1
    assert "1 of 1 rounds" in line
    assert "NaN or infinity" in line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_holds_options_and_flags_override_it(train, tmp_path, encoding):
    text = "clients = 4\r\nlearning_rate = 0.2\r\nbatch-size = 8\r\nsnr = 5\r\nrounds = 9\r\n"
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    config = train(tmp_path / "job.toml", "--rounds", 1)["config"]
    keys = ("clients", "learning-rate", "batch-size", "snr", "rounds")
    assert [config[key] for key in keys] == [4, 0.2, 8, 5, 1]


def test_a_runs_config_repeats_it(train):
    first = train("--seed", 7, "--partition", "dirichlet")
    assert train(first["folder"] / "config.toml")["history"] == first["history"]
    assert train("--partition", "dirichlet")["history"] != first["history"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('agregator = "median"', "unknown key 'agregator'; did you mean 'aggregator'?"),
        ("rounds = 0", "rounds must be greater than or equal to 1; got 0"),
        ('rounds = "3"', "rounds must be a valid integer; got '3'"),
        ("rounds = ", "is not valid TOML"),
        ("[run]\nrounds = 3", "top level"),
        ("format_version = 9", "format_version 9"),
        ("batch_size = 1\nbatch-size = 2", "set twice"),
    ],
)
def test_a_bad_file_is_refused(refused, tmp_path, text, message):
    (tmp_path / "job.toml").write_text(text)
    assert message in refused("run", "job.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("absent.toml", "absent.toml: No such file"),
        ("--levels 7 --digits 2", "levels must be a multiple of digits"),
        ("--digits 4 --clients 100", "26,075,972,546 histograms"),
        ("--aggregator medain", "did you mean 'median'"),
        ("--channel measurd", "did you mean 'measured'"),
        ("--data digit", "did you mean 'digits'"),
        ("--model resnet", "did you mean 'resnet20'"),
        ("--snr nan", "snr must be a finite number"),
        ("--attackers 11", "at most the 10 clients"),
        ("--sample 11", "sample must be at most the 10 clients"),
        ("--clients 5000", "clients must be at most 1438"),
        ("--channel analog --aggregator median", "only the mean"),
        ("--channel wired --aggregator max", "Flower's own strategies"),
        ("--device cuda:99", "finds no device cuda:99"),
        ("--device tpu", "device must be"),
        ("--out ~no-such-user/run", "the path ~no-such-user/run cannot be followed"),
        ("--resume", "resume needs out"),
        ("--resume --out nowhere", "no run to resume"),
        ("--app .", "not a Flower app"),
    ],
)
def test_bad_options_are_refused(refused, options, message):
    assert message in refused("run", *options.split())


def test_an_existing_folder_is_left_alone(refused, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "summary.json").write_text("mine")
    assert "not empty" in refused("run", "--out", "mine")
    assert "not empty" in refused("new", "mine")
    assert [path.read_text() for path in (tmp_path / "mine").iterdir()] == ["mine"]
