"""The cell, and a user's model and policy, through every command."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
TEXTBOOK = ["--channel", "cell", "--path-loss-exponent", 3, "--reference-loss-db", 0]
TEXTBOOK += ["--max-power-dbm", -10, "--noise-dbm", -80]
OWN = """
import numpy as np

class Blocked:
    def __init__(self, node=1):
        self.node = node

    def gains(self, nodes, bursts, rng):
        phases = np.exp(2j * np.pi * rng.random((bursts, len(nodes), 1)))
        return phases * (nodes != self.node)[:, None]

class Half:
    def powers(self, state):
        return 0.5, 0.5
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)
    return ["--channel", "own.py:Blocked:2", "--power-control", "own.py:Half"]


def test_a_run_reports_what_the_closed_forms_give(train):
    options = ["--clients", 3, "--distances", "100,50,25", "--bandwidth-hz", 1e6, "--rounds", 12]
    summary = train(*TEXTBOOK, *options, "--power-control", "truncated:0.1")
    assert summary["receive_snr_db"] == pytest.approx(7.51, abs=0.2)
    np.testing.assert_allclose(summary["participation"], 0.9, atol=0.06)
    assert summary["seconds_on_air"] == pytest.approx(summary["channel_uses"] / 1e6)
    watts = np.array(summary["joules"]) / summary["seconds_on_air"]
    np.testing.assert_allclose(watts, [1e-4, 1e-4 / 8, 1e-4 / 64], rtol=0.25)
    np.testing.assert_allclose(np.hypot(*np.transpose(summary["positions"])), [100, 50, 25])
    assert summary["accuracy"] > 0.85
    assert not summary["warnings"]
    assert not any(record["warnings"] for record in summary["history"])
    page = (summary["folder"] / "report.html").read_text()
    assert all(text in page for text in ("The cell", "energy (J)", "own capacity", "with a cell"))
    with (summary["folder"] / "rounds.csv").open() as file:
        joules = [float(row["joules"]) for row in csv.DictReader(file)]
    assert sum(joules) == pytest.approx(sum(summary["joules"]))


@pytest.mark.parametrize("more", [[], ["--uploads", "float32"]])
def test_a_resumed_run_keeps_its_cell_and_its_totals(train, oacfl_cli, more):
    options = ["--channel", "cell", "--shadowing-db", 3, "--doppler-hz", 0.1, "--clients", 12]
    options += ["--sample", 6, "--scheduling", "strongest:4", *more]
    whole, begun = train(*options, "--rounds", 4), train(*options, "--rounds", 2)
    assert oacfl_cli("run", "--resume", "--out", begun["folder"], "--rounds", 4).code == 0
    resumed = json.loads((begun["folder"] / "summary.json").read_text())
    assert resumed | {"folder": whole["folder"]} == whole
    assert [record["clients"] for record in whole["history"]] == [4] * 4


def test_a_loud_client_pays_for_its_power_and_does_not_count_as_heard(train):
    attack = ["--aggregator", "median", "--attackers", 1, "--attack-power-db", 20]
    summary = train("--channel", "cell", "--distances", 90, *attack, "--rounds", 1)
    assert list(summary["history"][0]["left_out"]) == ["0"]
    assert summary["participation"][0] == 0 < min(summary["participation"][1:])
    assert summary["joules"][0] > 3 * max(summary["joules"][1:])
    assert not summary["warnings"]


def test_even_a_short_run_names_the_clients_that_it_hardly_hears(oacfl_cli, tmp_path):
    cell = ["--channel", "cell", "--clients", 3, "--distances", "20,90,30"]
    result = oacfl_cli("run", *cell, "--scheduling", "nearest:2", "--rounds", 1, "--out", tmp_path)
    assert re.search("hardly ever heard.* client 1, .*widen the scheduling", result.out)
    assert json.loads((tmp_path / "summary.json").read_text())["joules"][1] == 0


@pytest.mark.parametrize(("kind", "bits"), [("float32", 32), ("quantised", 3)])
def test_uploads_meet_the_same_cell(train, kind, bits):
    cell = [*TEXTBOOK, "--clients", 3, "--distances", "100,50,400", "--fading", "none"]
    summary = train(*cell, "--uploads", kind, "--scheduling", "within:100")
    each = bits * summary["parameters"] / np.log2(1 + 1e7 / np.array([100, 50]) ** 3)
    assert summary["history"][-1]["channel_uses"] == pytest.approx(each.sum(), rel=0.03)
    assert summary["participation"] == [1, 1, 0]
    assert summary["joules"][0] / summary["joules"][1] == pytest.approx(each[0] / each[1])


@pytest.mark.parametrize(
    "scheme", ["generic", "non-coherent", "obda --aggregator majority", "sumcomp", "analog"]
)
def test_a_users_model_and_policy_train_with_every_scheme(train, own, scheme):
    summary = train(*own, "--clients", 4, "--snr", 23, "--scheme", *scheme.split())
    assert summary["participation"] == [1, 1, 0, 1]
    assert summary["receive_snr_db"] == pytest.approx(20, abs=0.02)
    assert summary["accuracy"] > 0.4


@pytest.mark.parametrize(
    ("scheme", "function", "error"),
    [
        ("generic", "sum", 0),
        ("sumcomp", "sum", 0),
        ("analog", "sum", 0.2),
        ("non-coherent", "max", 0),
        ("obda", "majority", 0),
    ],
)
def test_and_compute(oacfl_cli, own, scheme, function, error):
    Path("readings.csv").write_text("a,b,c\n1,1,-1\n-1,-1,1\n1,-1,1\n")
    flags = ["--scheme", scheme, "--function", function, "--alphabet=-1,1", "--snr", 60, "--json"]
    result = oacfl_cli("compute", "readings.csv", *own, *flags)
    expected = {"sum": [2, -2, 0], "max": [1, -1, 1], "majority": [1, -1, 0]}[function]
    document = json.loads(result.out)
    np.testing.assert_allclose(
        document["functions"][function]["over_the_air"], expected, atol=error
    )
    assert document["participation"] == [1, 1, 0]
    assert "values of client 2" in result.err


def test_and_give_error_rates(oacfl_cli, own):
    # Nine nodes that are heard at half their power are nine plain ones at 3 dB less.
    ours = oacfl_cli("cer", *own, "--snr", 3.0103, "--trials", 20_000, "--json")
    plain = oacfl_cli("cer", "--nodes", 9, "--snr", 0, "--trials", 20_000, "--json")
    assert json.loads(ours.out)[0]["cer"] == pytest.approx(json.loads(plain.out)[0]["cer"], rel=0.2)
    (point,) = json.loads(oacfl_cli("cer", *TEXTBOOK, "--distances", "100,9", "--json").out)
    assert point["snr_db"] == pytest.approx(7.51, abs=0.2)


def test_and_are_swept_beside_a_cell(oacfl_cli, own):
    Path("sweep.toml").write_text(
        "seeds = 1\n[options]\nrounds = 1\nclients = 3\nlocal-steps = 2\n"
        '[grid]\npower-control = ["none", "own.py:Half"]\n'
        '[cases.own]\nchannel = "own.py:Blocked"\n'
        '[cases.cell]\nchannel = "cell"\ndistances = [10, 20, 30]\npower-control = "optimal"\n'
    )
    result = oacfl_cli("sweep", "sweep.toml", "--jobs", 1, "--out", "out", "--json")
    none, half, cell = json.loads(result.out)
    assert none["receive_snr_db"] - half["receive_snr_db"] == pytest.approx(3.01, abs=0.01)
    assert (none["joules"], cell["joules"] > 0) == (None, True)
    assert Path("out/energy.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_is_not_resumed_with_a_changed_model(train, oacfl_cli, own):
    folder = train(*own, "--rounds", 1)["folder"]
    Path("own.py").write_text(OWN.replace("0.5", "0.4"))
    result = oacfl_cli("run", "--resume", "--out", folder, "--rounds", 2)
    assert "input files have changed" in result.err


def test_the_manuals_model_and_policy_from_the_command_line(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/how-to/cell.md").read_text()
    for name, code in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(code)
    (command,) = re.findall(r"^oacfl run (.*\.py:.*)$", page, re.MULTILINE)
    summary = train(*command.split())
    assert 0.5 < np.mean(summary["participation"]) < 0.95
    assert summary["accuracy"] > 0.6


def test_a_model_from_an_entry_point_or_a_module(oacfl_cli, own, tmp_path, monkeypatch):
    (info := tmp_path / "own-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: own\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[oacfl.channel_models]\nblocked = own:Blocked\n[oacfl.power_controls]\nhalf = own:Half\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    by_file, by_name, by_module = (
        oacfl_cli("cer", "--snr", 0, "--trials", 2000, "--json", *names).out
        for names in (
            own,
            ["--channel", "blocked:2", "--power-control", "half"],
            ["--channel", "own:Blocked:2", "--power-control", "own:Half"],
        )
    )
    assert by_file == by_name == by_module != ""


def test_a_run_in_sionnas_microcell(train):
    summary = train("--channel", "sionna", "--clients", 8, "--scheduling", "above:10")
    heard = np.array(summary["participation"]) > 0
    assert 0 < heard.sum() < 8
    assert (np.array(summary["joules"])[~heard] == 0).all()
    assert max(summary["joules"]) / summary["seconds_on_air"] == pytest.approx(0.2, rel=0.6)
    assert "hardly ever heard" in summary["warnings"][0]
    assert summary["accuracy"] > 0.6


@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--radius 50", "radius = 50 has no effect: it belongs to the channels cell"),
        ("--channel orthogonal --radius 50", "choose the channel cell, with uploads = float32"),
        ("--channel cell --snr 5", "snr = 5 has no effect"),
        ("--channel cell --distances 40 --radius 50", "the distances place the clients"),
        ("--channel cell --carrier-hz 2e9", "does not model it"),
        ("--channel cell --power-control none --csi-snr 9", "no client adapts"),
        ("--channel cell --uploads float32 --power-control optimal", "upload exact floats"),
    ],
)
def test_options_without_effect_are_named(oacfl_cli, tmp_path, flags, note):
    short = ["--rounds", 1, "--local-steps", 1, "--clients", 2, "--out", tmp_path]
    assert note in oacfl_cli("run", *short, *flags.split()).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--channel cel", "did you mean 'cell'"),
        ("--channel cell:5", "takes its settings as options"),
        ("--channel awgn:5", "takes no argument"),
        ("--channel rician:high", "must be a number"),
        ("--channel cell --distances 10,20", "2 entries for 10 clients"),
        ("--channel cell --distances 10,x", "commas between"),
        ("--channel cell --radius 0", "radius must be"),
        ("--channel cell --scheduling nearest", "must look like"),
        ("--channel cell --uploads float32 --aggregator majority", "that are quantised"),
        ("--channel missing.py:Model", "there is no file"),
        ("--channel own.py:Model", "has no class 'Model'; it defines Blocked, Half"),
        ("--channel own.py", "must be followed by a colon"),
        ("--channel own.py:Half", "has no method gains"),
        ("--power-control own.py:Blocked", "has no method powers"),
        ("--channel broken.py:Model", "broken.py, line 2: NameError"),
    ],
)
def test_refusals(refused, own, flags, message):
    Path("broken.py").write_text("\nundefined\n")
    assert message in refused("run", *flags.split())
