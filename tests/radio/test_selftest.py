"""`oacfl testbed selftest`, on emulated radios."""

import json
from pathlib import Path

import pytest
from oacfl_radio.protocol import Times
from oacfl_radio.service import FusionService, VirtualServices, read_testbed
from oacfl_radio.virtual import VirtualTestbed

ALONE = ["firmware", "upload", "calibration", "retuning", "loopback", "dc-offset"]
OWN = {"oacfl": ["mailbox", "turnaround"], "stock": ["frame-grid"]}


@pytest.fixture
def selftest(oacfl_cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OACFL_TESTBED", raising=False)
    return lambda *options: oacfl_cli("testbed", "selftest", *options)


def radios(testbed, count=3):
    uris = [testbed.uri(node) for node in (None, *range(count - 1))]
    return [*(word for uri in uris for word in ("--radio", uri)), "--frequency", "920e6"]


@pytest.mark.parametrize("firmware", OWN)
def test_three_plutos_one_computer_one_command(selftest, firmware):
    with VirtualTestbed(2, seed=21, firmware=firmware) as testbed:
        result = selftest(*radios(testbed), "--firmware", firmware)
    assert result.code == 0, result.out
    text = Path("selftest.json").read_text()
    steps = json.loads(text)["steps"]
    assert {step["status"] for step in steps} == {"ok"}
    assert {step["step"] for step in steps} == {*ALONE, *OWN[firmware], "link", "drift", "sum"}
    assert all(f"(assumed: {step['assumed']})" in result.out for step in steps if step["assumed"])
    assert "127.0.0.1" not in text
    # The emulator's hosts take 0.5 µs for a sample and 33 ms to retune, and get a margin on that.
    described = read_testbed("testbed.toml")
    assert described.firmware == firmware
    assert described.times.sample_s == pytest.approx(1.2 * 0.5e-6, rel=0.1)
    assert described.times.retune_s == pytest.approx(1.5 * 0.033, rel=0.2)


@pytest.mark.parametrize(
    ("firmware", "fault", "named", "remedy"),
    [
        ("oacfl", "slow-host", {"upload": "warning", "turnaround": "warning"}, "USB port"),
        ("stock", "slow-host", {"upload": "warning"}, "USB port"),
        ("oacfl", "slow-retuning", {"retuning": "warning"}, "bursts keep their pace"),
        ("oacfl", "dc-offset", {"dc-offset": "failed"}, "rx-gain-db"),
        ("stock", "dc-offset", {"dc-offset": "failed"}, "rx-gain-db"),
        ("oacfl", "antenna", {"loopback": "failed"}, "antenna"),
        ("stock", "antenna", {"loopback": "failed"}, "antenna"),
        ("oacfl", "mailbox", {"mailbox": "failed"}, "bitstream"),
        ("stock", "2r2t", {"frame-grid": "failed"}, "fw_setenv mode 1r1t"),
        ("stock", "old-firmware", {"firmware": "failed"}, "v0.39"),
        ("oacfl", "old-firmware", {"firmware": "failed"}, "--firmware stock"),
    ],
)
def test_a_fault_is_named_on_its_radio_alone(selftest, firmware, fault, named, remedy):
    result = selftest("--virtual", "--firmware", firmware, "--fault", fault, "--seed", 22, "--json")
    report = json.loads(result.out)
    faulty = [step for step in report["steps"] if step["status"] != "ok"]
    assert {step["step"]: step["status"] for step in faulty} == named
    assert {step["radio"] for step in faulty} == {"node-0"}
    assert remedy in faulty[0]["remedy"]
    assert result.code == ("failed" in named.values()) == (not report["ok"])
    assert report["steps"][-1]["step"] == "sum"
    assert "127.0.0.1" not in result.out


@pytest.mark.parametrize("firmware", OWN)
def test_drift_is_named(selftest, firmware):
    result = selftest(
        "--virtual", "--firmware", firmware, "--fault", "drift", "--seed", 23, "--json"
    )
    failed = [step for step in json.loads(result.out)["steps"] if step["status"] == "failed"]
    assert (failed[-1]["step"], {step["radio"] for step in failed}) == ("drift", {"node-0"})
    assert "warm up" in failed[-1]["remedy"]


def test_one_radio_goes_as_far_as_its_loopback(selftest):
    with VirtualTestbed(1, firmware="stock") as testbed:
        result = selftest(*radios(testbed, 1), "--firmware", "stock", "--json")
    assert [step["status"] for step in json.loads(result.out)["steps"]] == ["ok"] * 7 + ["skipped"]
    assert [path.name for path in Path().iterdir()] == ["selftest.json"]


def test_the_measured_times_set_the_pace_and_the_file_keeps_its_comments(selftest):
    with VirtualTestbed(1) as testbed:
        testbed.spoil(0, "slow-host")
        text = (
            "# Bench 3\nformat-version = 1\nturnaround_s = 0.05  # by guess\nfrequency-hz = 920e6\n"
            f'[fusion]\nradio = "{testbed.uri()}"\n[[nodes]]\nname = "secret name"\n'
            f'radio = "{testbed.uri(0)}"  # by the window\n'
        )
        Path("lab.toml").write_text(text)
        kept = selftest("--testbed", "lab.toml", "--keep-times")
        assert (Path("lab.toml").read_text(), "[times]" in kept.out) == (text, True)
        for _ in range(2):
            assert selftest("--testbed", "lab.toml").code == 0
    assert all(note in Path("lab.toml").read_text() for note in ("# Bench 3", "# by the window"))
    assert "secret name" not in Path("selftest-3.json").read_text()
    pace = FusionService(read_testbed("lab.toml"))._fusion.pace
    assert pace.times.sample_s == pytest.approx(6 * Times.sample_s, rel=0.1)
    assert pace.turnaround_s > 3 * 0.05


def test_a_turnaround_that_was_not_measured_stays(selftest):
    with VirtualTestbed(1, firmware="stock") as testbed:
        Path("lab.toml").write_text(
            'frequency-hz = 920e6\nfirmware = "stock"\nturnaround-s = 0.2\n'
            f'[fusion]\nradio = "{testbed.uri()}"\n[[nodes]]\nradio = "{testbed.uri(0)}"\n'
        )
        assert selftest("--testbed", "lab.toml").code == 0
    described = read_testbed("lab.toml")
    assert (described.turnaround_s, described.times == Times()) == (0.2, False)


def test_it_leaves_a_running_service_its_radio(selftest):
    with VirtualServices(1) as virtual:
        result = selftest("--testbed", virtual.testbed.path)
    assert (result.code, "stop it first" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give --radio URI"),
        ("--radio ip:127.0.0.1:1", "needs --frequency"),
        ("--radio ip: --frequency 920e6", "must name one radio"),
        ("--radio ip:127.0.0.1:1 --frequency 920", "a carrier on which you may transmit"),
        ("--radio ip:127.0.0.1:1 --radio ip:127.0.0.1:1 --frequency 920e6", "the same radio"),
        ("--virtual --radio ip:127.0.0.1:1", "makes its own radios"),
        ("--virtual --fault drif", "drift"),
        ("--virtual --firmware stock --fault mailbox", "has no mailbox"),
        ("--fault drift", "goes with --virtual"),
        ("--virtual --out report.txt", "a .json file"),
    ],
)
def test_bad_options_are_refused_and_leave_no_file(selftest, options, message):
    result = selftest(*options.split())
    assert (result.code, list(Path().iterdir())) == (2, [])
    assert message in result.err


def test_a_file_with_other_radios_is_not_replaced(selftest):
    text = 'frequency-hz = 9e8\n[fusion]\nradio = "ip:127.0.0.1:1"\n'
    text += '[[nodes]]\nradio = "ip:127.0.0.1:2"\n'
    Path("testbed.toml").write_text(text)
    result = selftest("--radio", "ip:127.0.0.1:3", "--radio", "ip:127.0.0.1:2", "--frequency", 9e8)
    assert (result.code, Path("testbed.toml").read_text()) == (2, text)
