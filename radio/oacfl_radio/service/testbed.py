"""The testbed file: the carrier, and each radio with the service that owns it."""

from __future__ import annotations

import ipaddress
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from oacfl.core.checks import unknown, whole_number
from oacfl.files import read_text, read_toml
from oacfl_radio.device.settings import (
    FREQUENCY_RANGE_HZ,
    FUSION_RX_GAIN_RANGE_DB,
    SAMPLE_RATE_RANGE_HZ,
    RadioSettings,
    as_firmware,
)
from oacfl_radio.fpga.exchange import MAX_NODES
from oacfl_radio.phy.ofdm import SAMPLE_RATE_HZ
from oacfl_radio.phy.tones import MAX_SPREADING, SPREADING
from oacfl_radio.times import MAX_TURNAROUND_S, TURNAROUND_S, Times

#: Version 2 adds the command key, and version 3 the keys of `_VERSION_3`.
FORMAT_VERSION = 3
#: Names the testbed file wherever no path is given.
ENVIRONMENT_VARIABLE = "OACFL_TESTBED"
#: The fusion service's default port. That of node n is n + 1 higher.
FIRST_PORT = 18500

_VERSION_3 = {"firmware", "spreading", "times"}
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9][\w.-]*)):([0-9]{1,5})", re.ASCII)
_NAME = re.compile(r"(?=.*\S)[^\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_TOKEN = re.compile(r"[!-~]{16,512}")


@dataclass(frozen=True)
class Address:
    """Where a service listens.

    >>> address = Address.parse("address", "[::1]:18500")
    >>> address.host, address.is_loopback, str(address)
    ('::1', True, '[::1]:18500')
    """

    host: str
    port: int

    @classmethod
    def parse(cls, key: str, text: str) -> Address:
        found = _ADDRESS.fullmatch(text.strip())
        if not found or not 0 < int(found[3]) < 65536:
            raise ValueError(f"{key} must be HOST:PORT, such as '127.0.0.1:18500'; got {text!r}")
        return cls((found[1] or found[2]).lower(), int(found[3]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Host:
    """One radio and its service. The files are read only by those who need them.

    Attributes:
        number: A node's number on the air, which is its place in the file. None for the fusion
            node, as is `partition_id`, the Flower partition whose symbols the node sends.
        machine: The computer that the radio is attached to. Several radios may share one.
        address: Where clients find the service; `listen` is what it binds.
        certificate, key: The service's TLS identity. Without them it speaks plain text.
        ca_file: What clients check that certificate against.
        token_file: The secret that every call must carry.
        command_key_file: The secret, one for the whole testbed, that seals the commands on the air.
    """

    name: str
    number: int | None
    partition_id: int | None
    machine: str
    address: Address
    listen: Address
    radio: RadioSettings
    certificate: Path | None = None
    key: Path | None = None
    ca_file: Path | None = None
    token_file: Path | None = None
    command_key_file: Path | None = None

    @property
    def label(self) -> str:
        """How messages name the service."""
        role = "the fusion service" if self.number is None else f"the service of {self.name}"
        return f"{role} at {self.address}"

    def read_token(self) -> str | None:
        return None if self.token_file is None else read_token(self.token_file)

    def read_command_key(self) -> bytes | None:
        return None if self.command_key_file is None else read_token(self.command_key_file).encode()


def read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not _TOKEN.fullmatch(token):
        raise ValueError(
            f"{path} must hold one token of 16 to 512 ASCII characters without spaces; "
            "make one with: openssl rand -hex 32"
        )
    return token


@dataclass(frozen=True)
class Testbed:
    """A testbed file's content.

    Attributes:
        turnaround_s: The time that hosts get after a transmission; `times` has their others.
        spreading: Under stock firmware, the most OFDM symbols that a tone lasts.
    """

    path: Path
    fusion: Host
    nodes: tuple[Host, ...]
    turnaround_s: float
    times: Times = field(default_factory=Times)
    spreading: int = SPREADING

    @property
    def firmware(self) -> str:
        return self.fusion.radio.firmware

    def node(self, which: str | int) -> Host:
        """The node with this name or, failing that, with this number."""
        known = {str(node.number): node for node in self.nodes}
        if isinstance(which, str):
            known |= {node.name: node for node in self.nodes}
        if str(which) not in known:
            raise ValueError(f"{self.path}: {unknown('node', which, (n.name for n in self.nodes))}")
        return known[str(which)]

    def node_of_partition(self, partition_id: object) -> Host:
        for node in self.nodes:
            if str(node.partition_id) == str(partition_id):
                return node
        known = ", ".join(str(node.partition_id) for node in self.nodes)
        raise ValueError(
            f"{self.path} has no node with partition-id {partition_id!r}; its nodes have {known}"
        )


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class _HostTable(_Table):
    radio: str
    name: str | None = Field(None, min_length=1, max_length=64)
    machine: str | None = Field(None, min_length=1, max_length=253)
    address: str | None = None
    listen: str | None = None
    certificate: str | None = None
    key: str | None = None
    token_file: str | None = None
    tx_gain_db: float | None = None
    rx_gain_db: int | None = None
    timeout_s: float | None = None


class _NodeTable(_HostTable):
    partition_id: int | None = Field(None, ge=0)


class _TimesTable(_Table):
    retune_s: float = Times.retune_s
    sample_s: float = Times.sample_s
    burst_s: float = Times.burst_s


class _TopTable(_Table):
    format_version: int = FORMAT_VERSION
    frequency_hz: float = Field(ge=FREQUENCY_RANGE_HZ[0], le=FREQUENCY_RANGE_HZ[1])
    sample_rate_hz: float = Field(
        SAMPLE_RATE_HZ, ge=SAMPLE_RATE_RANGE_HZ[0], le=SAMPLE_RATE_RANGE_HZ[1]
    )
    turnaround_s: float = Field(TURNAROUND_S, ge=0, le=MAX_TURNAROUND_S)
    firmware: str = "oacfl"
    spreading: int = Field(SPREADING, ge=1, le=MAX_SPREADING)
    times: dict[str, Any] = {}
    ca_file: str | None = None
    token_file: str | None = None
    command_key_file: str | None = Field(None, min_length=1)
    fusion: dict[str, Any]
    nodes: list[dict[str, Any]]


_T = TypeVar("_T", bound=_Table)
_ADVICE = {
    "frequency_hz": "frequency-hz must give, in Hz, a carrier on which you may transmit, from "
    "325e6 to 3.8e9",
    "fusion": "the file needs one table [fusion], for the fusion node",
    "nodes": "the file needs a table [[nodes]], in double brackets, for each node",
    "radio": "radio must give the Pluto's URI, such as 'ip:192.168.2.1'",
}


def read_testbed(
    path: str | os.PathLike[str] | None = None, *, firmware: str | None = None
) -> Testbed:
    """Read and check a testbed file; by default the one that OACFL_TESTBED names.

    Paths in it are relative to its own folder. Raises ValueError, naming the key, if it is wrong.
    `firmware` stands for that key if the file has none.
    """
    path = path or os.environ.get(ENVIRONMENT_VARIABLE)
    if not path:
        raise ValueError(f"no testbed file is named; give its path, or set {ENVIRONMENT_VARIABLE}")
    file = Path(path).expanduser().absolute()
    entries = read_toml(file)
    try:
        return build_testbed(file, with_firmware(entries, firmware))
    except ValueError as cause:
        raise ValueError(f"{path}: {cause}") from None


def with_firmware(entries: Mapping[str, Any], firmware: str | None) -> dict[str, Any]:
    if firmware is None:
        return dict(entries)
    if entries.get("firmware", as_firmware(firmware)) != firmware:
        raise ValueError(f"it has firmware = {entries['firmware']!r}; leave out --firmware")
    return {**entries, "firmware": firmware}


def format_testbed(entries: Mapping[str, Any]) -> str:
    """The text of a testbed file, with its version first and a table for each node."""
    apart = ("nodes", "format-version", "format_version")
    top = {key: value for key, value in entries.items() if key not in apart}
    tables = [f"\n[[nodes]]\n{tomli_w.dumps(node)}" for node in entries["nodes"]]
    return tomli_w.dumps({"format_version": version_of(top), **top}) + "".join(tables)


def version_of(entries: Mapping[str, Any]) -> int:
    """The first version that has all these keys, so that older releases read what they can."""
    return FORMAT_VERSION if _VERSION_3 & set(entries) else 1 + _has_command_key(entries)


def _has_command_key(entries: Mapping[str, Any]) -> bool:
    return bool({"command-key-file", "command_key_file"} & set(entries))


def build_testbed(path: Path, entries: Mapping[str, Any]) -> Testbed:
    """Check the entries of a testbed file that is, or will be, at `path`."""
    version = entries.get("format_version", entries.get("format-version", 1))
    if isinstance(version, int) and version not in (1, 1 + _has_command_key(entries), 3):
        raise ValueError(
            f"it has format_version {version!r}, and this oacfl reads 1, or 2 with a "
            f"command-key-file, or {FORMAT_VERSION}"
        )
    top = _validate(_TopTable, entries)
    if as_firmware(top.firmware) != "stock" and "spreading" in top.model_fields_set:
        raise ValueError("spreading goes with firmware = 'stock'")
    try:
        times = Times(**dict(_validate(_TimesTable, top.times)))
    except ValueError as cause:
        raise ValueError(f"[times]: {str(cause).replace('_s ', '-s ', 1)}") from None
    if not 1 <= len(top.nodes) <= MAX_NODES:
        raise ValueError(
            f"a testbed has 1 to {MAX_NODES} nodes, one for each bit of a command's recipient "
            f"mask; got {len(top.nodes)}"
        )
    hosts = []
    for number, table in ((None, top.fusion), *enumerate(top.nodes)):
        try:
            hosts.append(_host(path.parent, top, number, table))
        except ValueError as cause:
            where = "[fusion]" if number is None else f"node {number}"
            name = f" ({table['name']!r:.70})" if "name" in table else ""
            raise ValueError(f"{where}{name}: {cause}") from None
    _check_distinct(hosts)
    return Testbed(path, hosts[0], tuple(hosts[1:]), top.turnaround_s, times, top.spreading)


def _validate(model: type[_T], entries: Mapping[str, Any]) -> _T:
    values: dict[str, Any] = {}
    for key, value in entries.items():
        name = key.replace("-", "_")
        if name not in model.model_fields:
            if name in _TopTable.model_fields:
                raise ValueError(f"{key} belongs at the top of the file, before the first table")
            known = [own.replace("_", "-") for own in model.model_fields]
            raise ValueError(unknown("key", key, known))
        if name in values:
            raise ValueError(f"{name.replace('_', '-')} is set twice")
        values[name] = value
    try:
        return model(**values)
    except ValidationError as failure:
        error = failure.errors()[0]
        name = str(error["loc"][0])
        rule = re.sub(r"^\w+ should", "must", error["msg"])
        got = "" if error["type"] == "missing" else f"; got {error['input']!r:.80}"
        raise ValueError(_ADVICE.get(name, f"{name.replace('_', '-')} {rule}") + got) from None


def _host(folder: Path, top: _TopTable, number: int | None, entries: Mapping[str, Any]) -> Host:
    table = _validate(_HostTable if number is None else _NodeTable, entries)
    if table.name is not None and not _NAME.fullmatch(table.name):
        raise ValueError("name must be visible text on one line")
    address = Address("127.0.0.1", FIRST_PORT + (0 if number is None else number + 1))
    if table.address is not None:
        address = Address.parse("address", table.address)
    if address.host in ("0.0.0.0", "::"):
        raise ValueError(f"address is where clients connect; to bind {address}, give it as listen")
    if number is None and table.rx_gain_db is not None:
        whole_number("rx-gain-db", table.rx_gain_db, *FUSION_RX_GAIN_RANGE_DB)
    options = table.model_dump(include={"tx_gain_db", "rx_gain_db", "timeout_s"}, exclude_none=True)
    try:
        options |= {"sample_rate_hz": top.sample_rate_hz, "firmware": top.firmware}
        radio = RadioSettings(table.radio.strip(), top.frequency_hz, **options)
    except ValueError as cause:
        key, rule = str(cause).split(" ", 1)
        raise ValueError(f"{'radio' if key == 'uri' else key.replace('_', '-')} {rule}") from None

    def locate(name: str | None) -> Path | None:
        return folder / os.path.expanduser(name) if name else None  # noqa: PTH111 (never raises)

    partition_id = getattr(table, "partition_id", None)
    host = Host(
        name=table.name or ("fusion" if number is None else f"node-{number}"),
        number=number,
        partition_id=number if partition_id is None else partition_id,
        machine=table.machine or ("localhost" if address.is_loopback else address.host),
        address=address,
        listen=address if table.listen is None else Address.parse("listen", table.listen),
        radio=radio,
        certificate=locate(table.certificate),
        key=locate(table.key),
        ca_file=locate(top.ca_file),
        token_file=locate(table.token_file or top.token_file),
        command_key_file=locate(top.command_key_file),
    )
    check_protection(host)
    return host


def check_protection(host: Host) -> None:
    """Raise ValueError if a service would be open to the network, or its TLS is half set up."""
    tls = {"certificate": host.certificate, "key": host.key, "ca-file": host.ca_file}
    exposed = next((a for a in (host.listen, host.address) if not a.is_loopback), None)
    if exposed:
        needed = {**tls, "token-file": host.token_file}
        reason = f"{exposed} is not a loopback address, so it needs TLS and a token"
    else:
        needed = tls if host.certificate or host.key else {}
        reason = "TLS needs certificate, key and ca-file"
    if missing := [key for key, value in needed.items() if value is None]:
        raise ValueError(f"{reason}; set {', '.join(missing)}")


def _check_distinct(hosts: list[Host]) -> None:
    seen: dict[tuple[object, ...], Host] = {}
    for host in hosts:
        # Every Pluto leaves the factory with one URI, and every machine has its own loopback.
        local = host.machine if host.address.is_loopback else None
        for claim in (
            ("name", host.name),
            ("partition-id", host.partition_id),
            ("address", str(host.address), local),
            ("radio", host.radio.uri, host.machine),
        ):
            if (other := seen.setdefault(claim, host)) is not host:
                advice = "; if they are on different computers, set machine" * (claim[0] == "radio")
                raise ValueError(
                    f"{other.name} and {host.name} have the same {claim[0]}, {claim[1]!r}{advice}"
                )
