"""What each aggregation function asks of the codec. This is the one place that says so."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from oacfl.core.functions import Function

Dither = Literal["stratified", "common", "independent"]

#: The default step of `majority`, as a share of the range: about one RMS update.
SIGN_STEP = 1 / 3


@dataclass(frozen=True)
class Rule:
    """How updates are prepared for one kind of function.

    Attributes:
        weighted: Each node scales its update by its example count over the largest count.
        covers_all: The range covers the largest (weighted) update. Otherwise it is the one that a
            majority backs, which no minority can move.
        dither: How the nodes' random rounding is related. "stratified" errors partly cancel in a
            sum. A "common" dither keeps the values in order, so an order statistic of the rounded
            values is the unbiased rounding of the true one, however small that is.
        keep_signs: Rounding must not change a value's sign.
        shift_equivariant: Adding a constant to every value adds it to the result, so the result
            does not depend on the reference that is subtracted.
        odd: Negating every value negates the result. Only such a function means anything on a
            sketch, whose coordinates have arbitrary signs.
        ignores_outliers: Clipping the few largest updates does not change the result.
        linear: What a node leaves out of one round's result, it can add to a later one.
    """

    weighted: bool = False
    covers_all: bool = False
    dither: Dither = "independent"
    keep_signs: bool = False
    shift_equivariant: bool = False
    odd: bool = False
    ignores_outliers: bool = False
    linear: bool = False


_ORDER = Rule(dither="common", shift_equivariant=True, odd=True, ignores_outliers=True)
_EXTREME = Rule(covers_all=True, dither="common", shift_equivariant=True)
_RULES = {
    "mean": Rule(True, True, "stratified", shift_equivariant=True, odd=True, linear=True),
    "clipped-mean": Rule(True, False, "stratified", shift_equivariant=True, odd=True),
    "sum": Rule(covers_all=True, dither="stratified", odd=True, linear=True),
    "median": _ORDER,
    "trimmed-mean": _ORDER,
    "quantile": Rule(dither="common", shift_equivariant=True, ignores_outliers=True),
    "min": _EXTREME,
    "max": _EXTREME,
    "majority": Rule(keep_signs=True, odd=True, ignores_outliers=True),
    "mode": Rule(shift_equivariant=True, ignores_outliers=True),
}


def rule_for(function: Function) -> Rule:
    if function.kind == "quantile" and function.parameter in (None, 0.5):
        return _ORDER
    return _RULES.get(function.kind, Rule())


def used_levels(levels: int) -> int:
    """How many of a constellation's levels carry values: an odd number, so that one is zero.

    >>> [used_levels(levels) for levels in (2, 3, 4, 8)]
    [2, 3, 3, 7]
    """
    return 2 if levels == 2 else levels - 1 + levels % 2
