"""Which service runs where, and the testbed file that every machine gets."""

import copy
import ipaddress
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from oacfl.files import read_toml
from oacfl_radio.device.settings import EMULATED_URI
from oacfl_radio.service.testbed import (
    Address,
    Host,
    Testbed,
    build_testbed,
    format_testbed,
    with_firmware,
)

#: The SuperLink's default port. Node n's SuperNode takes the port n + 1 higher, on loopback.
SUPERLINK_PORT = 18400
CA_FILE = "ca.pem"
#: The one secret that every machine shares. It seals the commands on the air.
COMMAND_KEY_FILE = "command.secret"

_CREDENTIALS = (
    "certificate",
    "key",
    "token-file",
    "token_file",
    "ca-file",
    "ca_file",
    "command-key-file",
    "command_key_file",
)
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_HOST_NAME = re.compile(rf"{_LABEL}(?:\.{_LABEL})*")


@dataclass(frozen=True)
class Plan:
    """`text` is the testbed file with every address and credential filled in, and `testbed` its
    content. `replaced` tells whether the user's file named credentials of its own. `guests` may
    reach the SuperLink besides the testbed's machines."""

    testbed: Testbed
    text: str
    superlink: Address
    superlink_listen: Address
    replaced: bool
    guests: tuple[str, ...] = ()

    @property
    def machines(self) -> dict[str, list[Host]]:
        """Each machine's radios. The fusion node's machine comes first."""
        found: dict[str, list[Host]] = {}
        for host in (self.testbed.fusion, *self.testbed.nodes):
            found.setdefault(host.machine, []).append(host)
        return found

    @property
    def admitted(self) -> tuple[str, ...]:
        """Who may reach the SuperLink, besides its own machine."""
        names = [
            name
            for host in self.testbed.nodes
            if host.machine != self.testbed.fusion.machine
            for name in (host.machine, *(() if host.address.is_loopback else [host.address.host]))
        ]
        if self.superlink.is_loopback:  # the machines' names are mere labels then
            names = [name for name in names if ip_address(name)]
        return tuple(dict.fromkeys([*names, *self.guests]))

    def supernode_port(self, node: Host) -> int:
        assert node.number is not None
        return self.superlink.port + 1 + node.number


def stem(host: Host) -> str:
    """What a service's files are called. A node's own name may be any text, so it is not used."""
    return "fusion" if host.number is None else f"node-{host.number}"


def make_plan(
    path: Path,
    superlink: str | None = None,
    one_computer: bool = False,
    admit: Sequence[str] = (),
    firmware: str | None = None,
) -> Plan:
    """With `one_computer`, machines that share a loopback address are not a mistake."""
    wanted = None if superlink is None else Address.parse("superlink", superlink)
    guests = tuple(map(_checked_guest, admit))
    entries = read_toml(path)
    try:
        entries = with_firmware(entries, firmware)
        return replace(_plan(path.absolute(), entries, wanted, one_computer), guests=guests)
    except ValueError as cause:
        raise ValueError(f"{path}: {cause}") from None


def _plan(path: Path, given: dict[str, Any], superlink: Address | None, one_computer: bool) -> Plan:
    entries = copy.deepcopy(given)
    tables = dict(_tables(entries))
    named = [table.pop(key, None) for table in (entries, *tables.values()) for key in _CREDENTIALS]
    entries |= {"ca-file": CA_FILE, "command-key-file": COMMAND_KEY_FILE}
    for name, table in tables.items():
        table |= {"certificate": f"{name}.pem", "key": f"{name}.key", "token-file": f"{name}.token"}
    draft = build_testbed(path, entries)
    for host in (draft.fusion, *draft.nodes):
        table = tables[stem(host)]
        table["machine"] = machine = _checked_name(f"the machine of {host.name}", host.machine)
        address = host.address
        if "address" not in table and machine != "localhost":
            address = Address(machine, address.port)
        _checked_name(f"the address of {host.name}", address.host)
        table["address"] = str(address)
        if (listen := _listen(address)) != address:
            table.setdefault("listen", str(listen))
    testbed = build_testbed(path, entries)
    fusion = testbed.fusion
    if superlink is None:
        name = fusion.machine if fusion.address.is_loopback else fusion.address.host
        local = name == "localhost" or (one_computer and fusion.address.is_loopback)
        superlink = Address("127.0.0.1" if local else name, SUPERLINK_PORT)
    _checked_name("the SuperLink's address", superlink.host)
    plan = Plan(testbed, format_testbed(entries), superlink, _listen(superlink), any(named))
    if not one_computer:
        _check_reach(plan)
    _check_ports(plan, one_computer)
    return plan


def _tables(entries: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The hosts' tables. What is malformed is left for `build_testbed` to explain."""
    nodes = entries.get("nodes")
    if isinstance(entries.get("fusion"), dict):
        yield "fusion", entries["fusion"]
    for number, table in enumerate(nodes if isinstance(nodes, list) else []):
        if isinstance(table, dict):
            yield f"node-{number}", table


def ip_address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _checked_name(what: str, given: str) -> str:
    name = given.strip().lower()
    if (number := ip_address(name)) is not None:
        if not number.is_unspecified and "%" not in name:
            return str(number)
    elif _HOST_NAME.fullmatch(name) and not name.rpartition(".")[2].isdigit():
        return name
    raise ValueError(
        f"{what} goes into a certificate, so it must be one computer's host name or IP address, "
        f"such as 'jetson-1.lab' or '10.0.0.11'; got {given!r:.80}"
    )


def _checked_guest(given: str) -> str:
    try:
        if "/" in given:
            return str(ipaddress.ip_network(given.strip(), strict=False))
        return _checked_name("admit", given)
    except ValueError:
        raise ValueError(
            "admit must be a host name, an IP address or a network such as '10.0.0.0/24'; "
            f"got {given!r:.80}"
        ) from None


def _listen(address: Address) -> Address:
    """Ubuntu resolves its own name to 127.0.1.1, so a name cannot say what to bind."""
    if address.is_loopback or ip_address(address.host):
        return address
    return Address("0.0.0.0", address.port)


def _check_reach(plan: Plan) -> None:
    if len(plan.machines) == 1:
        return
    for machine, hosts in plan.machines.items():
        if Address(machine, 0).is_loopback:
            raise ValueError(
                f"the testbed has several computers, so the machine of {hosts[0].name} cannot be "
                f"{machine}; set machine to its host name or IP address"
            )
    fusion = plan.testbed.fusion
    for node in plan.testbed.nodes if plan.testbed.firmware == "stock" else ():
        if node.machine != fusion.machine and node.address.is_loopback:
            raise ValueError(
                f"with stock firmware the fusion node calls every node's service, and cannot reach "
                f"that of {node.name} at {node.address}; leave out its address"
            )
    if plan.superlink.is_loopback:
        raise ValueError(
            f"the other computers cannot reach a SuperLink at {plan.superlink}; give --superlink "
            f"an address of {plan.testbed.fusion.machine}"
        )


def _check_ports(plan: Plan, one_computer: bool) -> None:
    testbed = plan.testbed
    claims = [(testbed.fusion.machine, plan.superlink.port, "the SuperLink")]
    for host in (testbed.fusion, *testbed.nodes):
        claims.append((host.machine, host.listen.port, f"the service of {host.name}"))
        if (port := host.radio.uri.removeprefix(EMULATED_URI)).isdigit():
            claims.append((host.machine, int(port), f"the radio of {host.name}"))
    for node in testbed.nodes:
        claims.append((node.machine, plan.supernode_port(node), f"the SuperNode of {node.name}"))
    taken: dict[tuple[str, int], str] = {}
    for machine, number, user in claims:
        if number > 65535:
            raise ValueError(f"{user} would need port {number}; give --superlink a lower port")
        if (other := taken.setdefault(("" if one_computer else machine, number), user)) != user:
            raise ValueError(
                f"{other} and {user} would both use port {number} on {machine}; change an "
                "address, or give --superlink another port"
            )
