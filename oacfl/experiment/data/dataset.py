"""The data sets of the built-in job, as arrays."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import unknown
from oacfl.experiment.data.examples import MAX_CLASSES, Examples
from oacfl.experiment.data.idx import read_idx_folder
from oacfl.experiment.data.options import BUILT_IN_DATA, DataOptions
from oacfl.experiment.data.userdata import read_examples

_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_TEST_SHARE = 0.2


@dataclass(frozen=True)
class Dataset:
    """Inputs are float32, (rows, features) or (rows, channels, height, width).

    Attributes:
        train_y: The classes' numbers (rows,), or in a regression float32 (rows, targets).
        classes: The name of each label; none in a regression.
        owners: For each training row, its client's number, if the data says.
        scaling: How raw values became inputs: (value - offset) / scale, where a gap in a table has
            the value `fill`. In a regression, `label_offset` and `label_scale` say the same of
            each target.
        notes: What was assumed or skipped in the user's file.
    """

    train_x: NDArray[np.float32]
    train_y: NDArray[Any]
    test_x: NDArray[np.float32]
    test_y: NDArray[Any]
    classes: list[str]
    owners: NDArray[np.int64] | None = None
    scaling: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def is_regression(self) -> bool:
        return not self.classes

    @property
    def outputs(self) -> int:
        """How many numbers a model gives for each example."""
        return int(self.train_y.shape[1]) if self.is_regression else len(self.classes)

    @property
    def commonest_share(self) -> float | None:
        """The test accuracy of always answering the training set's commonest class."""
        if self.is_regression:
            return None
        return float(np.mean(self.test_y == np.bincount(self.train_y).argmax()))

    def checksum(self) -> int:
        """Tells whether a resumed run still has the same data."""
        total = 0
        for array in (self.train_x, self.train_y, self.test_x, self.test_y, self.owners):
            if array is not None:
                total = zlib.crc32(np.ascontiguousarray(array).data, total)
        return total


def load_dataset(config: DataOptions) -> Dataset:
    if config.data == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        return _split(Examples(digits.images[:, None], digits.target, None))
    if config.data == "fashion-mnist":
        if not _DEBIAN_FASHION_MNIST.is_dir():
            raise ValueError(
                "Fashion-MNIST is not installed: run 'apt install dataset-fashion-mnist', or pass "
                "a folder with its four IDX files as --data FOLDER"
            )
        return _from_idx(_DEBIAN_FASHION_MNIST)
    path = Path(config.data)
    if path.is_dir():
        return _from_idx(path)
    if not path.exists():
        hint = "" if path.suffix else f"; {unknown('data set', path.name, BUILT_IN_DATA)}"
        raise ValueError(f"there is no file or folder {path}{hint}")
    return _split(read_examples(path, config.label_column, config.client_column, config))


def _from_idx(folder: Path) -> Dataset:
    (train_x, train_y), (test_x, test_y) = read_idx_folder(folder)
    classes = [str(label) for label in range(int(max(train_y.max(), test_y.max())) + 1)]
    return Dataset(
        np.divide(train_x[:, None], 255, dtype=np.float32),
        train_y.astype(np.int64),
        np.divide(test_x[:, None], 255, dtype=np.float32),
        test_y.astype(np.int64),
        classes,
        scaling={"offset": 0, "scale": 255},
    )


def _split(examples: Examples) -> Dataset:
    """Hold out a fifth of each class, the same for every seed, and standardise the inputs.

    Gaps are filled, and the scale is set, from the training rows alone.
    """
    classes, labels = np.unique(examples.labels, return_inverse=True)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(
            f"the labels must name 2 to {MAX_CLASSES} classes; they name {len(classes)}. "
            "For regression, write an app of your own with 'oacfl new'"
        )
    rng, held_out = np.random.default_rng(0), np.zeros(len(labels), bool)
    for label in range(len(classes)):
        rows = rng.permutation(np.flatnonzero(labels == label))
        held_out[rows[: round(len(rows) * _TEST_SHARE)]] = True
    if not held_out.any():
        raise ValueError("too few rows: no class has the three that a test example needs")
    raw, filling = examples.inputs, {}
    if raw.ndim == 2 and np.isnan(raw).any():
        fill = np.array([_median(column[~held_out]) for column in raw.T], raw.dtype)
        raw, filling = np.where(np.isnan(raw), fill, raw), {"fill": fill.tolist()}
    train = raw[~held_out]
    # Columns have units of their own; the pixels of an image share theirs.
    offset = train.mean(0, np.float64)
    scale = (train - offset).std(0 if train.ndim == 2 else None)
    scale = np.where(scale > 0, scale, 1)
    inputs = ((raw - offset) / scale).astype(np.float32)
    owners = None
    if examples.clients is not None:
        owners = np.unique(examples.clients[~held_out], return_inverse=True)[1]
    return Dataset(
        inputs[~held_out],
        labels[~held_out].astype(np.int64),
        inputs[held_out],
        labels[held_out].astype(np.int64),
        [examples.classes[name] if examples.classes else str(name) for name in classes],
        owners,
        {"offset": offset.tolist(), "scale": scale.tolist(), "features": examples.features}
        | filling,
        examples.notes,
    )


def _median(values: NDArray[Any]) -> float:
    present = values[~np.isnan(values)]
    return float(np.median(present.astype(np.float64))) if len(present) else 0.0
