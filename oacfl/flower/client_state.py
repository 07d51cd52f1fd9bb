"""What the mod keeps in a client's `Context.state`, apart for each owner."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, MutableMapping
from contextlib import suppress
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, RecordDict
from numpy.typing import NDArray

from oacfl.codec.arrays import difference, is_real, sample
from oacfl.codec.feedback import Residual, Residuals
from oacfl.flower.storage import store, view
from oacfl.flower.wire import read_arrays, records_of

_OURS = "oacfl."
#: By record, name and size.
Samples = dict[tuple[str, str, int], NDArray[Any]]


class ClientState:
    """One owner's records. Those of the round are needed only until its next round begins."""

    def __init__(self, state: RecordDict, owner: int) -> None:
        self._state, self._prefix = state, f"{_OURS}{owner}."
        self._round = self._prefix + "round."
        #: What the client has not delivered so far.
        self.residuals = _StoredResiduals(state, self._prefix + "residual")

    def roll_back(self, serial: object) -> None:
        """That round did not count this client, so it owes what it owed before."""
        if self._has_round(serial):
            _StoredResiduals(self._state, self._round + "residual").copy_to(
                self._prefix + "residual"
            )

    def begin_round(self, neighbours: Collection[int]) -> None:
        """Drop the last round's records, and all of the owners that are gone."""
        kept = tuple(f"{_OURS}{owner}." for owner in neighbours)
        for key in [key for key in self._state if key.startswith(_OURS)]:
            if key.startswith(self._round) or not key.startswith(kept):
                del self._state[key]

    def remember(self, serial: int, content: RecordDict) -> None:
        """Keep the reply, so that a second exchange in this round needs no second training."""
        self._state[self._round + "notes"] = ConfigRecord({"serial": serial, "keys": list(content)})
        for key, record in content.items():
            self._state[f"{self._round}reply.{key}"] = record.copy()
        self.residuals.copy_to(self._round + "residual")

    def recall(self, serial: int) -> RecordDict | None:
        if not self._has_round(serial):
            return None
        notes: Any = self._state[self._round + "notes"]
        return RecordDict({k: self._state[f"{self._round}reply.{k}"].copy() for k in notes["keys"]})

    def _has_round(self, serial: object) -> bool:
        notes = self._state.get(self._round + "notes")
        return notes is not None and notes["serial"] == serial

    def for_exchange(self) -> Residuals:
        before = _StoredResiduals(self._state, self._round + "residual")
        return Residuals(before, self.residuals, _StoredArrays(self._state, self._round + "errors"))


def sample_apps_arrays(state: RecordDict) -> Samples:
    """A sample of each array that the app itself keeps."""
    samples = {}
    for key, record in records_of(state, ArrayRecord).items():
        for name, array in () if key.startswith(_OURS) else record.items():
            with suppress(ValueError):  # an app may keep any bytes there
                for values in read_arrays({name: array}).values():
                    if is_real(values.dtype):
                        samples[key, name, values.size] = sample(values)
    return samples


def changes_by_size(before: Samples, after: Samples) -> dict[int, list[NDArray[Any]]]:
    changes = defaultdict(list)
    for key in before.keys() & after.keys():
        changes[key[2]].append(difference(after[key], before[key]))
    return dict(changes)


class _StoredArrays(MutableMapping[str, Any]):
    """An ArrayRecord of the state, as NumPy arrays. It is created when first written."""

    def __init__(self, state: RecordDict, key: str) -> None:
        self._state, self._key = state, key

    def _record(self, key: str, kind: type) -> Any:
        return self._state[key] if key in self._state else kind()

    def __getitem__(self, name: str) -> Any:
        return view(self._record(self._key, ArrayRecord)[name])

    def __setitem__(self, name: str, values: NDArray[Any]) -> None:
        self._state[self._key] = record = self._record(self._key, ArrayRecord)
        record[name] = store(values)

    def __delitem__(self, name: str) -> None:
        del self._record(self._key, ArrayRecord)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._record(self._key, ArrayRecord))

    def __len__(self) -> int:
        return len(self._record(self._key, ArrayRecord))


class _StoredResiduals(_StoredArrays):
    """The same, with a ConfigRecord beside it for the rest of each `Residual`."""

    def __getitem__(self, name: str) -> Residual:
        values = super().__getitem__(name)
        return Residual.of(values, self._record(self._key + ".facts", ConfigRecord)[name])

    def __setitem__(self, name: str, residual: Any) -> None:
        super().__setitem__(name, residual.values)
        key = self._key + ".facts"
        self._state[key] = facts = self._record(key, ConfigRecord)
        facts[name] = residual.facts()

    def copy_to(self, key: str) -> None:
        for suffix in ("", ".facts"):
            self._state.pop(key + suffix, None)
            if self._key in self._state:
                self._state[key + suffix] = self._state[self._key + suffix].copy()
