"""Standardising inputs and targets by the training rows, with a record of how it was done."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Scaled = tuple[NDArray[np.float32], NDArray[np.float32], dict[str, Any]]  # train, test, record

_BLOCK = 2**18  # values at a time, so that no float64 copy of all the images is made


def scale_inputs(raw: NDArray[Any], held_out: Mask) -> Scaled:
    """Centre each column or pixel, after filling a table's gaps with the column's median."""
    filling = {}
    if raw.ndim == 2 and np.isnan(raw).any():
        fill = np.array([_median(column[~held_out]) for column in raw.T], raw.dtype)
        raw, filling = np.where(np.isnan(raw), fill, raw), {"fill": fill.tolist()}
    train = raw[~held_out]
    # Columns have units of their own; the pixels of an image share theirs.
    offset = train.mean(0, np.float64)
    scale = (train - offset).std(0 if train.ndim == 2 else None)
    scale = np.where(scale > 0, scale, 1)
    inputs = ((raw - offset) / scale).astype(np.float32)
    record = {"offset": offset.tolist(), "scale": scale.tolist()} | filling
    return inputs[~held_out], inputs[held_out], record


def scale_channels(images: NDArray[Any], held_out: Mask) -> Scaled:
    """Give each channel mean 0 and variance 1. The record has the shape (channels, 1, 1)."""
    step = max(1, _BLOCK // images[0].size)
    train, test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
    blocks = np.split(train, range(step, len(train), step))
    count = len(train) * images[0, 0].size
    offset = sum(images[rows].sum((0, 2, 3), np.float64) for rows in blocks) / count
    offset = np.reshape(offset, (-1, 1, 1))
    squares = sum(np.square(images[rows] - offset).sum((0, 2, 3)) for rows in blocks)
    scale = np.sqrt(squares / count).reshape(-1, 1, 1)
    scale[scale <= 1e-12 * abs(offset)] = 1  # a constant channel, but for the mean's rounding

    def standardised(rows: NDArray[np.intp]) -> NDArray[np.float32]:
        result = np.empty((len(rows), *images.shape[1:]), np.float32)
        for start in range(0, len(rows), step):
            block = images[rows[start : start + step]] - offset
            np.divide(block, scale, out=result[start : start + step])
        return result

    record = {"offset": offset.tolist(), "scale": scale.tolist()}
    return standardised(train), standardised(test), record


def scale_targets(labels: NDArray[Any], held_out: Mask) -> tuple[NDArray[Any], dict[str, Any]]:
    """The targets of all rows as float32 (rows, targets), and the record."""
    targets = labels.reshape(len(labels), -1).astype(np.float64)
    if not abs(targets).max() <= np.finfo(np.float32).max:
        raise ValueError("the label holds a number that is too large for float32")
    train = targets[~held_out]
    varies = np.ptp(train, axis=0) > 0
    if not varies.any():
        raise ValueError(
            "the label is the same in every training row, so there is nothing to learn"
        )
    offset, scale = train.mean(0), np.where(varies, train.std(0), 1)
    record = {"label_offset": offset.tolist(), "label_scale": scale.tolist()}
    return ((targets - offset) / scale).astype(np.float32), record


def _median(values: NDArray[Any]) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present.astype(np.float64))) if len(present) else 0.0
