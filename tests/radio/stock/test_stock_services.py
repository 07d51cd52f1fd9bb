"""Stock firmware behind the services, the uplink and the commands."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from oacfl_radio.protocol.stock import Order
from oacfl_radio.service import FusionClient, RadioChannel, VirtualServices, read_testbed, rpc
from oacfl_radio.service.network import ORDER, Delivery
from oacfl_radio.virtual import VirtualTestbed

import oacfl
from oacfl.channel.uplink import UplinkError

EXAMPLES = Path(__file__).parents[3] / "examples"
STOCK = ("--firmware", "stock")


@pytest.fixture(scope="module")
def virtual():
    with VirtualServices(4, seed=5, firmware="stock") as running:
        yield running


def test_compute_counts_exactly_with_ties_and_silent_nodes(virtual):
    values = np.random.default_rng(0).integers(2, size=(4, 300)).astype(float)
    values[2, :50], values[:, 299] = np.nan, np.nan
    assert (values.sum(axis=0) == 2).any()
    result = oacfl.compute(values, [0, 1], ["sum", "max"], RadioChannel(virtual.testbed))
    assert result["sum"].tolist() == np.nansum(values, axis=0).tolist()
    assert result["max"][:299].tolist() == np.nanmax(values[:, :299], axis=0).tolist()


def test_compute_warns_of_counts_that_are_not_exact(caplog):
    with (
        VirtualServices(3, firmware="stock", spreading=1) as shared,
        pytest.warns(RuntimeWarning, match="right on average, but not exact"),
    ):
        oacfl.compute(np.ones((3, 100)), [0, 1], "sum", RadioChannel(shared.testbed))
    assert "set spreading = 3" in caplog.text


@pytest.mark.parametrize("firmware", ["oacfl", "stock"])
def test_the_compute_command_uses_either_firmware(oacfl_cli, tmp_path, firmware):
    (table := tmp_path / "t.csv").write_text("a,b,c\n1,2,4\n7,0,5\n3,3,6\n")
    options = ("--channel", "virtual", "--firmware", firmware, "--function", "sum,max", "--json")
    result = json.loads(oacfl_cli("compute", table, *options).out)
    assert result["functions"]["sum"] == {
        "over_the_air": [7, 12, 12],
        "exact": [7, 12, 12],
        "errors": 0,
    }
    assert result["functions"]["max"]["over_the_air"] == [4, 7, 6]
    assert result["channel_uses"] > 3 * 8


def test_speed_reports_the_exact_counts(virtual, oacfl_cli):
    options = ("--testbed", virtual.testbed.path, "--parameters", 20_000, "--levels", 2)
    result = json.loads(oacfl_cli("testbed", "speed", *options, "--json").out)
    assert (result["scheme"], result["firmware"], result["nodes"]) == ("non-coherent", "stock", 4)
    assert result["exact_counts"] > 0.99
    assert result["wrong"] <= (1 - result["exact_counts"]) * 2 * 20_000 + 0.5


def test_a_run_takes_its_scheme_from_the_file_and_learns(virtual, oacfl_cli, tmp_path):
    options = ("--clients", 4, "--rounds", 2, "--levels", 3, "--out", tmp_path / "run")
    radios = ("--channel", "radio", "--testbed", virtual.testbed.path)
    assert oacfl_cli("run", *options, *radios).code == 0
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert (summary["config"]["scheme"], summary["air"]) == ("non-coherent", "emulated")
    assert summary["history"][-1]["accuracy"] > 0.7
    assert oacfl_cli("run", "--out", tmp_path / "run", "--resume", "--rounds", 3).code == 0


def test_an_app_runs_unchanged(oacfl_cli, tmp_path):
    options = ("--app", EXAMPLES / "legacy", "--clients", 3, "--rounds", 2, "--out", tmp_path / "r")
    assert oacfl_cli("run", *options, "--channel", "virtual", *STOCK).code == 0
    summary = json.loads((tmp_path / "r" / "summary.json").read_text())
    assert summary["config"]["scheme"] == "non-coherent"
    assert [record["clients"] for record in summary["history"]] == [3, 3]
    first, second = (record["loss"] for record in summary["history"])
    assert second < 0.8 * first


def test_a_node_whose_service_is_stopped_is_named_and_left_out(virtual, caplog):
    virtual.stop(3)
    try:
        heard = FusionClient(virtual.testbed.fusion).aggregate(levels=4)
        with pytest.raises(OSError, match=r"nothing is heard from node-3.*cannot be reached"):
            FusionClient(virtual.testbed.fusion).aggregate([2, 3])
    finally:
        virtual.start(3)
    assert heard.burst.nodes == (0, 1, 2)
    assert (
        heard.burst.histograms(heard.constellation) @ range(4) == heard.symbols.sum(axis=0)
    ).all()
    assert caplog.text.count("an order was not taken") == 1


def test_a_server_that_expects_the_other_firmware_decodes_nothing(virtual):
    fusion = virtual.testbed.fusion
    other = replace(fusion, radio=replace(fusion.radio, firmware="oacfl"))
    channel = RadioChannel(replace(virtual.testbed, fusion=other))
    with pytest.raises((ValueError, UplinkError), match="put firmware = 'stock' in the testbed"):
        oacfl.compute([[1], [0]], [0, 1], "sum", channel)


def test_an_order_for_another_node_is_refused(virtual):
    with pytest.raises(ValueError, match="order for the stock node 1"):
        rpc.call(virtual.testbed.nodes[0], ORDER, Delivery(1, Order()), 5)


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({"beacons": {"frame_samples": 10**9, "slot": 0, "serial": 0}}, "frame_samples must"),
        ({"correction": {"cfo_hz": float("nan")}}, "finite numbers"),
    ],
)
def test_a_malformed_order_is_refused(virtual, order, message):
    with pytest.raises(ValueError, match=message):
        rpc.call(virtual.testbed.nodes[0], ORDER, {"number": 0, "order": order}, 5)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("testbed speed --virtual --firmware stock --scheme simplex", "share no phase"),
        ("testbed speed --virtual --firmware stock --digits 2", "digits belong to"),
        ("testbed speed --virtual --scheme non-coherent", "or --firmware stock"),
        ("testbed speed --virtual --firmware adi", "firmware must be oacfl or stock"),
        ("testbed speed --virtual --spreading 3", "spreading goes with firmware"),
        ("testbed speed --virtual --firmware stock --spreading 33", "spreading must"),
        ("testbed speed --testbed FILE --firmware oacfl", "has firmware = 'stock'"),
        ("run --channel virtual --clients 2 --firmware stock --scheme generic", "share no phase"),
    ],
)
def test_what_does_not_go_together_is_refused(
    virtual, oacfl_cli, command, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    result = oacfl_cli(*(virtual.testbed.path if w == "FILE" else w for w in command.split()))
    assert result.code == 2
    assert message in result.err


def test_the_doctor_checks_stock_radios_and_names_old_firmware(virtual, oacfl_cli, monkeypatch):
    monkeypatch.setattr("oacfl_radio.doctor.examination.check_software", lambda radios: ())
    healthy = oacfl_cli("doctor", "--testbed", virtual.testbed.path, "--air")
    assert (healthy.code, healthy.out.count("stock firmware v0.39")) == (0, 5), healthy.out
    with VirtualTestbed(2, firmware="stock") as testbed:
        testbed.plug(0, stock_firmware="v0.37")
        testbed.plug(1, stock_firmware="v0.38")
        radios = [word for node in (None, 0, 1) for word in ("--radio", testbed.uri(node))]
        result = oacfl_cli("doctor", *radios, *STOCK)
        assert re.findall(r"firmware (v0\.\d+), which is too old", result.out) == ["v0.37", "v0.38"]
        assert (result.code, result.out.count("install ADI's firmware v0.39")) == (1, 2)
        assert "--firmware stock" in oacfl_cli("doctor", *radios[:2]).out


def test_a_deployment_lets_the_fusion_machine_reach_every_node(oacfl_cli, tmp_path):
    text = 'frequency-hz = 920e6\n[fusion]\nradio = "usb:1.2"\nmachine = "server.test"\n'
    text += '[[nodes]]\nradio = "usb:1.2"\nmachine = "jetson.test"\n'
    (file := tmp_path / "lab.toml").write_text(text)
    deploy = ("testbed", "deploy", "--testbed", file, "--out", tmp_path / "out", *STOCK)
    assert oacfl_cli(*deploy).code == 0
    deployed = read_testbed(tmp_path / "out/machines/server.test/testbed.toml")
    assert (deployed.firmware, str(deployed.nodes[0].address)) == ("stock", "jetson.test:18501")
    assert deployed.nodes[0].read_token()
    file.write_text(text + 'address = "127.0.0.1:18501"\n')
    assert "cannot reach that of node-0" in oacfl_cli(*deploy).err


def test_compute_names_a_node_that_is_left_out():
    with VirtualServices(3, firmware="stock") as running:
        running.radios.spoil(1, "antenna")
        with pytest.warns(RuntimeWarning, match="node 1 is left out of some results"):
            result = oacfl.compute([[1], [1], [0]], [0, 1], "sum", RadioChannel(running.testbed))
    assert result["sum"].tolist() == [1]
