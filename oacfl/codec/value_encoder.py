"""A node's half of a round with an alphabet: each value becomes the level of its place there."""

import numpy as np

from oacfl.codec.arrays import Arrays, is_real
from oacfl.codec.layout import ArraySpec, dtype_name
from oacfl.codec.plan import Header, Plan
from oacfl.codec.traits import Trait
from oacfl.core.alphabet import places
from oacfl.core.quantiser import Symbols


def encode_values(plan: Plan, returned: Arrays, partition: int | None) -> tuple[Symbols, Header]:
    """The symbols (plan.length,). An array of the plan that the node lacks is all level 0.

    Raises ValueError for a value that is not in the alphabet.
    """
    for name, values in returned.items():
        if not is_real(values.dtype):
            raise ValueError(f"array {name!r} has dtype {values.dtype}, which is not a real number")
    layout = tuple(ArraySpec(n, a.shape, dtype_name(a.dtype), None) for n, a in returned.items())
    layout = plan.layout if set(layout) == set(plan.layout) else layout
    symbols, members, start = np.zeros(plan.length, np.uint8), np.array(plan.alphabet), 0
    for stream in plan.streams:
        if stream.array in returned and returned[stream.array].size == stream.size:
            values = returned[stream.array].ravel()
            symbols[start : start + stream.size], strangers = places(values, members)
            if strangers.any():
                raise ValueError(
                    f"array {stream.array!r} holds {values[strangers.argmax()]}, which is not in "
                    f"the alphabet of {len(members)} values from {members[0]:g} to {members[-1]:g}"
                )
        start += stream.size
    return symbols, Header(layout, np.full(len(layout), Trait.CHANGED, np.uint8), {}, partition)
