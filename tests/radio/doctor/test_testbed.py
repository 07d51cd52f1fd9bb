"""The doctor on a virtual testbed in which one thing at a time is wrong."""

import json
import shutil
import socket
import time
from datetime import timedelta

import numpy as np
import pytest
from oacfl_radio.deploy import certificates
from oacfl_radio.deploy.folder import write_deployment
from oacfl_radio.deploy.plan import make_plan
from oacfl_radio.doctor import examination
from oacfl_radio.doctor.credentials import check_credentials
from oacfl_radio.doctor.findings import Finding
from oacfl_radio.doctor.services import judge_link
from oacfl_radio.doctor.testbed import check_testbed
from oacfl_radio.fpga import registers
from oacfl_radio.protocol import Link
from oacfl_radio.service import NodeClient, VirtualServices, read_testbed
from oacfl_radio.service.virtual import free_ports, virtual_file


@pytest.fixture(scope="module")
def shared():
    with VirtualServices(["ada", "<b>x</b>"], seed=1) as running:
        yield running


@pytest.fixture
def virtual(shared):
    yield shared
    if not shared._services.get(1) or not NodeClient(shared.testbed.nodes[1]).status().connected:
        shared.stop(1)
        shared.radios.plug(1)
        shared.start(1)


@pytest.fixture
def doctor(oacfl_cli, monkeypatch):
    """Returns the checks that are not ok. test_software.py covers the libraries."""
    monkeypatch.setattr(examination, "check_software", lambda radios: [])
    monkeypatch.delenv("OACFL_TESTBED", raising=False)

    def call(*arguments):
        result = oacfl_cli("doctor", "--json", *arguments)
        call.checks = json.loads(result.out)["checks"]
        failed = [check for check in call.checks if check["status"] == "failed"]
        assert result.code == bool(failed)
        assert all(check["remedy"] for check in failed)
        return {(c["host"], c["check"]): c for c in call.checks if c["status"] != "ok"}

    return call


def edited(testbed, tmp_path, old, new):
    shutil.copytree(testbed.path.parent, tmp_path, dirs_exist_ok=True)
    assert old in testbed.path.read_text()
    (tmp_path / "testbed.toml").write_text(testbed.path.read_text().replace(old, new))
    return tmp_path / "testbed.toml"


def test_a_healthy_testbed_and_nothing_is_sent_unasked(virtual, doctor):
    node = NodeClient(virtual.testbed.nodes[0])
    commands = node.status().commands
    assert doctor("--testbed", virtual.testbed.path) == {}
    radios = [check["detail"] for check in doctor.checks if check["check"] == "radio"]
    assert radios == [f"{virtual.radios.uri(n)}, FPGA core 1.0" for n in (None, 0, 1)]
    assert node.status().commands == commands


def test_an_unreachable_service(virtual, doctor, oacfl_cli):
    virtual.stop(1)
    assert oacfl_cli("doctor", "--testbed", virtual.testbed.path).out.endswith("at: <b>x</b>\n")
    ((key, check),) = doctor("--testbed", virtual.testbed.path).items()
    assert key == ("<b>x</b>", "service")
    assert check["detail"].endswith("is unreachable: nothing listens on that port")
    assert "oacfl testbed node 1" in check["remedy"]
    assert doctor.checks[-1]["detail"].endswith("FPGA core 1.0")  # it opened the radio itself


@pytest.mark.parametrize("asked", ["the service", "the radio", "--radio"])
def test_stock_firmware(virtual, doctor, asked):
    virtual.stop(1)
    virtual.radios.plug(1, stock_firmware=True)
    if asked == "the service":
        virtual.start(1)
    if asked == "--radio":
        check = doctor("--radio", virtual.radios.uri(1))[None, "radio"]
    else:
        check = doctor("--testbed", virtual.testbed.path)["<b>x</b>", "radio"]
    assert check["status"] == "failed"
    assert "stock firmware" in check["detail"] and "fpga/pluto/build.sh" in check["remedy"]


@pytest.mark.parametrize(("name", "status"), [("MAJOR", "failed"), ("MINOR", "warning")])
def test_a_core_that_is_older_than_the_driver(virtual, doctor, monkeypatch, name, status):
    virtual.stop(1)
    with monkeypatch.context() as patch:
        patch.setattr(registers, f"VERSION_{name}", 7)
        check = doctor("--radio", virtual.radios.uri(1))[None, "radio"]
    assert check["status"] == status
    assert "1.0" in check["detail"] and "flash" in check["remedy"]


def test_an_unplugged_radio(virtual, doctor):
    virtual.radios.unplug(1)
    deadline = time.monotonic() + 60
    while NodeClient(virtual.testbed.nodes[1]).status().connected:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    ((key, check),) = doctor("--testbed", virtual.testbed.path).items()
    assert key == ("<b>x</b>", "radio") and "no answer from the radio" in check["detail"]


def test_the_air_shows_which_node_is_not_heard(virtual, doctor):
    virtual.stop(1)
    faults = doctor("--testbed", virtual.testbed.path, "--air")
    assert "does not hear it" in faults["<b>x</b>", "air"]["detail"]
    assert [check["status"] for check in doctor.checks if check["check"] == "air"] == [
        "ok",
        "failed",
    ]


@pytest.mark.parametrize(
    ("level_db", "offset_hz", "remedy"), [(-6, 0, "closer"), (6, 0, "further"), (0, 80, "warm up")]
)
def test_a_node_that_is_heard_but_cannot_be_corrected(level_db, offset_hz, remedy):
    finding = judge_link("ada", Link(0, True, np.ones(1), np.zeros(1), level_db, offset_hz), True)
    assert finding.status == "failed" and remedy in finding.remedy


@pytest.mark.parametrize(
    ("carrier", "rate", "remedy"),
    # 50 ppm of the carrier must be at most 11 of the 256 subcarrier spacings.
    [(3.8e9, 5e6, ""), (920e6, 1.1e6, ""), (920e6, 1e6, "raise sample-rate-hz to 1.1e6 or more")],
)
def test_a_sample_rate_too_low_for_the_oscillators(tmp_path, carrier, rate, remedy):
    path = tmp_path / "testbed.toml"
    path.write_text(virtual_file(1).replace("920000000", f"{carrier}\nsample-rate-hz = {rate}"))
    finding = next(check_testbed(path, [], None, air=False, have_grpc=False))
    assert (finding.status, finding.remedy) == ("warning" if remedy else "ok", remedy)


def test_a_service_that_was_started_from_another_file(virtual, doctor, tmp_path):
    faults = doctor("--testbed", edited(virtual.testbed, tmp_path, "920000000", "915000000"))
    assert len(faults) == 3
    assert "frequency-hz 920000000.0, not 915000000.0" in faults["ada", "service"]["detail"]


def test_a_wrong_token_and_a_missing_one(virtual, doctor, tmp_path):
    path = edited(virtual.testbed, tmp_path, "", "")
    (tmp_path / "token").write_text("another-token-0123456789")
    assert "refused the token" in doctor("--testbed", path)["ada", "service"]["detail"]
    (tmp_path / "token").unlink()
    assert "token: No such file" in doctor("--testbed", path)["ada", "credentials"]["detail"]


def test_something_else_on_the_port_keeps_the_radio_from_being_opened(
    virtual, doctor, tmp_path, monkeypatch
):
    node, status = virtual.testbed.nodes[0], NodeClient.status
    # The silent port never answers, so there is no need to wait out the usual deadline.
    monkeypatch.setattr(
        NodeClient, "status", lambda c: status(c, 0.2) if c.host.name == "ada" else status(c)
    )
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        faults = doctor("--testbed", edited(virtual.testbed, tmp_path, str(node.address), address))
    assert "it takes connections, but" in faults["ada", "service"]["detail"]
    assert ("ada", "radio") not in [(check["host"], check["check"]) for check in doctor.checks]


def test_a_file_without_a_command_key_gets_a_warning(virtual, doctor, tmp_path):
    keyed = 'format_version = 2\ntoken-file = "token"\ncommand-key-file = "command.key"'
    path = edited(virtual.testbed, tmp_path, keyed, 'format_version = 1\ntoken-file = "token"')
    ((key, check),) = doctor("--testbed", path).items()
    assert (key, check["status"]) == ((None, "command key"), "warning")
    assert "command-key-file" in check["remedy"]


def test_a_missing_command_key_is_named(virtual, doctor, tmp_path):
    path = edited(virtual.testbed, tmp_path, '"command.key"', '"lost.key"')
    assert "lost.key" in doctor("--testbed", path)["ada", "credentials"]["detail"]


def test_the_loopback_of_another_machine_is_not_this_one(virtual, doctor, tmp_path):
    path = edited(virtual.testbed, tmp_path, 'name = "ada"', 'name = "ada", machine = "far.test"')
    ((key, check),) = doctor("--testbed", path).items()
    assert (key, check["status"]) == (("ada", "service"), "skipped")
    assert ("ada", "service") not in doctor("--testbed", path, "--machine", "far.test")
    assert doctor("--testbed", path, "--machine", "fa.test")[None, "machine"]["status"] == "failed"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("frequency-hz", "frequncy-hz", "unknown key 'frequncy-hz'"),
        ("920000000", "920", "frequency-hz must give, in Hz"),
        ("[fusion]", "[fusion", "not valid TOML"),
        ("ip:127.0.0.1:18601", "ip:", "node 0 ('node-0'): radio must name one radio"),
        ("127.0.0.1:18501", "192.0.2.1:18501", "needs TLS and a token"),
    ],
)
def test_a_bad_testbed_file(doctor, tmp_path, old, new, cause):
    (tmp_path / "bad.toml").write_text(virtual_file(1).replace(old, new))
    ((key, check),) = doctor("--testbed", tmp_path / "bad.toml").items()
    assert (key, check["status"]) == ((None, "testbed"), "failed")
    assert cause in check["detail"]


def test_a_missing_testbed_file(doctor, tmp_path):
    assert "No such file" in doctor("--testbed", tmp_path / "none")[None, "testbed"]["detail"]


@pytest.mark.parametrize("arguments", [["--radio", "ip:"], ["--radio", ""], ["--air"]])
def test_bad_options_open_nothing(doctor, oacfl_cli, arguments):
    result = oacfl_cli("doctor", *arguments)
    assert (result.code, result.out) == (2, "")
    assert arguments[0] in result.err


@pytest.fixture
def deploy(tmp_path):
    def write(name="ours"):
        (tmp_path / "lab.toml").write_text(virtual_file(1, free_ports(4)))
        plan = make_plan(tmp_path / "lab.toml", "127.0.0.1:1", one_computer=True)
        write_deployment(plan, tmp_path / name, in_place=True)
        return tmp_path / name / "machines/localhost"

    return write


@pytest.mark.parametrize(
    ("name", "cause"),
    [("ca.pem", "clients will refuse"), ("fusion.key", "not a certificate and its own")],
)
def test_files_of_two_deployments(deploy, name, cause):
    ours = deploy()
    fusion = read_testbed(ours / "testbed.toml").fusion
    assert check_credentials(fusion).status == "ok"
    shutil.copy(deploy("theirs") / name, ours)
    assert check_credentials(fusion).status == "failed"
    assert cause in check_credentials(fusion).detail


@pytest.mark.parametrize(
    ("days", "status", "text"), [(0.5, "failed", "has expired"), (10, "warning", "valid until")]
)
def test_an_old_certificate(deploy, monkeypatch, days, status, text):
    monkeypatch.setattr(certificates, "SERVICE_LIFE", timedelta(days=days))
    finding = check_credentials(read_testbed(deploy() / "testbed.toml").fusion)
    assert finding.status == status and text in finding.detail


def test_a_deployment_that_is_not_running(deploy, doctor):
    folder = deploy()
    faults = doctor("--testbed", folder / "testbed.toml")
    assert "cannot be reached" in faults[None, "superlink"]["detail"]
    assert "run.sh" in faults["node-0", "service"]["remedy"]
    (folder / "run.sh").unlink()
    faults = doctor("--testbed", folder / "testbed.toml")
    assert "systemctl restart oacfl-node-0" in faults["node-0", "service"]["remedy"]
    (folder / "deployment.json").write_text("{}")
    assert doctor("--testbed", folder / "testbed.toml")[None, "deployment"]["status"] == "failed"


def test_text_from_another_machine_cannot_steer_the_terminal():
    line = Finding("radio", "failed", "gone\x1b[2J\nok", host="<b>x</b>").line()
    assert line.isprintable() and "<b>x</b> radio" in line
