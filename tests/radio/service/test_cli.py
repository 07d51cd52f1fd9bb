"""`oacfl testbed`, and `oacfl run` with the channels virtual and radio."""

import csv
import json
import subprocess
import sys
import threading

import numpy as np
import pytest
from oacfl_radio.service import speed, survey
from sigmf import sigmffile


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OACFL_TESTBED", raising=False)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_measure_saves_gains_and_captures(oacfl_cli, tmp_path):
    (tmp_path / "gains.csv").write_text("earlier")
    options = ("--virtual", "--nodes", 3, "--trials", 12, "--captures", "iq", "--json")
    figures = json.loads(oacfl_cli("testbed", "measure", *options).out)
    assert (tmp_path / "gains.csv").read_text() == "earlier"
    table = rows(tmp_path / figures["gains"])
    assert list(table[0]) == ["trial", "node", "re", "im", "valid"]
    assert [(int(r["trial"]), int(r["node"])) for r in table] == list(np.ndindex(12, 3))
    gains = np.array([complex(float(r["re"]), float(r["im"])) for r in table if r["valid"] == "1"])
    assert figures["valid_fraction"] == len(gains) / 36 > 0.4
    assert abs(gains).mean() == pytest.approx(0.28, rel=0.1)  # the paper's target
    phases = np.angle(gains)
    assert figures["phase_scale"] == pytest.approx(abs(phases - phases.mean()).mean())
    assert figures["cer"] < 0.01
    assert figures["max_cfo_hz"] < 50

    assert len(list((tmp_path / "iq").iterdir())) == 24
    capture = sigmffile.fromfile(tmp_path / "iq" / "trial-000011.sigmf-meta")
    capture.validate()
    assert capture.get_captures()[0]["core:frequency"] == 920e6
    (mark,) = [mark for mark in capture.get_annotations() if mark["core:label"] == "oac"]
    samples = capture.read_samples(mark["core:sample_start"], mark["core:sample_count"])
    assert 0.02 < np.std(samples) < 1


def test_speed_gives_the_rate_by_the_emulators_clock_and_the_wrong_sums(oacfl_cli, monkeypatch):
    options = ("--virtual", "--nodes", 2, "--parameters", 3000, "--seed", 3)
    figures = json.loads(oacfl_cli("testbed", "speed", *options, "--json").out)
    assert (figures["nodes"], figures["wrong"], figures["clock"]) == (2, 0, "emulator")
    assert figures["parameters_per_second"] == pytest.approx(3000 / figures["seconds"])
    # A calibration, a sounding and a train cannot take less than their turnarounds.
    assert 0.3 < figures["seconds"] < 2

    load = speed.load

    def change_seven(host, transmission, symbols):
        symbols[:7] ^= host.number
        return load(host, transmission, symbols)

    monkeypatch.setattr(speed, "load", change_seven)
    table = oacfl_cli("testbed", "speed", *options).out
    assert f"{figures['seconds']:.2f} s, by the emulator's clock" in table
    assert table.split()[-3:] == ["wrong", "sums", "7"]


def test_two_levels_of_the_simplex_are_faster_than_the_default(oacfl_cli):
    options = ("testbed", "speed", "--virtual", "--nodes", 2, "--parameters", 40_000, "--json")
    default = json.loads(oacfl_cli(*options).out)
    simplex = json.loads(oacfl_cli(*options, "--scheme", "simplex", "--levels", 2).out)
    assert simplex["wrong"] == 0
    assert simplex["seconds"] < default["seconds"]  # on the emulator's clock
    assert "radios cannot send the scheme obda" in oacfl_cli(*options, "--scheme", "obda").err


def test_measure_names_silent_nodes_and_keeps_what_it_has(
    oacfl_cli, virtual, tmp_path, monkeypatch
):
    virtual.stop(2)
    command = ("testbed", "measure", "--testbed", virtual.testbed.path, "--out", "a.csv")
    result = oacfl_cli(*command, "--trials", 2)
    assert (result.code, result.err) == (0, "Left out, because they were not heard: grace\n")
    assert "2, with 2 nodes" in result.out

    monkeypatch.setattr(survey, "write_sigmf", lambda *_: virtual.stop(None))
    result = oacfl_cli(*command, "--trials", 10**5, "--captures", "iq")
    done = len(rows(tmp_path / "a.csv")) // 2
    assert result.code == 2
    assert f"The gains of {done} of 100000 trials are in a.csv" in result.err


def test_measure_writes_each_trial_at_once_and_takes_no_file_from_another(
    oacfl_cli, virtual, tmp_path, monkeypatch
):
    prepare, on_disk = survey.Survey.prepare, []

    def prepare_then_lose_the_name(*paths):
        prepared = prepare(*paths)
        (tmp_path / "gains.csv").write_text("another's")
        return prepared

    def look(*_):  # what a kill would leave at this moment
        on_disk.append([row["trial"] for row in rows(tmp_path / "gains-2.csv")])

    monkeypatch.setattr(survey.Survey, "prepare", prepare_then_lose_the_name)
    monkeypatch.setattr(survey, "write_sigmf", look)
    options = ("--testbed", virtual.testbed.path, "--nodes", 1, "--trials", 2, "--captures", "iq")
    table = oacfl_cli("testbed", "measure", *options).out
    assert on_disk == [["0"], ["0", "1"]]
    assert (tmp_path / "gains.csv").read_text() == "another's"
    assert "with 1 node\n" in table
    assert "gains-2.csv" in table


def test_emulate_names_a_port_that_is_in_use(oacfl_cli, virtual):
    result = oacfl_cli("testbed", "emulate", "--testbed", virtual.testbed.path)
    address = virtual.testbed.fusion.radio.uri.removeprefix("ip:")
    assert result.code == 2
    assert f"an emulated radio cannot listen on {address}: Address already in use" in result.err


def test_run_starts_and_stops_a_virtual_testbed(oacfl_cli, tmp_path):
    before = set(threading.enumerate())
    options = ("--clients", 2, "--rounds", 1, "--out")
    assert oacfl_cli("run", "--channel", "virtual", *options, "air").code == 0
    # The module's shared testbed keeps making threads for its radios' connections.
    left = {thread.name for thread in set(threading.enumerate()) - before} - {"oacfl-iiod"}
    assert not [name for name in left if name.startswith("oacfl")]
    assert oacfl_cli("run", "--channel", "awgn", "--snr", 100, *options, "exact").code == 0
    air, exact = (json.loads((tmp_path / n / "summary.json").read_text()) for n in ("air", "exact"))
    assert air["accuracy"] == pytest.approx(exact["accuracy"], abs=0.01)
    assert air["channel_uses"] > exact["channel_uses"]


def test_run_uses_running_services(oacfl_cli, virtual, operator, tmp_path, caplog):
    command = ("run", "--channel", "radio", "--testbed", virtual.testbed.path, "--rounds", 1)
    virtual.stop(1)
    assert oacfl_cli(*command, "--clients", 3, "--out", "a").code == 0
    assert "left out until it is back: the service of <b>x</b>" in caplog.text
    assert operator.status().round.nodes == (0, 2)
    assert json.loads((tmp_path / "a" / "summary.json").read_text())["accuracy"] > 0.6

    assert "set clients to at most 3" in oacfl_cli(*command, "--clients", 4).err
    virtual.stop(0)
    assert "no node can send" in oacfl_cli(*command, "--clients", 2).err
    virtual.stop(None)
    assert "is 'oacfl testbed fusion' running" in oacfl_cli(*command, "--clients", 3).err
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("testbed measure", "or --virtual"),
        ("testbed measure --virtual --testbed a.toml", "not both"),
        ("testbed measure --virtual --nodes 33", "1 to 32 nodes"),
        ("testbed measure --virtual --nodes 0", "1 to 32 nodes"),
        ("testbed measure --virtual --trials 0", "trials must be"),
        ("testbed measure --virtual --seed -1", "seed must be"),
        ("testbed measure --virtual --out no/a.csv", "not a writable folder"),
        ("testbed measure --virtual --out a.npy", "must name a .csv file"),
        ("testbed measure --virtual --captures ..", "new or empty folder"),
        ("testbed measure --virtual --room quiet", "room 'quiet'"),
        ("testbed speed", "or --virtual"),
        ("testbed speed --testbed a.toml --room calm", "--room goes with --virtual"),
        ("testbed speed --virtual --nodes 33", "1 to 32 nodes"),
        ("testbed speed --virtual --parameters 0", "parameters must be"),
        ("testbed speed --virtual --parameters 99999999999", "parameters must be"),
        ("testbed speed --virtual --seed -1", "seed must be"),
        ("testbed node 0 --testbed a.toml", "a.toml: No such file"),
        ("testbed emulate --testbed a.toml", "add --nodes"),
        ("testbed emulate --testbed a.toml --nodes 33", "1 to 32 nodes"),
        ("run --channel virtual --clients 33", "1 to 32 nodes"),
        ("run --channel virtual --testbed a.toml", "testbed goes with radio"),
        ("run --channel radio", "no testbed file is named"),
    ],
)
def test_bad_input_gets_one_message(oacfl_cli, tmp_path, command, cause):
    result = oacfl_cli(*command.split())
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert cause in result.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("damage", "remedy"),
    [
        ("sys.modules['grpc'] = None", "pip install '.[radio]'"),
        ("sys.modules['adi'] = None", "pip install '.[radio]'"),
        ("ctypes.util.find_library = lambda name: None", "apt install libiio0"),
    ],
)
def test_a_missing_library_gets_its_remedy(virtual, damage, remedy):
    code = f"import ctypes.util, sys; {damage}; from oacfl.cli import main; main()"
    command = [
        sys.executable,
        "-c",
        code,
        "testbed",
        "node",
        "0",
        "--testbed",
        virtual.testbed.path,
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert remedy in result.stderr
