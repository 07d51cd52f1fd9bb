"""Three emulated nodes, each on a "machine" of its own, started from the generated units."""

import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import flwr
import httpx
import pytest
from oacfl_radio.deploy.folder import write_deployment
from oacfl_radio.deploy.manifest import read_manifest
from oacfl_radio.deploy.plan import make_plan
from oacfl_radio.deploy.superlink import SuperLink
from oacfl_radio.doctor.testbed import check_testbed
from oacfl_radio.service import AccessError, FusionClient, NodeClient, read_testbed
from oacfl_radio.service.virtual import emulate, free_ports, virtual_file

MACHINES = ("server", "jetson-0", "jetson-1", "jetson-2")


class Lab:
    """Does for a unit what systemd would, but for restarting it."""

    def __init__(self, folder):
        self.folder, self.processes = folder, {}
        # The SuperNodes take the three ports after the SuperLink's.
        ports, machines = free_ports(12), iter(MACHINES)
        text = virtual_file(3, ports[:8])
        file = folder / "lab.toml"
        file.write_text(re.sub("radio =", lambda _: f'machine = "{next(machines)}"\nradio =', text))
        plan = make_plan(file, f"127.0.0.1:{ports[8]}", one_computer=True, admit=["127.0.0.2"])
        for name in ("ours", "theirs"):
            write_deployment(plan, folder / name, in_place=True)

    def files(self, machine, deployment="ours"):
        return self.folder / deployment / "machines" / machine

    def testbed(self, machine, deployment="ours"):
        return read_testbed(self.files(machine, deployment) / "testbed.toml")

    def start(self, machine, unit, line="ExecStart"):
        text = (self.files(machine) / f"systemd/oacfl-{unit}.service").read_text()
        settings = re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE)
        variables = [shlex.split(value)[0] for key, value in settings if key == "Environment"]
        name = unit if line == "ExecStart" else line
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                shlex.split(dict(settings)[line]),
                cwd=dict(settings)["WorkingDirectory"],
                env=dict(variable.split("=", 1) for variable in variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def wait_for(self, name, text):
        deadline = time.monotonic() + 240
        while True:
            ended = self.processes[name].poll() is not None
            if text in (log := (self.folder / f"{name}.log").read_text(errors="replace")):
                return
            assert not ended and time.monotonic() < deadline, log
            time.sleep(0.1)

    def stop(self, name):
        process = self.processes.pop(name)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def findings(self, machine, air=False):
        found = check_testbed(self.files(machine) / "testbed.toml", [], None, air, True)
        return {(finding.host, finding.check): finding for finding in found}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("lab"))
    with emulate(lab.testbed("server"), seed=1):
        try:
            lab.start("server", "superlink")
            lab.start("server", "superlink", "ExecStartPost")
            lab.start("server", "fusion")
            for node in range(3):
                lab.start(f"jetson-{node}", f"node-{node}")
            for service in ("fusion", "node-0", "node-1", "node-2"):
                lab.wait_for(service, "is listening")
            lab.wait_for("ExecStartPost", "3 SuperNodes are registered")
            yield lab
        finally:
            for name in list(lab.processes):
                lab.stop(name)


def test_the_radios_sum_over_tls_and_no_node_loads_torch(running):
    heard = FusionClient(running.testbed("server").fusion).aggregate()
    sums = heard.constellation.decode(heard.burst.received, 3) @ range(8)
    assert heard.burst.nodes == (0, 1, 2)
    assert (sums == heard.symbols.sum(axis=0)).all()
    libraries = Path(f"/proc/{running.processes['node-0'].pid}/maps").read_text()
    assert "libiio" in libraries and "libtorch" not in libraries


def test_a_radio_service_refuses_a_wrong_token_and_a_client_a_wrong_certificate(running):
    node = running.testbed("jetson-0").nodes[0]
    assert NodeClient(node).status().connected
    neighbours = running.files("jetson-1") / "node-1.token"
    with pytest.raises(AccessError, match="refused the token"):
        NodeClient(replace(node, token_file=neighbours)).status()
    with pytest.raises(AccessError, match="refused the token"):
        FusionClient(replace(running.testbed("server").fusion, token_file=neighbours)).status()
    authority = running.files("jetson-0", "theirs") / "ca.pem"
    with pytest.raises(AccessError, match=r"certificate of .* was refused"):
        NodeClient(replace(node, ca_file=authority)).status()
    with pytest.raises(AccessError, match=r"certificate of .* was refused"):
        SuperLink(read_manifest(running.files("server")).superlink, authority).roster()


def test_the_control_api_answers_admitted_addresses_alone(running):
    files = running.files("server")
    url = f"https://{read_manifest(files).superlink}/v1/control/list-nodes"

    def list_nodes(source):
        context = ssl.create_default_context(cafile=files / "ca.pem")
        transport = httpx.HTTPTransport(verify=context, local_address=source)
        with httpx.Client(transport=transport, trust_env=False, timeout=60) as client:
            return client.post(url, headers={"content-type": "application/protobuf"}).content

    assert list_nodes("127.0.0.2").count(b"BEGIN PUBLIC KEY") == 3
    with pytest.raises(httpx.ConnectError):
        list_nodes("127.0.0.3")
    running.wait_for("superlink", "--admit 127.0.0.3")


def test_the_doctor_compares_releases_with_the_superlinks(running, monkeypatch):
    monkeypatch.setattr("oacfl_radio.deploy.release.installed_flower", lambda: "1.99.0")
    finding = running.findings("jetson-0")[None, "flower-release"]
    assert finding.status == "failed"
    assert finding.detail.endswith(f"Flower 1.99.0, and the SuperLink runs {flwr.__version__}")


def test_only_the_deployments_own_supernodes_join(running):
    wrong = {1: ("supernode-1.key", "Failed to activate"), 2: ("ca.pem", "CERTIFICATE_VERIFY")}
    right = {}
    for node, (name, _) in wrong.items():
        path = running.files(f"jetson-{node}") / name
        right[path] = path.read_bytes()
        shutil.copy(running.files(f"jetson-{node}", "theirs") / name, path)
    for node in range(3):
        running.start(f"jetson-{node}", f"supernode-{node}")
    running.wait_for("supernode-0", "SuperNode ID")
    for node, (_, refusal) in wrong.items():
        running.wait_for(f"supernode-{node}", refusal)
        running.stop(f"supernode-{node}")
    found = running.findings("server")
    assert [found[f"node-{node}", "supernode"].detail for node in range(3)] == [
        *("online", "it has never connected", "it has never connected")
    ]

    for path, content in right.items():
        path.write_bytes(content)
    for node in wrong:
        running.start(f"jetson-{node}", f"supernode-{node}")
    for node in wrong:
        running.wait_for(f"supernode-{node}", "SuperNode ID")
    listing = subprocess.check_output(
        ["sh", "-c", ". ./activate && flwr supernode list testbed --format json"],
        cwd=running.files("server"),
        timeout=120,
    )
    assert [node["status"] for node in json.loads(listing)["nodes"]] == ["online"] * 3

    found = running.findings("jetson-2")
    assert {key for key, finding in found.items() if finding.status == "ok"} == {
        *((None, check) for check in ("testbed", "superlink", "clock")),
        *(("node-2", check) for check in ("credentials", "service", "radio", "supernode")),
    }
    assert {finding.status for finding in found.values()} == {"ok", "skipped"}
