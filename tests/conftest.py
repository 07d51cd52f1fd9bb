"""A real Flower deployment on loopback, for the tests that need one."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from oacfl_radio.ports import free_ports

TOOLS = Path(sys.executable).parent


class Deployment:
    """A SuperLink and its SuperNodes, each in a process group of its own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, {}
        self.environment = {
            **os.environ,
            "FLWR_HOME": str(folder),
            "PATH": f"{TOOLS}{os.pathsep}{os.environ['PATH']}",
            "PYTHONUNBUFFERED": "1",
            "OMP_NUM_THREADS": "1",
        }

    def start(self, nodes, node_configs=None):
        """`node_configs` adds entries to each node's partition-id and num-partitions."""
        port, *node_ports = free_ports(1 + nodes)
        address = f"127.0.0.1:{port}"
        (self.folder / "config.toml").write_text(
            f'[superlink.test]\naddress = "{address}"\ninsecure = true\n'
        )
        link = ["flower-superlink", "--disable-runtime-dependency-installation", "--insecure"]
        self.spawn("link", *link, "--host", "127.0.0.1", "--port", port)
        self.wait_for("link", lambda: self._accepts(port))
        for node, node_port in enumerate(node_ports):
            extra = node_configs[node] if node_configs else {}
            config = {"partition-id": node, "num-partitions": nodes, **extra}
            self.spawn(
                f"node-{node}",
                *("flower-supernode", "--insecure", "--superlink", address),
                *("--host", "127.0.0.1", "--port", node_port, "--node-config", pairs(config)),
            )
        for node in range(nodes):
            name = f"node-{node}"
            self.wait_for(name, lambda name=name: "SuperNode ID" in self.log(name))

    def submit(self, app, run_config):
        """Start `flwr run`, whose output is `log("run")`."""
        self.spawn("run", "flwr", "run", app, "test", "--stream", "--run-config", pairs(run_config))

    def finish(self):
        """Wait for the run and return its output. `flwr run` exits with 0 even after a crash."""
        assert self.processes["run"].wait(timeout=400) == 0, self.log("run")
        listing = subprocess.check_output(
            [TOOLS / "flwr", "ls", "test", "--format", "json"], env=self.environment, timeout=120
        )
        assert json.loads(listing)["runs"][0]["status"] == "finished:completed", self.log("run")
        return self.log("run")

    def spawn(self, name, tool, *arguments):
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                [TOOLS / tool, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=self.environment,
                start_new_session=True,
            )

    def kill(self, name):
        process = self.processes.pop(name)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for(self, name, condition, seconds=240):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.processes[name].poll() is None, self.log(name)
            assert time.monotonic() < deadline, self.log(name)
            time.sleep(0.1)

    @staticmethod
    def _accepts(port):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0


def pairs(config):
    return " ".join(f"{key}={json.dumps(value)}" for key, value in config.items())


@pytest.fixture
def deployment(tmp_path_factory):
    running = Deployment(tmp_path_factory.mktemp("flower"))
    yield running
    for name in reversed(list(running.processes)):
        running.kill(name)
