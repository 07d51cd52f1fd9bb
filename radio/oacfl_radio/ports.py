"""TCP ports of 127.0.0.1 that stay free while nothing is bound to them.

A port that the kernel chose is not such a port: while its service starts or restarts, the kernel
may give it to any outgoing connection or any bind to port 0. So ports come from outside the
kernel's ephemeral range.

To keep processes apart, ports are divided into blocks. A process claims a block by binding a UDP
socket to the block's first number, which leaves the TCP port free and carries no traffic. Unlike a
lock file, this holds among all users and needs no shared folder, and it ends with the process.
"""

import errno
import os
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

_LOOPBACK = "127.0.0.1"
_RANGE_FILE = Path("/proc/sys/net/ipv4/ip_local_port_range")
#: The ephemeral range of macOS and Windows, widened to Linux's default.
_USUAL_RANGE = range(32768, 65536)
_UNPRIVILEGED = range(1024, 65536)
#: The default ports of the SuperLink, SuperNodes, console, services and emulated radios.
_DEFAULTS = range(18400, 18700)
#: A claim costs a file descriptor. One block holds the services of the largest testbed.
_BLOCK = 64


def free_ports(count: int) -> list[int]:
    """Return `count` consecutive ports, which no other call returns while this process lives.

    That includes calls in other processes. The ports lie in the ephemeral range only if there is no
    room left outside it.

    >>> first, second = free_ports(2)
    >>> second - first
    1
    """
    return _supply.take(count)


class _Supply:
    """The blocks that one process has claimed, and the ports that it has handed out."""

    def __init__(self) -> None:
        self._blocks: set[int] = set()
        self._given: set[int] = set()
        self._lock = threading.Lock()

    def take(self, count: int) -> list[int]:
        if count < 1:
            return []
        claims: dict[int, socket.socket] = {}
        with self._lock:
            try:
                run = self._find(count, claims)
                for block in claims.keys() & set(map(_block_of, run)):
                    claims.pop(block).detach()  # stays bound until the process ends
                    self._blocks.add(block)
            finally:
                for unused in claims.values():
                    unused.close()
            self._given.update(run)
        return run

    def _find(self, count: int, claims: dict[int, socket.socket]) -> list[int]:
        """Adds to `claims` the blocks that it claims on the way."""
        length = previous = 0
        for port in _candidates():
            block = _block_of(port)
            if block not in self._blocks and block not in claims:
                if not (claim := _bind(socket.SOCK_DGRAM, block)):
                    continue
                claims[block] = claim
            if port not in self._given and _is_free(port):
                length = length + 1 if previous == port + 1 else 1
                previous = port
                if length == count:
                    return list(range(port, port + count))
        raise OSError(f"{_LOOPBACK} has no {count} consecutive free ports")


def _block_of(port: int) -> int:
    return port - port % _BLOCK


def _candidates() -> Iterator[int]:
    """From the top down, since people and other programs mostly choose low numbers."""
    ephemeral = _ephemeral_range()
    for inside in (False, True):
        for port in reversed(_UNPRIVILEGED):
            if (port in ephemeral) == inside and port not in _DEFAULTS:
                yield port


def _ephemeral_range() -> range:
    try:
        low, high = map(int, _RANGE_FILE.read_text().split())
    except (OSError, ValueError):
        return _USUAL_RANGE
    return range(low, high + 1)


def _is_free(port: int) -> bool:
    if probe := _bind(socket.SOCK_STREAM, port):
        probe.close()
    return probe is not None


def _bind(kind: socket.SocketKind, port: int) -> socket.socket | None:
    """Without SO_REUSEADDR, so that a port whose last connections still linger counts as taken."""
    bound = socket.socket(socket.AF_INET, kind)
    try:
        bound.bind((_LOOPBACK, port))
    except OSError as cause:
        bound.close()
        if cause.errno in (errno.EADDRINUSE, errno.EACCES):
            return None
        raise
    return bound


def _start_afresh() -> None:
    """A forked child must not hand out the rest of its parent's blocks."""
    global _supply
    _supply = _Supply()


_supply = _Supply()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
