"""Whose state a client keeps. An owner is one model of one wrapper.

Flower gives a model no name. So a wrapper knows its models by a few of their entries, and by the
rounds' numbers, which rise for each model.
"""

from __future__ import annotations

import math
import secrets
from collections import deque
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.arrays import Arrays, is_real, sample
from oacfl.codec.references import Evidence

#: A sample of each of a model's arrays, by name and shape.
Fingerprint = dict[tuple[str, tuple[int, ...]], NDArray[np.float64]]

#: A wrapper keeps so many models apart. Beyond that, the clients forget the one used longest ago.
MOST_MODELS = 16
_SAMPLED_ARRAYS = 32

# Copies of a wrapper know nothing of each other, so this process says which one an id belongs to.
_holders: WeakValueDictionary[tuple[int | None, int], Owner] = WeakValueDictionary()
_runs: set[int | None] = set()  # those in which the id 0 is taken
# A wrapper that is stored between its rounds is not in memory while another one trains.
_recent: deque[Owner] = deque(maxlen=4)


@dataclass(eq=False)
class Owner:
    """One model of one wrapper.

    Attributes:
        id: Names its state in the clients: 0 for a run's first owner, and random for the others.
        serial: How many rounds it has begun.
        number: The app's number for the latest of them.
        sent: The model of that round.
        repeats: That model was also the one of the round before, or there is none.
        result: What came of it, once that is known.
        uncounted: By node, the serial of its latest round, if the result left that node out.
    """

    run: int | None = None
    id: int = 0
    serial: int = 0
    number: int = 0
    sent: Fingerprint = field(default_factory=dict)
    repeats: bool = False
    result: Fingerprint = field(default_factory=dict)
    uncounted: dict[int, int] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _runs.add(self.run)
        _holders.setdefault((self.run, self.id), self)

    def claim(self, run: int) -> None:
        """Keep the id, unless this is another run or a copy of the wrapper has gone ahead."""
        if self.run != run or _holders.get((run, self.id), self).serial > self.serial:
            self.run, self.id = run, secrets.randbits(62) if run in _runs else 0
        _runs.add(run)
        _holders[run, self.id] = self
        if self not in _recent:
            _recent.append(self)

    def neighbours(self) -> list[int]:
        """The ids of this run's owners that may train again; clients drop the state of the rest."""
        return [owner.id for owner in list(_holders.values()) if owner.run == self.run]


def begin_round(owners: list[Owner], number: int, model: Arrays, run: int) -> Owner:
    """The owner of `model`, a new one if need be. It moves to the end of a wrapper's `owners`."""
    now = fingerprint(model)
    heirs = [o for o in owners if _distance(now, o.result) * 4 < _distance(now, o.sent) + 1e-300]
    earlier = [o for o in owners if o.number < number and not _are_unrelated(now, o.sent)]
    owner = min(reversed(heirs or earlier), key=lambda o: _distance(now, o.sent), default=Owner())
    owner.claim(run)
    # A sample that is also the result's has missed what training changed.
    is_same = _distance(now, owner.sent) == 0 and _distance(now, owner.result) > 0
    owner.repeats = is_same or not now
    owner.serial, owner.number, owner.sent, owner.result = owner.serial + 1, number, now, {}
    owners[:] = [*(other for other in owners if other is not owner), owner][-MOST_MODELS:]
    return owner


def fingerprint(model: Arrays) -> Fingerprint:
    largest = sorted(model, key=lambda name: (-model[name].size, name))[:_SAMPLED_ARRAYS]
    return {
        (name, model[name].shape): np.nan_to_num(sample(model[name], 64), posinf=0, neginf=0)
        for name in largest
        if is_real(model[name].dtype)
    }


def _pairs(one: Fingerprint, other: Fingerprint) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    return [(values, other[key]) for key, values in one.items() if key in other]


def _distance(one: Fingerprint, other: Fingerprint) -> float:
    """Squared, over the arrays that they share; infinite if there are none."""
    with np.errstate(over="ignore"):
        squares = [float(np.square(a - b).sum()) for a, b in _pairs(one, other)]
    return sum(squares) if squares else math.inf


def _are_unrelated(model: Fingerprint, earlier: Fingerprint) -> bool:
    evidence = sum((Evidence.of(*pair) for pair in _pairs(model, earlier)), Evidence())
    return evidence.is_model() is False or bool(model and earlier and not evidence.count)
