"""Which arrays go on the air, and the reference that is subtracted from each.

A node may return a trained model, its change, a gradient, or only some arrays. It proposes a layout
for what it returned, and the server adopts what most nodes propose.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from oacfl.codec.arrays import Arrays, is_zero

#: What a reply holds: the trained model, or a change or gradient.
Returns = Literal["model", "update"]
#: The entries that a node may add to the model unless most nodes add the same arrays.
MOST_ADDED = 1 << 22


@dataclass(frozen=True)
class ArraySpec:
    """One array of the aggregate.

    Attributes:
        reference: The name of the array, among those that the server sent, that the nodes subtract
            and the server adds back. None if they subtract nothing.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    reference: str | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        """Whether its entries are integers or flags."""
        return not self.dtype.startswith("float")


Layout = tuple[ArraySpec, ...]


def layout_of_model(model: Arrays) -> Layout:
    """What to expect from nodes that return the trained model."""
    return tuple(ArraySpec(n, a.shape, dtype_name(a.dtype), n) for n, a in model.items())


def companions(layout: Layout, model: Arrays) -> tuple[str, ...]:
    """The arrays that look like an optimiser's state: moments, or control variates.

    Such state starts from zeros or from nothing, and has one to three arrays per weight matrix.
    """
    floats = [spec for spec in layout if not spec.is_whole]
    blank = [spec for spec in floats if spec.name not in model or is_zero(model[spec.name])]
    shapes, blanks = (Counter(spec.shape for spec in specs) for specs in (floats, blank))
    matrices = [shape for shape in shapes if len(shape) > 1] or shapes
    weights = {shape: max(shapes[shape] - blanks[shape], 1) for shape in matrices}
    mirrored = all(2 * count <= shapes[shape] <= 4 * count for shape, count in weights.items())
    return tuple(spec.name for spec in blank if mirrored and shapes[spec.shape] > 1)


def oversized(proposals: Mapping[int, Layout], sent: Mapping[int, Arrays]) -> dict[int, str]:
    """By node, the cause for leaving out one that adds too much to the model by itself."""
    added = {
        node: {(s.name, s.shape) for s in layout} - {(n, a.shape) for n, a in sent[node].items()}
        for node, layout in proposals.items()
    }
    holders, causes = Counter(array for own in added.values() for array in own), {}
    for node, own in added.items():
        alone = {name: shape for name, shape in own if 2 * holders[name, shape] <= len(added)}
        if (entries := sum(map(math.prod, alone.values()))) > MOST_ADDED:
            causes[node] = (
                f"it adds {entries:,} entries that the server did not send and most clients do not "
                f"return, in {sorted(alone)[:3]}; the limit is {MOST_ADDED:,}. To add more, put "
                "them into the model that the server sends"
            )
    return causes


def agree_layout(
    proposals: Mapping[int, Layout], expected: Layout, partial: bool
) -> tuple[Layout, dict[int, str]]:
    """The layout that most nodes propose, and by node the cause for leaving out those that differ.

    With `partial`, nodes may return different arrays, and the layout is the union.
    """
    # Nodes that agree with the expected layout share one object, which saves looking at each.
    if all(proposal is expected for proposal in proposals.values()):
        return expected, {}
    known = {spec.name: spec for spec in expected}
    names = {node: frozenset(spec.name for spec in each) for node, each in proposals.items()}
    causes = {}
    if not partial:
        usual = _commonest(list(names.values()), frozenset(known), key=sorted)
        for node, own in names.items():
            if own != usual:
                missing, extra = sorted(usual - own), sorted(own - usual)
                causes[node] = f"its arrays differ from the rest: missing {missing}, extra {extra}"
    holders: dict[str, dict[int, ArraySpec]] = defaultdict(dict)
    for node, proposal in sorted(proposals.items(), key=lambda item: repr(item[1])):
        for spec in proposal if node not in causes else ():
            holders[spec.name][node] = spec
    layout = []
    for name in [n for n in known if n in holders] + [n for n in holders if n not in known]:
        specs = holders[name]
        shape = _commonest(
            [s.shape for s in specs.values()], known[name].shape if name in known else None
        )
        for node, spec in specs.items():
            if spec.shape != shape:
                causes[node] = f"array {name!r} has shape {spec.shape}; the model's is {shape}"
        layout.append(_commonest([s for s in specs.values() if s.shape == shape], known.get(name)))
    return tuple(layout), causes


@cache
def dtype_name(dtype: np.dtype[Any]) -> str:
    """NumPy works this out anew each time, which is slow beside all else on a small array."""
    return dtype.name


def _commonest(choices: Sequence[Any], favourite: Any, key: Any = repr) -> Any:
    counts = Counter(choices)
    return max(counts, key=lambda choice: (counts[choice], choice == favourite, key(choice)))
