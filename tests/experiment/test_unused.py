"""Options without effect: each is named, and none that is named changes the result."""

from itertools import count

import pytest

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import load_dataset
from oacfl.experiment.data.options import is_table
from oacfl.experiment.job import run_job
from oacfl.experiment.report import charts
from oacfl.experiment.unused import unused_options
from oacfl.experiment.watcher import Watcher

QUICK = ("--rounds", 1, "--clients", 3, "--local-steps", 1)
OTHER_VALUES = {
    "levels": 4,
    "digits": 2,
    "snr": -3.0,
    "power_limit_db": 0.0,
    "antennas": 2,
    "adc_limit": 0.5,
    "decoder": "joint",
    "screen": True,
    "max_repeats": 0,
    "sounding_snr": 0.0,
    "group_size": 2,
    "error_feedback": True,
    "airtime": 2.0,
    "compression": "low-rank:2",
    "scheme": "sumcomp",
    "alpha": 0.1,
    "attack": "noise",
    "attack_strength": 3.0,
    "attack_power_db": 10.0,
    "attack_power_on": "votes",
}


@pytest.fixture
def run(oacfl_cli, tmp_path, monkeypatch):
    """Gives the notes on standard error, and the report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments, **options: b"")

    def call(*options, out="run"):
        result = oacfl_cli("run", *QUICK, *options, "--out", out)
        assert result.code == 0, result.err
        notes = [line for line in result.err.splitlines() if "has no effect" in line]
        return [n.removeprefix("oacfl: note: ") for n in notes], tmp_path / out / "report.html"

    return call


def test_a_testbed_without_the_channel_radio_is_no_radio_result(run):
    (note,), report = run("--testbed", "lab.toml")
    assert "no radio takes part, since the channel measured is simulated" in note
    assert f"<li>{note}</li>" in report.read_text()
    assert "over simulated air" in report.read_text()


def test_only_the_options_that_the_user_chose_are_named(run, tmp_path):
    notes, report = run("--channel", "wired", "--snr", 10, "--levels", 4)
    assert [note.split()[0] for note in notes] == ["levels", "snr"]
    assert "<td>snr</td><td>10.0</td><td>no effect" in report.read_text()
    assert run("--resume")[0] == notes[:1]
    assert run("run/config.toml", out="again")[0] == notes[:1]
    (tmp_path / "mine.toml").write_text("alpha = 0.5")
    assert run("mine.toml", out="mine")[0] == [
        "alpha = 0.5 has no effect: it belongs to the partition dirichlet"
    ]
    assert run("mine/config.toml", "--channel", "wired", out="defaults")[0] == []


def test_a_sweep_names_what_has_an_effect_in_no_case(oacfl_cli, run, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'seeds = 1\n[options]\nsnr = 3\nalpha = 1\n[cases.air]\n[cases.floats]\nchannel = "wired"\n'
        "levels = 4"
    )
    errors = oacfl_cli("sweep", "plan.toml", *QUICK, "--jobs", 1, "--out", "s").err
    notes = [line.removeprefix("oacfl: note: ") for line in errors.splitlines() if "effect" in line]
    assert [note.partition(" has")[0] for note in notes] == ["alpha", "floats: levels"]
    assert notes[0] in (tmp_path / "s" / "report.html").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"aggregator": "median", "attackers": 1, "attack_power_db": 15.0},
        {"channel": "wired", "attackers": 1},
        {"channel": "orthogonal", "attackers": 1},
        {"channel": "orthogonal-quantised", "attackers": 1, "aggregator": "median"},
        {"channel": "analog"},
        {"channel": "rayleigh", "scheme": "non-coherent"},
        {"channel": "awgn", "snr": 0.0, "attackers": 1, "attack": "label-flip"},
        {"channel": "rayleigh", "aggregator": "majority"},
        {"scheme": "obda", "aggregator": "majority"},
    ],
    ids=str,
)
def test_what_is_named_does_not_change_the_result(tmp_path, options):
    options = {"rounds": 2, "clients": 3, "local_steps": 1, **options}
    dataset, folders = load_dataset(RunConfig()), count()

    def result(changes):
        config = RunConfig(**options | changes, out=str(tmp_path / str(next(folders))))
        history = run_job(config, Watcher(), dataset, report=False).history
        return [record.loss for record in history], sum(record.channel_uses for record in history)

    losses, uses = result({})
    for name, value in OTHER_VALUES.items():
        if name in unused_options(RunConfig(**options | {name: value})):
            try:
                assert result({name: value}) == (losses, pytest.approx(uses, rel=1e-3)), name
            except ValueError:
                continue  # a refusal is as good as a note


@pytest.mark.parametrize(
    ("data", "options", "used"),
    [
        ("digits", {}, ""),
        ("idx", {}, ""),
        ("images", {}, "image_size"),
        ("cifar", {}, "label_column"),
        ("cifar-100-python.tar.gz", {}, "label_column"),
        ("own.NPZ", {}, "label_column client_column"),
        ("own.csv", {}, "label_column client_column label_bins table_rules skip_columns"),
        ("own.csv", {"task": "regression"}, "label_column client_column table_rules skip_columns"),
        ("own.csv", {"legacy_table": True}, "label_column client_column"),
    ],
)
def test_the_options_that_each_kind_of_data_uses(tmp_path, data, options, used):
    for name in ("idx/t10k-images-idx3-ubyte", "images/a/1.png", "cifar/data_batch_1"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    config = RunConfig(data=data if data == "digits" else str(tmp_path / data), **options)
    names = "task image_size label_column client_column label_bins table_rules skip_columns"
    assert set(names.split()) - unused_options(config).keys() == {"task", *used.split()}
    assert is_table(config.data) == (data == "own.csv")
