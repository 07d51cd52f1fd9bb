"""Updates of real models' arrays, which come in every dtype and not all of which are weights."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Arrays = Mapping[str, NDArray[Any]]

_VARIANCE = re.compile(r"(^|(?<!log)[._/])var(iance)?(:\d+)?$")
_RUNNING_STATISTIC = re.compile(r"(running|moving)_(mean|var|variance)(:\d+)?$")


def is_real(dtype: DTypeLike) -> bool:
    return np.dtype(dtype).kind in "biuf"


def update_dtype(dtype: DTypeLike) -> type[np.floating[Any]]:
    """The float type in which an array's updates are held."""
    return np.float32 if np.dtype(dtype) in (np.float16, np.float32) else np.float64


def is_variance(name: str) -> bool:
    return bool(_VARIANCE.search(name))


def is_buffer(name: str, dtype: DTypeLike) -> bool:
    """Whether an array is counted or measured, so that no optimiser should step it."""
    return np.dtype(dtype).kind != "f" or bool(_RUNNING_STATISTIC.search(name))


def difference(new: NDArray[Any], old: NDArray[Any]) -> NDArray[Any]:
    """new - old, flat. An infinity or NaN that was already there, as in a mask, gives zero."""
    return difference_and_peak(new, old)[0]


def difference_and_peak(new: NDArray[Any], old: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """The `difference`, and its largest magnitude."""
    new, old = new.ravel(), old.ravel()
    if _is_wide_integer(old.dtype) and new.dtype == old.dtype:
        # Subtract first: float64 cannot hold these integers, but it can hold a small difference.
        distance = (np.maximum(new, old) - np.minimum(new, old)).view(np.uint64)
        return np.where(new >= old, 1.0, -1.0) * distance, float(distance.max(initial=0))
    with np.errstate(invalid="ignore", over="ignore"):
        update = np.subtract(new, old, dtype=np.result_type(update_dtype(old.dtype), new.dtype))
        update = update.astype(update_dtype(old.dtype), copy=False)
    if not np.isfinite(size := peak(update)):
        update[(new == old) | (np.isnan(new) & np.isnan(old))] = 0
        size = peak(update)
    return update, size


def peak(values: NDArray[Any]) -> float:
    """The largest magnitude of float values, without an array of magnitudes."""
    return float(np.maximum(values.max(initial=0), -values.min(initial=0)))


def sample(values: NDArray[Any], count: int = 1024) -> NDArray[np.float64]:
    """About so many entries, evenly spread; the same ones of any array of that size."""
    return values.flat[:: values.size // count | 1].astype(np.float64)


def is_zero(values: NDArray[Any]) -> bool:
    return not (values.flat[:16].any() or values.any())


def is_finite(values: NDArray[Any]) -> bool:
    """`np.isfinite(values).all()` without an array of flags."""
    return bool(np.isfinite(peak(values)))


def add(old: NDArray[Any], update: NDArray[Any], overwrite: bool = False) -> NDArray[Any]:
    """old + update, in the shape and dtype of `old`. Integers are rounded and saturate.

    With `overwrite`, the result may take the memory of `update`.
    """
    flat = old.ravel()
    with np.errstate(invalid="ignore", over="ignore"):
        if old.dtype.kind == "f":
            # Subtracting leaves a negative zero as it is, where adding zero would not.
            new = np.subtract(0, update, out=update if overwrite else None)
            return cast_like(old, np.subtract(flat, new, out=new))
        if old.dtype.kind == "b":
            return np.asarray(flat + update > 0.5).reshape(old.shape)
        bounds, step = np.iinfo(old.dtype), np.rint(update)
        distance = np.minimum(abs(step), 2.0**63).astype(np.uint64)
        # Modulo 2^64 these differences are exact for every integer type.
        wide = flat.astype(np.uint64)
        room_up, room_down = np.uint64(bounds.max) - wide, wide - np.uint64(bounds.min % 2**64)
        up, down = wide + np.minimum(distance, room_up), wide - np.minimum(distance, room_down)
    return np.asarray(np.where(step > 0, up, down).astype(old.dtype)).reshape(old.shape)


def cast_like(old: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
    """`new` in the shape and float dtype of `old`, whose entries stay where it is not finite."""
    with np.errstate(over="ignore"):
        result = np.asarray(new, old.dtype).reshape(old.shape)
    return result if is_finite(result) else np.where(np.isfinite(result), result, old)


def keep_positive(old: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
    """Where quantisation noise took a positive entry to zero or below, shrink it instead."""
    shrunk = np.minimum(np.maximum(old / 4, np.finfo(old.dtype).tiny), old)
    return np.where((new <= 0) & (old >= 0), shrunk, new).astype(old.dtype)


def keep_total(old: NDArray[Any], raised: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
    """Take what `raised` has more than `new` off its entries that rose, or its mean is biased.

    >>> keep_total(np.zeros(3), np.array([0.0, 2, 6]), np.array([-2.0, 2, 6])).tolist()
    [0.0, 1.5, 4.5]
    """
    if new.dtype.kind != "f" or not (is_finite(old) and (excess := (raised - new).sum()) > 0):
        return raised
    rises = np.maximum(raised - np.maximum(old, 0), 0)
    return np.asarray(raised - rises * (excess / max(rises.sum(), excess)), new.dtype)


def _is_wide_integer(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "iu" and dtype.itemsize == 8
