"""Everything that the server's half of the codec remembers between rounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import count, filterfalse
from typing import Any

from oacfl.codec.account import Account
from oacfl.codec.arrays import Arrays
from oacfl.codec.compression import Basis
from oacfl.codec.layout import ArraySpec, Layout, layout_of_model
from oacfl.codec.ranges import Ranges

#: The first sketches hold little, so the nodes take much the same step in each of these rounds.
#: Sent late and all together, those steps would overshoot, and leave many ReLUs dead for good.
WARM_UP = 3
_LONGEST_PAUSE = 32


@dataclass
class CodecState:
    """The server's memory.

    Attributes:
        layout: What the nodes returned in the latest round.
        model: The layout of what they had been sent.
        bases: The basis of each compressed array, by the method's name and the array's.
        sketched: The number of rounds that were compressed.
        loud: For a node that sent too loudly, the rounds that it sits out, and the last of them.
        indices: By node id, the number under which the channel knows that node.
        settled: A round has left no doubt whether the replies hold models or updates.
        summed: The arrays whose updates some node has been seen to add up.
        companions: The arrays that look like an optimiser's state.
        account: The airtime of the rounds that had a budget.
        value_layout: What the nodes returned in the latest round with an alphabet.
    """

    ranges: Ranges = field(default_factory=Ranges)
    layout: Layout = ()
    model: Layout = ()
    bases: dict[str, Basis] = field(default_factory=dict)
    loud: dict[int, tuple[int, int]] = field(default_factory=dict)
    sketched: int = 0
    indices: dict[int, int] = field(default_factory=dict)
    settled: bool = False
    summed: tuple[str, ...] = ()
    companions: tuple[str, ...] = ()
    account: Account = field(default_factory=Account)
    value_layout: Layout = ()

    @property
    def running_sums(self) -> set[str]:
        """The arrays that seem to carry one."""
        return {*self.summed, *self.companions}

    def number_nodes(self, partitions: Mapping[int, int | None]) -> None:
        """A node's index is its partition id. One without keeps the lowest that was free."""
        self.indices |= {node: index for node, index in partitions.items() if index is not None}
        if new := sorted(partitions.keys() - self.indices.keys()):
            free = filterfalse(set(self.indices.values()).__contains__, count())
            self.indices |= zip(new, free, strict=False)

    def note_loud(self, node: int, number: int) -> None:
        """Finding a loud node costs airtime, so one that is loud again sits out ever longer."""
        pause, until = self.loud.get(node, (0, -1))
        pause = (
            min(max(2 * pause, 2), _LONGEST_PAUSE) if number - _LONGEST_PAUSE <= until > 0 else 0
        )
        self.loud[node] = pause, number + pause

    def expected_layout(self, model: Arrays) -> Layout:
        """What the nodes will probably return when they are sent `model`."""
        plain = layout_of_model(model)
        if self.layout and plain == self.model:
            return self.layout
        changes = {spec.name for spec in self.layout if spec.reference is None}
        had = {spec.name for spec in self.model}
        return tuple(
            ArraySpec(s.name, s.shape, s.dtype, None) if s.name in changes & had else s
            for s in plain
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values and NumPy arrays, for a checkpoint."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> CodecState:
        ranges = dict(stored.get("ranges", {}))
        ranges["examples"] = {int(node): n for node, n in ranges.get("examples", {}).items()}
        ranges.setdefault("heaviest", max(ranges["examples"].values(), default=1.0))
        layout, model, value_layout = (
            tuple(
                ArraySpec(**{**spec, "shape": tuple(spec["shape"])}) for spec in stored.get(key, ())
            )
            for key in ("layout", "model", "value_layout")
        )
        bases = {name: tuple(basis) for name, basis in stored.get("bases", {}).items()}
        loud = {int(node): tuple(pause) for node, pause in stored.get("loud", {}).items()}
        sketched = int(stored.get("sketched", WARM_UP if bases else 0))
        indices = {int(node): index for node, index in stored.get("indices", {}).items()}
        state = cls(Ranges(**ranges), layout, model, bases, loud, sketched, indices)
        state.settled = stored.get("settled", False)
        state.summed = tuple(stored.get("summed", ()))
        state.companions = tuple(stored.get("companions", ()))
        state.account, state.value_layout = Account(**stored.get("account", {})), value_layout
        return state
