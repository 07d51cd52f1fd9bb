"""Flower rounds over the services: in this process, and in a real deployment."""

import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from oacfl_radio.service import FusionClient, RadioChannel, read_testbed
from oacfl_radio.service.virtual import free_ports, virtual_file

from oacfl import OverTheAir, SimulatedChannel, over_the_air_mod, run_local
from oacfl.flower.wire import seal

SIZE = 3000
STEPS, EXAMPLES = [1.0, 2.0, -1.5], [10, 30, 20]


def train(virtual, channel, rounds, after_round=lambda number: None):
    """Client p adds STEPS[p] to the first array; only the last client changes the second."""
    client, server, history, sizes = ClientApp(mods=[over_the_air_mod]), ServerApp(), [], []

    @client.train()
    def step(message, context):
        partition = context.node_config["partition-id"]
        first, second = message.content["arrays"].to_numpy_ndarrays()
        arrays = ArrayRecord([first + STEPS[partition], second + (partition == 2)])
        metrics = MetricRecord({"num-examples": EXAMPLES[partition]})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    class Watched(OverTheAir):
        def aggregate_train(self, number, replies):
            for reply in filter(Message.has_content, replies):
                records = reply.content.array_records.values()
                sizes.extend(r.count_bytes() - len(r) * len(seal().data) for r in records)
            arrays, metrics = super().aggregate_train(number, replies)
            history.append((*arrays.to_numpy_ndarrays(), self.last_round))
            after_round(number)
            return arrays, metrics

    @server.main()
    def main(grid, context):
        strategy = Watched(FedAvg(fraction_evaluate=0.0), channel=channel)
        strategy.start(grid, ArrayRecord([np.zeros(SIZE), np.zeros(20)]), rounds)

    run_local(server, client, 3, node_configs=[{"testbed": str(virtual.testbed.path)}] * 3)
    return history, max(sizes)


def test_the_radio_gives_the_model_of_a_perfect_channel_and_replies_hold_no_update(virtual):
    heard, reply_bytes = train(virtual, RadioChannel(virtual.testbed.path), 2)
    exact, packed_bytes = train(virtual, SimulatedChannel(snr_db=100, impairment=None), 2)
    assert np.isclose(heard[-1][0], exact[-1][0]).mean() >= 0.998
    assert reply_bytes < 200 < SIZE * 3 / 8 < packed_bytes


def test_a_node_lost_mid_round_leaves_the_weighted_mean_of_the_rest(virtual, mid_round):
    mid_round(lambda: virtual.stop(2))
    history, _ = train(virtual, RadioChannel(virtual.testbed), 2, lambda _: virtual.start(2))
    (first, second, report), (later, _, recovered) = history
    assert (report.nodes, list(report.left_out)) == (2, [1002])
    # In every third of the array, so also in what had arrived before the loss: (10 + 60) / 40.
    np.testing.assert_allclose(first.reshape(3, -1).mean(axis=1), 1.75, atol=0.06)
    assert not second.any()
    assert recovered.nodes == 3
    assert (later - first).mean() == pytest.approx((10 + 60 - 30) / 60, abs=0.04)


def test_a_lost_fusion_service_costs_one_round_and_leaves_the_model_alone(virtual):
    def after_round(number):
        (virtual.stop if number == 1 else virtual.start)(None)

    history, _ = train(virtual, RadioChannel(virtual.testbed), 3, after_round)
    assert [report.nodes for *_, report in history] == [3, 0, 3]
    np.testing.assert_array_equal(history[1][0], history[0][0])
    assert "is 'oacfl testbed fusion' running" in history[1][2].left_out[1000]
    assert history[2][0].mean() == pytest.approx(2 * 40 / 60, abs=0.06)


def test_clients_and_node_services_import_nothing_heavy():
    code = """
import sys
from oacfl import over_the_air_mod
from oacfl.channel.uplink import load_sender
from oacfl_radio.service import NodeService, sender
load_sender("radio")
print(*sorted({"torch", "numba", "scipy", "matplotlib", "sklearn"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_a_client_process_does_not_load_the_protocol():
    code = "import sys, oacfl_radio.service.sender; print('oacfl_radio.protocol' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_an_app_runs_under_a_superlink_with_separate_services(deployment, tmp_path):
    testbed = tmp_path / "testbed.toml"
    testbed.write_text(virtual_file(2, free_ports(6)))
    # The services start before their radios exist.
    services = {"radio-0": ["node", 0], "radio-1": ["node", 1], "fusion": ["fusion"]}
    for name, command in {**services, "air": ["emulate"]}.items():
        deployment.spawn(name, "oacfl", "testbed", *command, "--testbed", testbed)
    deployment.start(2, [{"testbed": str(testbed)}] * 2)
    for name in services:
        deployment.wait_for(name, lambda name=name: "the radio is ready" in deployment.log(name))

    app = shutil.copytree(
        Path(__file__).parents[3] / "examples" / "attack-switch", tmp_path / "app"
    )
    source = (app / "attack_switch.py").read_text()
    changed = source.replace("=choose)", f"=choose, channel=RadioChannel({str(testbed)!r}))")
    (app / "attack_switch.py").write_text(
        "from oacfl_radio.service import RadioChannel\n" + changed
    )
    deployment.submit(app, {"num-server-rounds": 1})
    log = deployment.finish()

    # One step of 0.3 towards the truth, whose mean square is 1/3, leaves 0.7² of that.
    (loss,) = re.findall(r"round 1: mean of 2, ([\d.]+)", log)
    assert float(loss) == pytest.approx(0.7**2 / 3, rel=0.1)
    heard = FusionClient(read_testbed(testbed).fusion).status().round
    assert (heard.round, heard.nodes, heard.state) == (1, (0, 1), "finished")
    assert str(heard.run) in log
    for name in (*services, "air"):
        deployment.processes[name].send_signal(signal.SIGTERM)
        assert deployment.processes[name].wait(timeout=60) == 0, deployment.log(name)
