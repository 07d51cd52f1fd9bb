"""Ports that stay free. The expected ranges come from the kernel, or from a file written here."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from oacfl_radio import ports
from oacfl_radio.deploy.plan import SUPERLINK_PORT
from oacfl_radio.ports import free_ports
from oacfl_radio.service import read_testbed
from oacfl_radio.service.virtual import virtual_file

HOLDER = """
import sys
from oacfl_radio.ports import free_ports
print(*(port for count in (1, 70, 5) for port in free_ports(count)), flush=True)
sys.stdin.read()
"""
FORKER = """
import os
from oacfl_radio.ports import free_ports
print(*free_ports(1), flush=True)
if child := os.fork():
    os.waitpid(child, 0)
print(*free_ports(3), flush=True)
"""


@pytest.fixture
def ephemeral(tmp_path, monkeypatch):
    """Call it with what the kernel is to say. Until then there is no such file."""
    monkeypatch.setattr(ports, "_RANGE_FILE", tmp_path / "range")
    return (tmp_path / "range").write_text


def test_ports_are_consecutive_and_can_be_bound():
    for count in (0, 1, 66):
        given = free_ports(count)
        assert [port - given[0] for port in given] == list(range(count))
        for port in given:
            socket.create_server(("127.0.0.1", port)).close()


def test_the_kernel_would_not_choose_them():
    low, high = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split())
    outside = all(not low <= port <= high for port in free_ports(8))
    assert outside or high - low > 60_000  # such a range may leave no room


def test_no_port_is_given_twice_among_threads():
    with ThreadPoolExecutor(8) as pool:
        given = [port for some in pool.map(free_ports, [3] * 40) for port in some]
    assert len(set(given)) == 120


def test_no_port_is_given_twice_among_processes_though_none_is_bound():
    given, pipes = free_ports(4), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        command = [sys.executable, "-c", HOLDER]
        holders = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        for holder in holders:
            given += map(int, holder.stdout.readline().split())
        given += free_ports(70)
    assert len(set(given)) == 4 + 3 * 76 + 70


def test_a_forked_child_gets_other_ports_than_its_parent():
    assert len(set(subprocess.check_output([sys.executable, "-c", FORKER]).split())) == 1 + 3 + 3


def test_a_port_in_use_is_passed_over(monkeypatch):
    own = free_ports(6)
    monkeypatch.setattr(ports, "_UNPRIVILEGED", range(own[0], own[-1] + 1))
    monkeypatch.setattr(ports._supply, "_given", set())
    with socket.create_server(("127.0.0.1", own[3])):
        assert free_ports(3) == own[:3]
        with pytest.raises(OSError, match="no 3 consecutive free ports"):
            free_ports(3)
        assert free_ports(2) == own[4:]


def test_a_request_that_fails_keeps_no_claim(monkeypatch):
    monkeypatch.setattr(ports, "_UNPRIVILEGED", range(1984, 2048))
    with pytest.raises(OSError, match="no 65 consecutive free ports") as failure:
        free_ports(65)
    assert failure.traceback  # which would keep a forgotten socket open
    assert f" 0100007F:{1984:04X} " not in Path("/proc/net/udp").read_text()


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("1024\t60999\n", range(61000, 65536)),
        ("15000\t65535\n", range(1024, 15000)),
        ("20000\t65533\n", range(1024, 20000)),  # two ports above it are too few
        ("1024\t65535\n", range(1024, 65536)),
        # Below the ranges of Linux (from 32768) and of RFC 6335 (from 49152).
        (None, range(1024, 32768)),
        ("nonsense", range(1024, 32768)),
    ],
)
def test_other_ephemeral_ranges(ephemeral, text, allowed):
    if text:
        ephemeral(text)
    assert [port in allowed for port in free_ports(4)] == [True] * 4


def test_the_default_ports_of_the_largest_testbed_are_left_alone(ephemeral, tmp_path):
    (tmp_path / "testbed.toml").write_text(virtual_file(32))
    last = int(read_testbed(tmp_path / "testbed.toml").nodes[-1].radio.uri.rpartition(":")[2])
    ephemeral(f"{last + 1} 65535")
    assert max(free_ports(4)) < SUPERLINK_PORT
