"""An aggregate as Flower's arrays, and what is left of it after one of Flower's own optimisers.

The optimiser steps the weights, but neither the buffers nor the arrays that nobody changed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from flwr.app import Array

from oacfl.codec import arrays
from oacfl.codec.assembly import Aggregate
from oacfl.flower.storage import store, view

_NO_OPTIMISER = ("FedAvg", "FaultTolerantFedAvg")


@dataclass(frozen=True)
class StoredAggregate:
    """`arrays` are those of `facts`, which has given them up."""

    facts: Aggregate
    arrays: dict[str, Array]

    @classmethod
    def of(cls, aggregate: Aggregate) -> StoredAggregate:
        """Empties `aggregate`, so that the model is never in memory twice."""
        values = aggregate.arrays
        stored = {s.name: store(values.pop(s.name)) for s in aggregate.layout if s.name in values}
        return cls(aggregate, stored)

    def copies(self) -> dict[str, Array]:
        """Arrays that a strategy may change without changing these. They share the bytes."""
        return {name: Array(a.dtype, a.shape, a.stype, a.data) for name, a in self.arrays.items()}

    def after_optimiser(self, stepped: Mapping[str, Array]) -> dict[str, Array]:
        result = self.copies()
        for name, array in result.items():
            if name not in self.facts.unchanged and not arrays.is_buffer(name, array.dtype):
                old = view(array)
                new = self.facts.keep_sign(name, old, arrays.cast_like(old, view(stepped[name])))
                result[name] = store(np.where(new == old, old, new))  # a zero keeps its sign
        return result


def as_floats(stored: Mapping[str, Array]) -> dict[str, Array]:
    """For an optimiser, which can neither subtract flags nor square in half precision."""
    return {
        name: array
        if array.dtype in ("float32", "float64")
        else store(view(array).astype(arrays.update_dtype(array.dtype)))
        for name, array in stored.items()
    }


def has_optimiser(strategy: object, method: str) -> bool:
    """Whether this strategy's `method`, which is Flower's, does more than average."""
    owner = next(kind for kind in type(strategy).__mro__ if method in vars(kind))
    return owner.__name__ not in _NO_OPTIMISER
