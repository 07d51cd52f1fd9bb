"""A run's whole state after a round, in one file that is replaced atomically.

The file is an .npz archive. Its entry `state` is JSON, in which {"array": "7"} stands for the
archive's entry "7". The archive's checksums reveal damage, and nothing in it is unpickled.
"""

from __future__ import annotations

import io
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.typing import NDArray

from oacfl.codec.feedback import Residual
from oacfl.codec.state import CodecState
from oacfl.experiment.aggregation import Aggregation
from oacfl.experiment.history import RoundRecord
from oacfl.files import write_atomically
from oacfl.flower.client_state import ClientState
from oacfl.flower.local import LocalGrid
from oacfl.flower.owners import Owner
from oacfl.flower.strategy import OverTheAir

FORMAT_VERSION = 3
_MOMENTS = ("momentum_vector", "m_t", "v_t")  # where Flower's optimisers keep their state

Arrays = dict[str, NDArray[Any]]


@dataclass
class Checkpoint:
    """Nothing else is needed, because all randomness derives from the seed and the round.

    Attributes:
        inputs: A checksum of the data and of the other files that the options name.
        samples: Some of the latest received symbols, for the report.
        codec: The server's ranges and compression bases.
        residuals: What each client has held back, by node id.
        attendance: How often each client was heard, and its joules; older versions have none.
        residual_facts: The rest of each `Residual`; older versions have none.
    """

    inputs: int
    history: list[RoundRecord]
    model: Arrays
    samples: NDArray[Any]
    moments: dict[str, Any]
    codec: dict[str, Any]
    residuals: dict[str, Arrays]
    attendance: dict[str, Any] = field(default_factory=dict)
    residual_facts: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    @classmethod
    def start(cls, inputs: int, model: ArrayRecord) -> Checkpoint:
        return cls(inputs, [], _arrays(model), np.empty((0, 1), complex), {}, {}, {})

    def capture(self, model: ArrayRecord, aggregation: Aggregation, grid: LocalGrid) -> None:
        self.model, self.attendance = _arrays(model), asdict(aggregation.attendance)
        state = vars(aggregation.optimiser)
        self.moments = {name: state[name] for name in _MOMENTS if state.get(name) is not None}
        if isinstance(aggregation.strategy, OverTheAir):
            self.codec = aggregation.strategy.codec_state.to_dict()
            owner = aggregation.strategy.model_owners[-1]
            self.residuals, self.residual_facts = {}, {}
            for node, context in grid.contexts.items():
                client = ClientState(context.state, owner.id)
                client.roll_back(owner.uncounted.get(node))
                if own := dict(client.residuals):
                    self.residuals[str(node)] = {name: r.values for name, r in own.items()}
                    self.residual_facts[str(node)] = {name: r.facts() for name, r in own.items()}

    def restore(self, aggregation: Aggregation, grid: LocalGrid) -> ArrayRecord:
        """Put the state back, and return the model."""
        vars(aggregation.optimiser).update(self.moments)
        aggregation.attendance.restore(self.attendance)
        if isinstance(aggregation.strategy, OverTheAir):
            aggregation.strategy.codec_state = CodecState.from_dict(self.codec)
            aggregation.strategy.model_owners = [owner := Owner(serial=len(self.history))]
            owner.claim(grid.run.run_id)
            for node, own in self.residuals.items():
                facts = self.residual_facts.get(node) or {n: [owner.serial, 0, 0] for n in own}
                ClientState(grid.contexts[int(node)].state, owner.id).residuals.update(
                    {name: Residual.of(values, facts[name]) for name, values in own.items()}
                )
        return _record(self.model)

    def save(self, path: Path) -> None:
        entries: dict[str, Any] = {}

        def store(value: Any) -> Any:
            if isinstance(value, RoundRecord):
                return vars(value)
            entries[key := str(len(entries))] = np.asarray(value)
            return {"array": key}

        state = json.dumps({"format_version": FORMAT_VERSION, **vars(self)}, default=store)
        archive = io.BytesIO()
        np.savez(archive, state=np.frombuffer(state.encode(), np.uint8), **entries)
        write_atomically(path, archive.getvalue())

    @classmethod
    def load(cls, path: Path) -> Checkpoint:
        content = path.read_bytes()
        try:
            with np.load(io.BytesIO(content)) as archive:
                state = json.loads(
                    archive["state"].tobytes(),
                    object_hook=lambda d: archive[d["array"]] if list(d) == ["array"] else d,
                )
            version = state.pop("format_version")
            if version == 1:  # the ranges were all that the server remembered
                state["codec"] = {"ranges": state.pop("ranges")}
            if version in range(1, FORMAT_VERSION + 1):
                return cls(**{**state, "history": [RoundRecord(**r) for r in state["history"]]})
        except Exception as cause:  # zipfile, NumPy and json each fail in ways of their own
            raise ValueError(
                f"the checkpoint {path} is damaged ({type(cause).__name__}). Nothing was changed. "
                "Restore it from a backup, or move it away and resume to start again at round 1"
            ) from cause
        raise ValueError(
            f"the checkpoint {path} has format_version {version!r}, and this oacfl reads "
            f"up to {FORMAT_VERSION}; upgrade oacfl"
        )


def _arrays(record: ArrayRecord) -> Arrays:
    return {name: array.numpy() for name, array in record.items()}


def _record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(values) for name, values in arrays.items()})
