"""Run a SuperLink on loopback, and relay to it the connections of admitted machines alone.

    python -m oacfl_radio.deploy.gate FOLDER HOST:PORT flower-superlink [OPTION]...

Flower serves its Control API, which runs anyone's code, on the SuperNodes' port and without
authentication. systemd's address filter would be ignored by JetPack 4's kernel, and a filter inside
Flower could lapse with its next release. A relay fails shut. It passes TLS through unopened.
"""

import asyncio
import contextlib
import ipaddress
import signal
import socket
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path

from oacfl_radio.deploy.manifest import FILE, read_manifest
from oacfl_radio.deploy.release import require_flower
from oacfl_radio.ports import free_ports
from oacfl_radio.service.testbed import Address

_LOOPBACK = "127.0.0.1"
_NAME_LIFE_S = 10.0
_BLOCK = 1 << 18


class Admission:
    """IP addresses, networks and host names. A name counts as what it resolves to at the time."""

    def __init__(self, entries: Sequence[str]) -> None:
        self._networks = [ipaddress.ip_network(_LOOPBACK), ipaddress.ip_network("::1")]
        self._names: list[str] = []
        for entry in entries:
            try:
                self._networks.append(ipaddress.ip_network(entry))
            except ValueError:
                self._names.append(entry)
        self._lookups: dict[str, tuple[float, asyncio.Future[set[str]]]] = {}
        # A thread for each, so that the name of a machine that is off delays no other.
        self._pool = ThreadPoolExecutor(max(len(self._names), 1))

    async def admits(self, peer: str) -> bool:
        if any(ipaddress.ip_address(peer) in network for network in self._networks):
            return True
        for addresses in asyncio.as_completed([self._lookup(name) for name in self._names]):
            if peer in await addresses:
                return True
        return False

    def _lookup(self, name: str) -> asyncio.Future[set[str]]:
        began, lookup = self._lookups.get(name, (0.0, None))
        if lookup is None or (lookup.done() and time.monotonic() - began > _NAME_LIFE_S):
            lookup = asyncio.get_running_loop().run_in_executor(self._pool, _resolve, name)
            self._lookups[name] = time.monotonic(), lookup
        return lookup


def _resolve(name: str) -> set[str]:
    try:
        return {str(info[4][0]) for info in socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError):
        return set()


@lru_cache(maxsize=256)  # a refused SuperNode keeps trying
def _report_once(peer: str) -> None:
    print(
        f"Refused {peer}, which is none of the testbed's machines. To admit it, run "
        f"`oacfl testbed deploy` with --admit {peer}",
        file=sys.stderr,
    )


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    try:
        while block := await source.read(_BLOCK):
            sink.write(block)
            await sink.drain()
        sink.write_eof()
    except OSError:
        sink.close()


async def _relay(
    admission: Admission, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    # Cancellation means that the gate is stopping, which is no fault of this connection's.
    with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
        peer, own = writer.get_extra_info("peername"), writer.get_extra_info("sockname")
        if peer is None:  # it has hung up already
            return
        if peer[0] != own[0] and not await admission.admits(peer[0]):
            _report_once(peer[0])
            return
        inner_reader, inner_writer = await asyncio.open_connection(_LOOPBACK, port)
        with contextlib.closing(inner_writer):
            requests = asyncio.create_task(_copy(reader, inner_writer))
            await _copy(inner_reader, writer)
            requests.cancel()


async def _listens(port: int) -> bool:
    try:
        _, writer = await asyncio.open_connection(_LOOPBACK, port)
    except OSError:
        return False
    writer.close()
    return True


async def serve(listen: Address, admitted: Sequence[str], command: Sequence[str]) -> int:
    """Run `command` with a --host and --port of its own, and return its exit status."""
    admission = Admission(admitted)
    server = await asyncio.start_server(
        lambda reader, writer: _relay(admission, port, reader, writer),
        listen.host,
        listen.port,
        start_serving=False,
    )
    (port,) = free_ports(1)  # after the gate has bound its own, so that the two differ
    child = await asyncio.create_subprocess_exec(*command, "--host", _LOOPBACK, "--port", str(port))

    def stop() -> None:
        with contextlib.suppress(ProcessLookupError):
            child.terminate()

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    try:
        # Until the SuperLink is up, callers find a closed port, as they would without the gate.
        while child.returncode is None and not await _listens(port):
            await asyncio.sleep(0.2)
        if child.returncode is None:
            await server.start_serving()
            print(f"{listen} admits {', '.join(['this machine', *admitted])}", file=sys.stderr)
        status = await child.wait()
    finally:
        server.close()
        stop()
    return status if status >= 0 else 128 - status


def main(folder: str, listen: str, *command: str) -> int:
    require_flower()
    admitted = read_manifest(Path(folder)).admitted
    if admitted is None:
        raise ValueError(f"{Path(folder, FILE)} is outdated; run `oacfl testbed deploy` again")
    return asyncio.run(serve(Address.parse("the address", listen), admitted, command))


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    try:
        sys.exit(main(*sys.argv[1:]))
    except (ValueError, OSError) as failure:
        print(f"The SuperLink cannot start: {failure}", file=sys.stderr)
        sys.exit(2)
