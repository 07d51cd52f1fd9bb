import errno
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from oacfl_radio.ports import free_ports
from oacfl_radio.protocol import FusionController, NodeAgent
from oacfl_radio.virtual import VirtualTestbed


@contextmanager
def node_process(testbed, node):
    code = (
        "import sys\n"
        "from oacfl_radio.device import RadioSettings\n"
        "from oacfl_radio.protocol import NodeAgent\n"
        f"with NodeAgent({node}, {testbed.settings(node)!r}):\n"
        "    print('ready', flush=True)\n"
        "    sys.stdin.read()\n"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield process
        finally:
            process.kill()


def test_a_host_in_another_process_may_freeze_die_and_come_back():
    with (
        VirtualTestbed(2) as testbed,
        NodeAgent(0, testbed.settings(0)),
        FusionController(testbed.settings(), turnaround_s=0) as fusion,
    ):
        with node_process(testbed, 1) as process:
            assert fusion.synchronise([0, 1]) == (0, 1)
            process.send_signal(signal.SIGSTOP)
            assert fusion.synchronise([0, 1]) == (0,)
            process.send_signal(signal.SIGCONT)
        assert fusion.synchronise([0, 1]) == (0,)
        with node_process(testbed, 1):
            assert fusion.synchronise([0, 1]) == (0, 1)


def test_leaving_frees_the_ports_and_ends_the_threads():
    before = set(threading.enumerate())
    with VirtualTestbed(2, ports=free_ports(3)) as testbed, testbed.hosts() as (fusion, _):
        fusion.calibrate([0, 1])
        host, port = testbed.uri(1).split(":")[1:]
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()
    assert host == "127.0.0.1"
    socket.create_server((host, int(port))).close()
    with pytest.raises(RuntimeError, match="not running"):
        testbed.uri()


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (b"HELLO\r\n", errno.EINVAL),
        (b"TIMEOUT soon\r\n", errno.EINVAL),
        (b"READ iio:device0 nothing\r\n", errno.ENOENT),
        (b"WRITE iio:device0 OUTPUT voltage0 hardwaregain 2\r\n5\0", errno.EINVAL),
        (b"WRITE iio:device0 INPUT voltage0 hardwaregain 3\r\n30\0", errno.EOPNOTSUPP),
        (b"READBUF iio:device3 64\r\n", errno.EBADF),
        (b"OPEN iio:device3 99999999999 00000003\r\n", errno.ENOMEM),
        (b"OPEN iio:device2 64 00000003 CYCLIC\r\n", errno.ENOSYS),
    ],
)
def test_a_bad_request_gets_an_error_number_and_the_connection_goes_on(request_, code):
    with VirtualTestbed(1) as testbed:
        address = ("127.0.0.1", int(testbed.uri().split(":")[2]))
        with socket.create_connection(address, 30) as client, client.makefile("rb") as answers:
            client.sendall(request_ + b"READ iio:device0 xo_correction\r\n")
            assert int(answers.readline()) == -code
            assert [answers.readline(), answers.readline()] == [b"9\n", b"40000000\0\n"]


@pytest.mark.parametrize("nodes", [0, 33, 2.0])
def test_a_number_of_nodes_outside_the_mask_is_refused(nodes):
    with pytest.raises(ValueError, match="1 to 32 nodes, one for each bit"):
        VirtualTestbed(nodes)
