"""Symmetric functions of the nodes' values, evaluated on their histogram."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.checks import real_number, unknown
from oacfl.core.histograms import Histograms, as_counts, check_alphabet

Values = NDArray[np.float64]
_EXPANDED = 1 << 20  # the most raw values that `from_values` lays out at once


@dataclass(frozen=True)
class _ShapeChecked:
    """Unlike a closure, this leaves a `Function` fit to be compared and pickled."""

    evaluate: Callable[[Histograms, Values], Values]

    def __call__(self, histograms: Histograms, alphabet: Values) -> Values:
        check_alphabet(histograms, alphabet)
        return self.evaluate(histograms, alphabet)


@dataclass(frozen=True)
class Function:
    """A symmetric function. Wherever one is expected, a built-in's name will do as well.

    Call it with histograms (..., Q) and the ascending alphabet (Q,) of the values that the levels
    stand for. Rows may count different numbers of nodes; a row that counts none gives NaN, except
    that an empty sum or vote is 0 and an empty product 1.

    >>> Function.named("median")([[1, 0, 2], [2, 1, 0]], alphabet=[10, 20, 30]).tolist()
    [30.0, 10.0]
    >>> spread = Function.from_values(lambda values: np.ptp(values, axis=0), name="spread")
    >>> spread([[1, 0, 2], [2, 1, 0]], alphabet=[10, 20, 30]).tolist()
    [20.0, 10.0]

    Attributes:
        name: The key of this function's results.
        evaluate: Maps histograms (M, Q) and an alphabet (Q,) to (M,). It checks only their shapes.
        kind: The built-in function that this is, or "custom".
        parameter: The built-in's parameter, if one was given.
        reduce: Maps ascending columns of values (K, M) to (M,), if the function was given so.
    """

    name: str
    evaluate: Callable[[Histograms, Values], Values] = field(repr=False)
    kind: str = "custom"
    parameter: float | None = None
    reduce: Callable[[Values], ArrayLike] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "evaluate", _ShapeChecked(self.evaluate))

    def __call__(self, histograms: ArrayLike, alphabet: ArrayLike) -> Values:
        counts, values = np.asarray(histograms), np.array(alphabet, np.float64)
        if values.ndim != 1 or counts.shape[-1:] != values.shape or not values.size:
            raise ValueError(
                "histograms must have one column for each entry of the alphabet; "
                f"got shapes {counts.shape} and {values.shape}"
            )
        if not np.isfinite(values).all() or (np.diff(values) <= 0).any():
            raise ValueError("alphabet must be finite and strictly ascending")
        if counts.dtype.kind not in "iu" or (counts < 0).any():
            raise ValueError("histograms must hold whole numbers that are not negative")
        rows = np.ascontiguousarray(counts.reshape(-1, len(values)), np.int32)
        return self.evaluate(rows, values).reshape(counts.shape[:-1])

    def of_values(self, values: Values) -> Values:
        """The function of each column of unrounded values (K, M). A threshold is 0 by default.

        >>> Function.named("median").of_values(np.array([[0.1, 5], [0.7, 3], [0.2, 4]])).tolist()
        [0.2, 4.0]
        """
        if self.kind in _OF_VALUES:
            given = () if self.parameter is None else (self.parameter,)
            return np.asarray(_OF_VALUES[self.kind](values, *given), np.float64)
        if self.reduce:
            return _one_a_row(self.name, self.reduce(np.sort(values, axis=0)), values.shape[1])
        columns = (np.unique(column, return_counts=True) for column in values.T)
        return np.array([self(counts, alphabet) for alphabet, counts in columns])

    @classmethod
    def named(cls, name: str, **parameter: float) -> Function:
        """A built-in function: `named("quantile", q=0.9)` or, the same, `named("quantile:0.9")`."""
        kind, colon, text = (part.strip() for part in name.partition(":"))
        if kind not in _BUILT_IN:
            raise ValueError(unknown("function", kind, _BUILT_IN))
        entry = _BUILT_IN[kind]
        if not colon and not parameter:
            return cls(kind, entry.evaluate, kind)
        if not entry.parameter:
            raise ValueError(f"{kind} takes no parameter")
        if list(parameter) != ([] if colon else [entry.parameter]):
            raise ValueError(f"{kind} takes one parameter, {entry.parameter}")
        try:
            given = float(text) if colon else parameter[entry.parameter]
        except ValueError:
            raise ValueError(
                f"the {entry.parameter} of {kind} must be a number, as in '{kind}:0.25'; "
                f"got {text!r}"
            ) from None
        value = real_number(f"the {entry.parameter} of {kind}", given, entry.low, entry.high)
        label = name if colon else f"{kind}:{value:.15g}"
        return cls(label, partial(_with_parameter, entry.evaluate, value), kind, value)

    @classmethod
    def from_histogram(
        cls, function: Callable[[Histograms, Values], ArrayLike], name: str | None = None
    ) -> Function:
        """Wrap `function(histograms (M, Q), alphabet (Q,)) -> (M,)`."""
        label = name or _name_of(function)
        return cls(label, partial(_of_histograms, function, label))

    @classmethod
    def from_values(
        cls,
        function: Callable[[Values], ArrayLike],
        name: str | None = None,
        *,
        vectorised: bool = True,
    ) -> Function:
        """Wrap `function(values (K, M)) -> (M,)`; each column holds K values, ascending.

        With `vectorised=False` the function maps one column (K,) to a number, and is called once
        for each distinct histogram.
        """
        label = name or _name_of(function)
        evaluate = partial(_of_expanded, function, label, vectorised)
        return cls(label, evaluate, reduce=function if vectorised else None)


# These are no closures, so that a Function can be pickled whenever the user's function can.
def _with_parameter(
    evaluate: Callable[..., Values], parameter: float, histograms: Histograms, alphabet: Values
) -> Values:
    return evaluate(histograms, alphabet, parameter)


def _of_histograms(
    function: Callable[..., ArrayLike], name: str, histograms: Histograms, alphabet: Values
) -> Values:
    heard = histograms.any(axis=1)
    result = np.full(len(histograms), np.nan)
    if heard.any():
        values = function(histograms[heard], alphabet.copy())
        result[heard] = _one_a_row(name, values, int(heard.sum()))
    return result


def _of_expanded(
    function: Callable[[Values], ArrayLike],
    name: str,
    vectorised: bool,
    histograms: Histograms,
    alphabet: Values,
) -> Values:
    def of_equal_size(rows: Histograms) -> Values:
        if vectorised:
            values = np.repeat(np.tile(alphabet, len(rows)), rows.ravel())
            return _one_a_row(name, function(values.reshape(len(rows), -1).T), len(rows))
        distinct, index = np.unique(rows, axis=0, return_inverse=True)
        each: list[Any] = [function(np.repeat(alphabet, row)) for row in distinct]
        return _one_a_row(name, each, len(distinct))[index.ravel()]

    sizes = histograms.sum(axis=1)
    result = np.full(len(histograms), np.nan)
    for nodes in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == nodes)
        for part in np.array_split(rows, min(len(rows), len(rows) * nodes // _EXPANDED + 1)):
            result[part] = of_equal_size(histograms[part])
    return result


def as_function(function: object) -> Function:
    """Accept a name or a `Function`."""
    if isinstance(function, Function):
        return function
    if isinstance(function, str):
        return Function.named(function)
    raise TypeError(
        f"expected a function's name or an oacfl.Function; got {function!r}. "
        "Wrap your own function in Function.from_values or Function.from_histogram"
    )


def as_functions(functions: str | Function | Iterable[str | Function]) -> list[Function]:
    """Accept one function or several, whose names must differ."""
    several = isinstance(functions, Iterable) and not isinstance(functions, str)
    result = [as_function(f) for f in (functions if several else [functions])]  # type: ignore[union-attr]
    names = [function.name for function in result]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two functions are named {repeated[0]!r}; give each a name of its own")
    return result


def results_differ(
    function: Function, first: Values, second: Values, alphabet: Values
) -> NDArray[np.bool_]:
    """Where two arrays of a function's results differ by more than rounding."""
    # Sums cancel, so their rounding follows the alphabet; products can be tiny and still differ.
    scale = float(abs(alphabet).max())
    slack = 1e-12 * {"product": 0.0, "variance": scale**2}.get(function.kind, scale)
    with np.errstate(invalid="ignore"):
        return abs(first - second) > slack + 1e-12 * np.minimum(abs(first), abs(second))


def _name_of(function: object) -> str:
    return str(getattr(function, "__name__", "custom")).replace("<lambda>", "custom")


def _one_a_row(name: str, result: ArrayLike, rows: int) -> Values:
    values = np.asarray(result, np.float64)
    if values.shape != (rows,):
        raise ValueError(
            f"function {name!r} must give one number for each of {rows} histograms; got shape "
            f"{values.shape}. A function of values (K, M) reduces axis 0, or is wrapped with "
            "vectorised=False; a function of histograms (M, Q) reduces axis 1"
        )
    return values


def _kernels() -> ModuleType:
    from oacfl.core import reductions  # loads numba

    return reductions


def _sum(histograms: Histograms, alphabet: Values) -> Values:
    return np.asarray(_kernels().total(as_counts(histograms), alphabet))


def _nodes(histograms: Histograms) -> Values:
    return np.asarray(_kernels().row_totals(as_counts(histograms)), np.float64)


def _mean(histograms: Histograms, alphabet: Values) -> Values:
    with np.errstate(invalid="ignore"):
        return _sum(histograms, alphabet) / _nodes(histograms)


def _product(histograms: Histograms, alphabet: Values) -> Values:
    with np.errstate(over="ignore", invalid="ignore"):
        product = np.prod(alphabet**histograms, axis=1)
    return np.where(histograms[:, alphabet == 0].any(axis=1), 0.0, product)


def _quantile(histograms: Histograms, alphabet: Values, q: float = 0.5) -> Values:
    return np.asarray(_kernels().quantile(as_counts(histograms), alphabet, q))


def _trimmed_mean(histograms: Histograms, alphabet: Values, trim: float = 0.2) -> Values:
    return np.asarray(_kernels().trimmed_mean(as_counts(histograms), alphabet, trim))


def _majority(histograms: Histograms, alphabet: Values, step: float = 1.0) -> Values:
    return step * np.sign(_sum(histograms, np.sign(alphabet)))


def _threshold(histograms: Histograms, alphabet: Values, threshold: float | None = None) -> Values:
    nodes = _nodes(histograms)
    limit = nodes * (alphabet[0] + alphabet[-1]) / 2 if threshold is None else threshold
    # A sum that equals the limit must not pass it by a rounding error.
    slack = 4 * np.finfo(np.float64).eps * len(alphabet) * _sum(histograms, abs(alphabet))
    return np.where(nodes > 0, _sum(histograms, alphabet) > limit + slack, np.nan)


def _variance(histograms: Histograms, alphabet: Values) -> Values:
    deviations = alphabet - _mean(histograms, alphabet)[:, None]
    return np.asarray((histograms * deviations**2).sum(axis=1) / _nodes(histograms))


def _mode(histograms: Histograms, alphabet: Values) -> Values:
    return np.where(_nodes(histograms) > 0, alphabet[histograms.argmax(axis=1)], np.nan)


class _BuiltIn(NamedTuple):
    evaluate: Callable[..., Values]
    parameter: str = ""
    low: float = -sys.float_info.max
    high: float = sys.float_info.max


_BUILT_IN = {
    "sum": _BuiltIn(_sum),
    "mean": _BuiltIn(_mean),
    "clipped-mean": _BuiltIn(_mean),  # it differs from the mean in the range that training gives it
    "product": _BuiltIn(_product),
    "min": _BuiltIn(partial(_quantile, q=0.0)),
    "max": _BuiltIn(partial(_quantile, q=1.0)),
    "median": _BuiltIn(_quantile),
    "quantile": _BuiltIn(_quantile, "q", 0, 1),
    "trimmed-mean": _BuiltIn(_trimmed_mean, "trim", 0, 0.499),
    "majority": _BuiltIn(_majority, "step", 1e-30, 1e30),
    "threshold": _BuiltIn(_threshold, "threshold"),
    "variance": _BuiltIn(_variance),
    "mode": _BuiltIn(_mode),
}
FUNCTION_NAMES = tuple(_BUILT_IN)


def _trimmed(values: Values, trim: float = 0.2) -> Values:
    cut = int(trim * len(values))
    return np.asarray(np.sort(values, axis=0)[cut : len(values) - cut].mean(axis=0))


_OF_VALUES: dict[str, Callable[..., Any]] = {
    "sum": partial(np.sum, axis=0),
    "mean": partial(np.mean, axis=0),
    "clipped-mean": partial(np.mean, axis=0),
    "product": partial(np.prod, axis=0),
    "min": partial(np.min, axis=0),
    "max": partial(np.max, axis=0),
    "median": partial(np.median, axis=0),
    "quantile": lambda values, q=0.5: np.quantile(values, q, axis=0),
    "trimmed-mean": _trimmed,
    "majority": lambda values, step=1.0: step * np.sign(np.sign(values).sum(axis=0)),
    "threshold": lambda values, threshold=0.0: values.sum(axis=0) > threshold,
    "variance": partial(np.var, axis=0),
}
