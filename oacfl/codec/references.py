"""What a node subtracts from each array that it returned: an array that it was sent, or nothing.

`returns` says whether a reply is a trained model or an update. Without it the node guesses from the
values, and says so if it is in doubt where the result depends on the answer.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.codec.arrays import Arrays, is_buffer, is_real, sample
from oacfl.codec.layout import ArraySpec, Layout, dtype_name
from oacfl.codec.plan import Plan

_DECISIVE = 64  # a smaller array says too little, and follows the others


def reference_of(spec: ArraySpec, sent: Arrays) -> NDArray[Any]:
    """What is subtracted from an array, in its dtype. Zeros cost no memory."""
    source = sent.get(spec.reference) if spec.reference is not None else None
    if source is None or source.shape != spec.shape:
        return np.broadcast_to(np.zeros((), spec.dtype), spec.shape)
    return source.astype(spec.dtype, copy=False)


def propose_layout(returned: Arrays, sent: Arrays, plan: Plan) -> tuple[Layout, bool]:
    """The layout of a node's reply, and whether the node doubts its references.

    It keeps the plan's references unless they are plainly off.
    """
    for name, values in returned.items():
        if not is_real(values.dtype):
            raise ValueError(f"array {name!r} has dtype {values.dtype}, which is not a real number")
    sources, evidence = ({}, {}) if plan.returns == "update" else _sources(returned, sent, plan)
    models, doubtful = set(sources), False
    if plan.returns is None:
        models, doubtful = _guess(returned, sent, sources, evidence, plan)
    layout = (_spec(n, a, sources[n] if n in models else None, sent) for n, a in returned.items())
    return tuple(layout), doubtful


def _sources(
    returned: Arrays, sent: Arrays, plan: Plan
) -> tuple[dict[str, str], dict[str, Evidence]]:
    """By returned array, the sent one that it may have been trained from, and the evidence."""
    known = {spec.name: spec for spec in plan.layout}
    sources, evidence = {}, {}
    for name, values in returned.items():
        source = (known[name].reference if name in known else None) or name
        if source not in sent or sent[source].shape != values.shape:
            source = name
        if source in sent and sent[source].shape == values.shape:
            sources[name], evidence[name] = source, Evidence.of(values, sent[source])
        verdict = evidence[name].is_model() if name in sources else False
        moved = verdict is False or (verdict is None and name.isdigit())
        is_update = name in known and known[name].reference is None
        if moved and not is_update and (twin := _trained_from(values, sent)):
            sources[name], evidence[name] = twin, Evidence.of(values, sent[twin])
    return sources, evidence


def _guess(
    returned: Arrays,
    sent: Arrays,
    sources: Mapping[str, str],
    evidence: Mapping[str, Evidence],
    plan: Plan,
) -> tuple[set[str], bool]:
    """The arrays that are trained models, and whether that is in doubt.

    Where the function's result depends on the reference, all arrays count as changes or none does.
    Otherwise a wrong guess only adds noise, unless a model is compressed as if it were a change.
    """
    by_array = plan.rule.shift_equivariant
    matters = {True: not by_array, False: not by_array or bool(plan.compression)}

    def verdict(one: Evidence, least: int = _DECISIVE) -> bool | None:
        own = one.is_model(least)
        return None if own is not None and matters[own] and not one.is_plain(own) else own

    trusted = plan.settled or not matters[False]
    updates = {spec.name for spec in plan.layout if spec.reference is None and trusted}
    weights = {n: e for n, e in evidence.items() if not is_buffer(n, returned[n].dtype)}
    votes = [(verdict(e), returned[n].size) for n, e in weights.items() if e.count >= _DECISIVE]
    lead = sum(size if vote else -size for vote, size in votes if vote is not None)
    pooled = sum(weights.values(), Evidence())
    usual, doubtful = lead > 0 if lead else verdict(pooled, least=1), False
    if usual is None:
        usual = 2 * len(sources.keys() - updates) >= len(sources)
        doubtful = pooled.is_model(least=1) is False if by_array else pooled.ss > 0
    models = set()
    for name, source in sources.items():
        values, own = returned[name], verdict(evidence[name])
        is_model = usual if own is None or not (by_array or is_buffer(name, values.dtype)) else own
        if own is None and by_array and values.size >= _DECISIVE:
            is_model = name not in updates and (usual or evidence[name].slope > 0.25)
        if is_model or (by_array and _keeps_entries(values, sent[source])):
            models.add(name)
    return models, doubtful


def _spec(name: str, values: NDArray[Any], reference: str | None, sent: Arrays) -> ArraySpec:
    spec = ArraySpec(name, values.shape, dtype_name(values.dtype), reference)
    if reference is None:  # the mean of whole numbers need not be whole
        return spec if values.dtype.kind == "f" else replace(spec, dtype="float64")
    kind = sent[reference].dtype
    return (
        spec
        if values.dtype.kind == "f" and kind.kind != "f"
        else replace(spec, dtype=dtype_name(kind))
    )


@dataclass(frozen=True)
class Evidence:
    """Sums over a sample of a returned array r and the sent array s.

    The slope of r on s is near 1 for a trained model and near 0 for a change or a gradient.
    """

    count: int = 0
    rr: float = 0.0
    rs: float = 0.0
    ss: float = 0.0
    kept: int = 0  # r = s, where s is not zero
    zeroed: int = 0  # r = 0, likewise

    @classmethod
    def of(cls, returned: NDArray[Any], sent: NDArray[Any]) -> Evidence:
        r, s = sample(returned), sample(sent)
        if sent.dtype.kind == "b" or not np.isfinite(total := abs(r).sum() + abs(s).sum()):
            return cls(len(r), kept=len(r))
        if total > 1e100:
            r, s = r / total, s / total
        live = s != 0
        kept, zeroed = np.count_nonzero(live & (r == s)), np.count_nonzero(live & (r == 0))
        return cls(len(r), float(r @ r), float(r @ s), float(s @ s), int(kept), int(zeroed))

    def __add__(self, other: Evidence) -> Evidence:
        sums: list[Any] = [
            a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)
        ]
        return Evidence(*sums)

    @property
    def slope(self) -> float:
        return self.rs / self.ss if self.ss else 0.0

    @property
    def distance(self) -> float:
        """The squared distance of r from s."""
        return self.rr - 2 * self.rs + self.ss

    @property
    def doubt(self) -> float:
        """Four standard errors of the slope."""
        return 4 * math.sqrt(max(self.rr / self.ss - self.slope**2, 0) / max(self.count - 1, 1))

    def is_plain(self, is_model: bool) -> bool:
        """Whether the other reading is out of the question.

        A long step lowers a model's slope, and a gradient or a steady change can have any slope.
        """
        if is_model:
            return bool(self.kept) or self.distance < self.ss / 4
        most = 0.1 if self.rr < self.ss / 4 else 0
        is_slight = self.rr < self.ss / 100 or self.zeroed > self.count / 4
        return is_slight or self.slope + self.doubt < most

    def is_model(self, least: int = _DECISIVE) -> bool | None:
        """None if the sample does not tell."""
        if self.kept:
            return True
        if not self.ss:
            return None
        slope, doubt, distance = self.slope, self.doubt, self.distance
        if self.count < least:
            ratio = 400 if self.count >= 4 else 1e5
            return (
                True
                if distance * ratio < self.rr
                else False
                if self.rr * ratio < distance
                else None
            )
        if slope > 0.75 and slope - doubt > 0.5:
            return True
        if (slope < 0.25 and slope + doubt < 0.5) or (
            self.zeroed > self.count / 4 and slope - doubt < 0.25
        ):
            return False
        return None


def _keeps_entries(returned: NDArray[Any], sent: NDArray[Any]) -> bool:
    """Whether some entries came back untouched, which then must stay so. Chance explains a few."""
    kept = np.count_nonzero((returned == sent) & (sent != 0))
    return bool(
        returned.dtype.kind == "f" and returned.itemsize > 2 and kept > returned.size * 1e-4
    )


def _trained_from(values: NDArray[Any], sent: Arrays) -> str | None:
    """The sent array that `values` is a trained copy of, where names or positions have changed."""
    if values.size < _DECISIVE:
        return None
    own = sample(values, _DECISIVE)
    with np.errstate(all="ignore"):
        distances = {
            name: float(np.square(own - sample(other, _DECISIVE)).sum())
            for name, other in sent.items()
            if other.shape == values.shape and is_real(other.dtype)
        }
        near = {name: d for name, d in distances.items() if d < own @ own / 4}
    return min(near, key=near.__getitem__, default=None)
