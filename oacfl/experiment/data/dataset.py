"""The data sets of the built-in job, as arrays."""

from __future__ import annotations

import re
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import unknown
from oacfl.experiment.data.examples import FOR_REGRESSION, MAX_CLASSES, Examples
from oacfl.experiment.data.idx import read_idx_folder
from oacfl.experiment.data.kinds import is_cifar_file, kind_of
from oacfl.experiment.data.options import BUILT_IN_DATA, DataOptions
from oacfl.experiment.data.scaling import scale_channels, scale_inputs, scale_targets
from oacfl.experiment.data.userdata import read_examples

_DEBIAN_FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
_TEST_SHARE = 0.2
_ONLY_CLASSES = {"idx": "IDX files", "cifar": "CIFAR", "images": "a folder of images"}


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
    regression = config.task == "regression"
    if config.data in BUILT_IN_DATA:
        if regression:
            raise _no_targets(config.data)
        return _digits() if config.data == "digits" else _fashion_mnist()
    path = Path(config.data)
    _check_path(path)
    kind = kind_of(path)
    if regression and kind in _ONLY_CLASSES:
        raise _no_targets(f"{path}, taken as {_ONLY_CLASSES[kind]},")
    if kind == "idx":
        return _from_idx(path)
    # The readers load on demand, since the command's help imports this package.
    if kind == "cifar":
        from oacfl.experiment.data.cifar import read_cifar

        return _split(read_cifar(path, config.label_column))
    if kind == "images":
        from oacfl.experiment.data.image_folder import read_image_folder

        return _split(read_image_folder(path, config.image_size))
    examples = read_examples(path, config.label_column, config.client_column, config)
    return _split(examples, regression)


def _no_targets(data: str) -> ValueError:
    return ValueError(
        f"{data} has only classes; --task regression needs a table or an .npz file as --data"
    )


def _check_path(path: Path) -> None:
    if path.is_file():
        if is_cifar_file(path):
            raise ValueError(f"{path} is one file of CIFAR; pass its folder: --data {path.parent}")
        if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
            raise ValueError(f"{path} is a zip archive; unpack it, and pass its folder or file")
    elif not path.exists():
        hint = "" if path.suffix else f"; {unknown('data set', path.name, BUILT_IN_DATA)}"
        if cifar := re.fullmatch(r"cifar[-_ ]?(100?)?(-[a-z-]+)?(\.tar\.gz)?", path.name.lower()):
            hint = (
                f", and oacfl downloads nothing. Get cifar-{cifar[1] or 10}-python.tar.gz from "
                "https://www.cs.toronto.edu/~kriz/cifar.html, and pass that file, or the folder "
                "that holds it, as --data"
            )
        raise ValueError(f"there is no file or folder {path}{hint}")


def _digits() -> Dataset:
    from sklearn.datasets import load_digits

    digits = load_digits()
    return _split(Examples(digits.images[:, None], digits.target, None))


def _fashion_mnist() -> Dataset:
    if not _DEBIAN_FASHION_MNIST.is_dir():
        raise ValueError(
            "Fashion-MNIST is not installed: run 'apt install dataset-fashion-mnist', or pass "
            "a folder with its four IDX files as --data FOLDER"
        )
    return _from_idx(_DEBIAN_FASHION_MNIST)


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


def _split(examples: Examples, regression: bool = False) -> Dataset:
    """Set the test rows apart, and standardise by the training rows alone."""
    held_out, label_scaling = examples.held_out, dict[str, Any]()
    if regression:
        if held_out is None:
            held_out = _hold_out(np.zeros(len(examples.labels), np.int64))
            if not held_out.any():
                raise ValueError(f"too few rows: a test example needs three; got {len(held_out)}")
        classes: list[str] = []
        labels, label_scaling = scale_targets(examples.labels, held_out)
    else:
        classes, labels = _number_classes(examples)
        held_out = _hold_out(labels) if held_out is None else held_out
        if not held_out.any():
            hint = "" if examples.classes else f". {FOR_REGRESSION}"
            raise ValueError(
                f"too few rows: no class has the three that a test example needs{hint}"
            )
    scale = scale_channels if examples.by_channel else scale_inputs
    train_x, test_x, scaling = scale(examples.inputs, held_out)
    owners = None
    if examples.clients is not None:
        owners = np.unique(examples.clients[~held_out], return_inverse=True)[1]
    scaling |= {"features": examples.features} | label_scaling
    train_y, test_y = labels[~held_out], labels[held_out]
    return Dataset(train_x, train_y, test_x, test_y, classes, owners, scaling, examples.notes)


def _number_classes(examples: Examples) -> tuple[list[str], NDArray[Any]]:
    """The classes' names, and each row's class."""
    if examples.classes and examples.held_out is not None:  # a published set keeps its numbers
        names, labels = examples.classes, examples.labels
    else:
        values, labels = np.unique(examples.labels, return_inverse=True)
        names = [examples.classes[v] if examples.classes else _name(v) for v in values]
    if not 2 <= len(names) <= MAX_CLASSES:
        raise ValueError(
            f"the labels must name 2 to {MAX_CLASSES} classes; they name {len(names)}"
            + f". {FOR_REGRESSION}" * (len(names) > 1)
        )
    return names, labels.astype(np.int64)


def _name(label: object) -> str:
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)


def _hold_out(labels: NDArray[np.int64]) -> NDArray[np.bool_]:
    """A fifth of each class, the same for every seed."""
    rng, held_out = np.random.default_rng(0), np.zeros(len(labels), bool)
    for label in np.unique(labels):
        rows = rng.permutation(np.flatnonzero(labels == label))
        held_out[rows[: round(len(rows) * _TEST_SHARE)]] = True
    return held_out
