"""The radio uplink's client half: symbols go to the node's service, and a receipt to the server."""

import math
import os
import secrets
import struct
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

from oacfl.channel.power import power_trailer, read_amplitudes
from oacfl.channel.uplink import Transmission
from oacfl.core.quantiser import Symbols
from oacfl.core.simplex import SimplexConstellation
from oacfl_radio.service.node_client import JobName, NodeClient
from oacfl_radio.service.testbed import ENVIRONMENT_VARIABLE, Host, read_testbed

#: The key in a client's node config that names the testbed file.
TESTBED_KEY = "testbed"

_VERSION = 1
# The version, the node's number, a digest of the transmission's name, length and constellation, and
# the ticket that the fusion node must name on the air.
_RECEIPT = struct.Struct(">BB13s3s")


def send(transmission: Transmission, symbols: Symbols, node_config: Mapping[str, Any]) -> bytes:
    """Give `symbols` to the node that has this client's partition-id, and return the receipt."""
    path = node_config.get(TESTBED_KEY) or os.environ.get(ENVIRONMENT_VARIABLE)
    if not path or "partition-id" not in node_config:
        raise ValueError(
            "to find its radio, a client needs its partition and the testbed file; start the "
            f"SuperNode with --node-config \"partition-id=0 {TESTBED_KEY}='/path/to/file'\", "
            f"or name the file in {ENVIRONMENT_VARIABLE}"
        )
    host = read_testbed(str(path)).node_of_partition(node_config["partition-id"])
    # An attacker's power goes to its own node alone. The fusion node can only hear it.
    louder = read_amplitudes(power_trailer(node_config), 0)
    loud_symbols = None if louder.rest == louder.votes else transmission.votes
    return load(host, transmission, symbols, 20 * math.log10(louder.votes), loud_symbols)


def load(
    host: Host,
    transmission: Transmission,
    symbols: Symbols,
    power_db: float = 0.0,
    loud_symbols: int | None = None,
) -> bytes:
    """Give `symbols` to a node, and return the receipt. It says nothing of the node's power."""
    ticket = secrets.token_bytes(3)
    if transmission.length:
        NodeClient(host).load(
            JobName.of(transmission),
            symbols,
            transmission.constellation,
            ticket=int.from_bytes(ticket),
            power_db=power_db,
            loud_symbols=loud_symbols,
        )
    return _RECEIPT.pack(_VERSION, host.number, _digest(transmission), ticket)


def read_ticket(payload: bytes) -> int:
    """Return the ticket of a receipt that `read_receipt` has accepted."""
    return int.from_bytes(_RECEIPT.unpack(payload)[3])


def read_receipt(transmission: Transmission, payload: bytes) -> int:
    """Return the number of the node that holds a client's symbols for this transmission."""
    if len(payload) != _RECEIPT.size or payload[0] != _VERSION:
        raise ValueError("it is not a receipt from a radio's service of this version")
    _, number, digest, _ = _RECEIPT.unpack(payload)
    if digest != _digest(transmission):
        raise ValueError("its radio holds the symbols of another run, round or model")
    return int(number)


def _digest(transmission: Transmission) -> bytes:
    constellation = transmission.constellation
    shape = f"{transmission.length} {constellation.levels} {constellation.digits}"
    shape += " simplex" * isinstance(constellation, SimplexConstellation)
    return sha256(f"{JobName.of(transmission)} {shape}".encode()).digest()[:13]
