"""What the server and the mod put into Flower's messages.

The server's settings are `oac-*` keys in the round's config. The reply gains a payload, and a
header with a byte for each array. Settings and header are made of plain scalars, so they fit the
legacy API's `config` and `metrics` as well. The payload and the model's arrays are sealed: an app
that reads one gets an error that says why.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
from numpy.lib import format as npy

from oacfl.channel.uplink import Transmission
from oacfl.codec.arrays import Arrays, is_real
from oacfl.codec.layout import ArraySpec, Layout
from oacfl.codec.plan import Header, Plan, Stream
from oacfl.codec.rules import Rule
from oacfl.core.constellation import MAX_NODES, Constellation
from oacfl.core.simplex import SimplexConstellation
from oacfl.flower.storage import view

Record = TypeVar("Record")

WIRE_VERSION = 4
PAYLOAD, HEADER = "oac-payload", "oac-header"
#: In a legacy reply the header's entries are metrics with this prefix.
LEGACY_HEADER = HEADER + "-"
_VERSION, _REQUEST, _BASES, _NEIGHBOURS = "oac-version", "oac-request", "oac-bases", "oac-owners"
#: For one node alone: the serial of its latest round, if that round did not count it.
UNCOUNTED = "oac-uncounted"
SETTINGS = _VERSION, _REQUEST, _BASES, _NEIGHBOURS, UNCOUNTED
#: The metric by which a legacy client says that its update was masked, and not sent as symbols.
MASKED = LEGACY_HEADER + "masked"
NO_MOD = (
    "its reply holds no over-the-air payload; build the client as "
    "ClientApp(mods=[over_the_air_mod])"
)
_NO_TENSORS = "_empty"  # how Flower marks legacy parameters without tensors
_MOST_ENTRIES, _MOST_AXES = 1 << 32, 32  # of a whole reply, and of one array
_UNREADABLE = (
    "this reply has not been aggregated, and holds over-the-air symbols in place of arrays. Give "
    "all the replies of a round to the aggregate_train or aggregate_fit of OverTheAir, and put "
    "code that reads them inside the strategy that it wraps. A loop of your own must pull every "
    "reply before it reads one. The ServerSide wrappers for differential privacy cannot work on "
    "a sum; use the ClientSide ones"
)
# NumPy quotes an .npy header that it cannot use, so every way of reading the array says this.
_SEAL = npy.magic(1, 0) + (len(_UNREADABLE) + 2).to_bytes(2, "little") + ascii(_UNREADABLE).encode()


@dataclass(frozen=True)
class Request:
    """One exchange as a client gets it.

    Attributes:
        train: Whether to train. Later exchanges of a round send the same result again.
        run: Tells this run's and this owner's transmissions from another's.
        owner: Whose state the client is to use; see `oacfl.flower.owners`.
        neighbours: The owners whose state the client is to keep.
        sender: The name of the uplink's client half.
        weight_key: The metric that holds a client's example count.
        record_key: The record that holds the model, if there is one of that name.
    """

    plan: Plan
    constellation: Constellation
    train: bool
    run: int
    owner: int
    neighbours: list[int]
    sender: str
    weight_key: str
    record_key: str

    def transmission(self) -> Transmission:
        plan = self.plan
        return Transmission(
            self.constellation, plan.length, self.run, plan.round, plan.attempt, plan.votes
        )

    def to_config(self) -> dict[str, Any]:
        plan = self.plan
        basis = [part for b in self.constellation.basis for part in (b.real, b.imag)]
        request = {
            **vars(self),
            "run": f"{self.run:020}",  # the downlink's size must not depend on a random id
            "owner": f"{self.owner:020}",
            "constellation": None
            if isinstance(self.constellation, SimplexConstellation)
            else basis,
            "plan": {
                **{field.name: getattr(plan, field.name) for field in fields(plan)},
                "rule": asdict(plan.rule),
                "layout": _rows(plan.layout),
                "streams": _rows(plan.streams),
                "bases": {name: [m.shape for m in basis] for name, basis in plan.bases.items()},
            },
        }
        bases = b"".join(m.astype("<f2").tobytes() for basis in plan.bases.values() for m in basis)
        neighbours = " ".join(map(str, request.pop("neighbours")))
        config = {_VERSION: WIRE_VERSION, _REQUEST: _dump(request), _NEIGHBOURS: neighbours}
        return config | ({_BASES: bases} if bases else {})  # Flower cannot count an empty entry

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Request:
        if config[_VERSION] != WIRE_VERSION:
            raise ValueError(
                f"the server speaks version {config[_VERSION]!r} of oacfl's wire format and "
                f"this client version {WIRE_VERSION}; install the same oacfl on both"
            )
        request, rest = json.loads(config[_REQUEST]), np.frombuffer(config.get(_BASES, b""), "<f2")
        plan = request["plan"]
        for name, shapes in plan["bases"].items():
            *parts, rest = np.split(rest, np.cumsum([math.prod(shape) for shape in shapes]))
            plan["bases"][name] = tuple(map(np.reshape, parts, shapes))
        plan["rule"], plan["layout"] = Rule(**plan["rule"]), _layout(plan["layout"])
        plan["streams"] = tuple(Stream(*row) for row in plan["streams"])
        constellation: Constellation = SimplexConstellation(plan["levels"])
        if request["constellation"] is not None:
            basis = np.array(request["constellation"], np.float64).view(np.complex128)
            constellation = Constellation(plan["levels"], len(basis), basis=basis)
        request["run"], request["owner"] = int(request["run"]), int(request["owner"])
        request["neighbours"] = [int(owner) for owner in config[_NEIGHBOURS].split()]
        return cls(**{**request, "plan": Plan(**plan), "constellation": constellation})


def without_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in config.items() if name not in SETTINGS}


def write_header(header: Header, request: Request, record_key: str) -> dict[str, Any]:
    plan = request.plan
    entries = {
        "owner": str(request.owner),
        "exchange": f"{plan.round}.{plan.attempt}",
        "record": record_key,
        "flags": header.traits.tobytes(),
    }
    if header.layout is not plan.layout:
        entries["layout"] = _dump(_rows(header.layout))
    if header.twins:
        entries["twins"] = _dump(header.twins)
    if header.partition is not None:
        entries["partition"] = str(header.partition)
    return entries


def as_partition(value: object) -> int | None:
    """A partition id that can serve as a node's index, also if it was written as text."""
    text = str(value) if isinstance(value, int | str) else ""
    is_index = text.isdecimal() and len(text) <= len(str(MAX_NODES)) and int(text) < MAX_NODES
    return int(text) if is_index else None


def owner_of(entries: Mapping[str, Any]) -> int | None:
    """The owner whose request a header answers."""
    text = str(entries.get("owner"))
    return int(text) if text.isdecimal() and len(text) <= 20 else None


def read_header(entries: Mapping[str, Any], plan: Plan, owner: int) -> Header:
    """Raise ValueError, naming the cause, unless these entries answer `plan`."""
    if entries.get("exchange") != f"{plan.round}.{plan.attempt}":
        raise ValueError("malformed payload: it answers another round")
    if owner_of(entries) != owner:
        raise ValueError("it answers another wrapper, or another model; aggregate each by itself")
    try:
        layout = _layout(json.loads(entries["layout"])) if "layout" in entries else plan.layout
        twins = {str(a): str(b) for a, b in json.loads(entries.get("twins", "{}")).items()}
        is_sound = isinstance(entries["record"], str) and (
            layout is plan.layout or _is_sound(layout)
        )
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        is_sound = False
    if not is_sound:
        raise ValueError("malformed payload: its header cannot be read")
    if (size := sum(spec.size for spec in layout)) > _MOST_ENTRIES:
        raise ValueError(f"its arrays have {size:,} entries, and the limit is {_MOST_ENTRIES:,}")
    if not isinstance(flags := entries.get("flags"), bytes) or len(flags) != len(layout):
        raise ValueError("malformed payload: its flags do not match the model")
    partition = as_partition(entries.get("partition"))
    return Header(layout, np.frombuffer(flags, np.uint8), twins, partition)


def seal(payload: bytes = b"") -> Array:
    """An array that the app cannot read."""
    return Array("uint8", (len(payload),), "numpy.ndarray", _SEAL + payload)


def read_payload(array: Array | None) -> bytes:
    if array is None or not array.data.startswith(_SEAL):
        raise ValueError("malformed payload: it is not an array of bytes")
    return array.data[len(_SEAL) :]


def records_of(content: RecordDict, kind: type[Record]) -> dict[str, Record]:
    """As `content.array_records` and its like, which take ten times as long.

    They also make a reference cycle, which keeps a model in memory until the next collection.
    """
    return {key: record for key, record in content.items() if isinstance(record, kind)}


def model_key(content: RecordDict, preferred: str) -> str | None:
    """Which of a message's ArrayRecords is the model: the one of that name, or else the largest."""
    records = records_of(content, ArrayRecord)
    if preferred in records:
        return preferred
    return max(
        records, key=lambda key: sum(len(a.data) for a in records[key].values()), default=None
    )


def read_arrays(record: Mapping[str, Array]) -> dict[str, Any]:
    """A record's arrays, read-only and without a copy."""
    arrays = {}
    for name, array in record.items():
        try:
            if name != _NO_TENSORS or array.data:
                arrays[name] = view(array)
        except Exception as cause:  # NumPy's reader fails in many ways on bytes that are no array
            raise ValueError(f"array {name!r} cannot be read: {cause}") from cause
    return arrays


def sent_arrays(content: RecordDict, preferred: str) -> tuple[Arrays, Arrays]:
    """The model in the server's message, and all that a reply may be measured against.

    The second also has the arrays of the other records, as "record/name".
    """
    key = model_key(content, preferred)
    records = records_of(content, ArrayRecord)
    model = {} if key is None else read_arrays(records[key])
    everything = dict(model)
    for other, record in records.items():
        for name, array in record.items() if other != key else ():
            if array.stype == "numpy.ndarray":
                everything.setdefault(f"{other}/{name}", view(array))
    return model, everything


def example_count(content: RecordDict, key: str) -> Any:
    """The entry `key` of whichever MetricRecord has it, or None."""
    records = records_of(content, MetricRecord).values()
    return next((record[key] for record in records if key in record), None)


def check_count(count: object, key: str) -> float:
    """Raise ValueError unless `count` can serve as a weight."""
    if count is None:
        raise ValueError(f"its reply needs exactly one MetricRecord that holds {key!r}")
    if count == 0:
        raise ValueError(f"it trained on zero examples ({key} is 0)")
    if not isinstance(count, int | float) or not 1e-100 < count < 1e100:
        raise ValueError(f"{key} must be one finite, positive number; got {count!r}")
    return float(count)


def _dump(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def _rows(items: tuple[Any, ...]) -> list[list[Any]]:
    return [list(vars(item).values()) for item in items]


def _layout(rows: list[list[Any]]) -> Layout:
    return tuple(
        ArraySpec(name, tuple(shape), dtype, source) for name, shape, dtype, source in rows
    )


def _is_sound(layout: Layout) -> bool:
    return len({spec.name for spec in layout}) == len(layout) and all(
        isinstance(spec.name, str)
        and isinstance(spec.reference, str | None)
        and np.dtype(spec.dtype).name == spec.dtype
        and is_real(spec.dtype)
        and all(type(length) is int and length >= 0 for length in spec.shape)
        and len(spec.shape) <= _MOST_AXES
        and math.prod(filter(None, spec.shape)) < 1 << 56  # or NumPy cannot even describe it
        for spec in layout
    )
