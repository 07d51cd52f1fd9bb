"""Labelled examples from a NumPy .npz file, which may have a test set of its own."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import unknown
from oacfl.experiment.data.examples import CLIENT, FOR_REGRESSION, MAX_CLASSES, Examples
from oacfl.experiment.data.parts import part_of

Arrays = dict[str, NDArray[Any]]
Part = dict[str, str]  # the arrays' names, by what is left of them without "train" or "test"

_LARGEST = float(np.finfo(np.float32).max)
_INPUTS = ("x", "", "data", "image", "images", "img", "imgs", "input", "inputs", "features")
_LABELS = ("y", "label", "labels", "target", "targets")
_CLIENTS = (CLIENT, "clients", "client_id", "client_ids")
_CLASS_NAMES = ("classes", "class_names", "label_names", "target_names")


def read_npz(path: Path, label: str, client: str | None, regression: bool) -> Examples:
    with path.open("rb") as file:
        try:
            with np.load(file) as archive:
                arrays = dict(archive)
        except Exception as cause:  # zipfile and NumPy each fail in ways of their own
            raise ValueError(f"{path} is not an .npz file of plain arrays: {cause}") from None
    try:
        if not arrays:
            raise ValueError("it holds no arrays")
        for name, array in arrays.items():
            if not isinstance(array, np.ndarray):
                raise ValueError(f"{name!r} is not a NumPy array")
        label = "y" if label == "label" and label not in arrays and "y" in arrays else label
        if parts := _find_parts(arrays, label):
            return _read_split(path, arrays, parts, label, client, regression)
        return _read_whole(path, arrays, label, client, regression)
    except ValueError as cause:
        raise ValueError(f"{path}: {cause}") from None


def _read_whole(
    path: Path, arrays: Arrays, label: str, client: str | None, regression: bool
) -> Examples:
    client = client or (CLIENT if CLIENT in arrays else None)
    for name in filter(None, (label, client)):
        if name not in arrays:
            raise ValueError(unknown("array", name, arrays))
    names = [name for name in arrays if name not in (label, client)]
    _check(arrays, label, names, client)
    if not names:
        raise ValueError(f"it holds no inputs beside {label!r}")
    labels, notes = _as_labels(label, arrays[label], regression), []
    if not regression and (fractions := _fractions(label, labels)):
        # Stored runs have taken such labels as classes, so what could be read still is.
        sizes = np.unique(labels, return_counts=True)[1]
        if len(sizes) > MAX_CLASSES or sizes.max() < 3:
            raise ValueError(f"{fractions}, which name no classes. {FOR_REGRESSION}")
        notes.append(f"{path}: {fractions}, and each value is taken as a class. {FOR_REGRESSION}")
    owners = _column(client, arrays[client]) if client else None
    inputs = _as_inputs([arrays[name] for name in names])
    return Examples(inputs, labels, owners, names, tuple(notes))


def _find_parts(arrays: Arrays, label: str) -> dict[str, Part]:
    """The arrays of each part, and under "" the others; nothing if the file has no split."""
    parts: dict[str, Part] = {"": {}}
    for name in arrays:
        part, rest = part_of(name) or ("", name.lower())
        # A second array for the same role stays under its full name, which is then ambiguous.
        names = parts.setdefault(part, {})
        names[f"{rest}/{name}" if rest in names else rest] = name
    words = _label_words(label)
    tests = [parts.get(part, {}) for part in ("test", "validation")]
    if any(part.keys() & words and part.keys() & _INPUTS for part in tests):
        return parts
    # With a label at hand, names such as "test_data" are those of plain columns.
    roles = {rest for part, names in parts.items() if part for rest in names}
    return parts if label not in arrays and roles & {*words, *_INPUTS} else {}


def _label_words(label: str) -> Collection[str]:
    return _LABELS if label == "label" else [(part_of(label) or ("", label.lower()))[1]]


def _read_split(
    path: Path,
    arrays: Arrays,
    parts: dict[str, Part],
    label: str,
    client: str | None,
    regression: bool,
) -> Examples:
    train = parts.get("train") or parts[""]
    train_x, train_y = _pair(arrays, train, "training", label)
    tested = next((part for part in ("test", "validation") if part in parts), None)
    if tested is None:
        raise ValueError(
            "it has a training set but no test set, such as x_test and y_test. To hold out a "
            f"fifth of the training set instead, add --label-column {train_y}"
        )
    test_x, test_y = _pair(arrays, parts[tested], tested, label)
    if client is None:
        client = _one_of(train, _CLIENTS) or _one_of(parts[""], _CLIENTS)
    elif (client := train.get(client.lower(), client)) not in arrays:
        raise ValueError(unknown("array", client, arrays))
    _check(arrays, train_y, [train_x], client)
    _check(arrays, test_y, [test_x], None)
    inputs, rows = _join(arrays, train_x, test_x), len(arrays[train_x])
    labels = _as_labels(train_y, _join(arrays, train_y, test_y), regression)
    used, classes = [train_x, train_y, test_x, test_y, client], None
    if not regression:
        if fractions := _fractions(train_y, labels[:rows]) or _fractions(test_y, labels[rows:]):
            raise ValueError(f"{fractions}, which name no classes. {FOR_REGRESSION}")
        if len(new := np.setdiff1d(labels[rows:], labels[:rows])):
            raise ValueError(
                f"{test_y!r} has the class {new[0].item()!r}, which {train_y!r} lacks"
                + f". {FOR_REGRESSION}" * (labels.dtype.kind != "U")
            )
        if (key := _one_of(parts[""], _CLASS_NAMES)) and _names_each(arrays[key], labels):
            classes = _as_text(arrays[key]).tolist()
            used.append(key)
    notes = [f"{path}: {train_x!r} is the training set, and {test_x!r} the test set"]
    if unused := [repr(name) for name in arrays if name not in used]:
        notes.append(f"{path}: not used: {', '.join(unused)}")
    owners = None
    if client is not None:  # the test rows get an owner too, which nothing reads
        owners = np.resize(_column(client, arrays[client]), len(labels))
        notes.append(f"{path}: {client!r} says which client has a row")
    inputs, held_out = _as_inputs([inputs]), np.arange(len(labels)) >= rows
    return Examples(
        inputs, labels, owners, [train_x], tuple(notes), classes, held_out, inputs.ndim == 4
    )


def _pair(arrays: Arrays, part: Part, title: str, label: str) -> tuple[str, str]:
    """The names of a part's inputs and labels."""
    labels = _one_of(part, _label_words(label))
    others = [name for rest, name in part.items() if name != labels and rest not in _CLIENTS]
    inputs = _one_of(part, _INPUTS) or (others[0] if len(others) == 1 else None)
    if labels is None or inputs in (None, labels):
        what = "inputs" if labels else "labels" if label == "label" else f"labels {label!r}"
        raise ValueError(
            f"found no {what} for the {title} set among the arrays {', '.join(arrays)}. A split "
            "needs four, with names such as x_train, y_train, x_test and y_test"
        )
    return str(inputs), labels


def _one_of(part: Part, words: Collection[str]) -> str | None:
    found = [name for rest, name in part.items() if rest.partition("/")[0] in words]
    if len(found) > 1:
        raise ValueError(f"cannot tell whether to use {found[0]!r} or {found[1]!r}; keep one")
    return found[0] if found else None


def _join(arrays: Arrays, train: str, test: str) -> NDArray[Any]:
    first, second = (_as_text(_squeezed(arrays[name])) for name in (train, test))
    if first.shape[1:] != second.shape[1:]:
        raise ValueError(
            f"{train!r} has the shape {arrays[train].shape} and {test!r} {arrays[test].shape}; "
            "they may differ only in the number of rows"
        )
    if (first.dtype.kind == "U") != (second.dtype.kind == "U"):
        raise ValueError(f"of {train!r} and {test!r}, one holds text and the other numbers")
    return np.concatenate([first, second])


def _check(arrays: Arrays, label: str, inputs: list[str], client: str | None) -> None:
    if not arrays[label].ndim:
        raise ValueError(f"{label!r} must have one entry per row; got a single value")
    for name in [label, *inputs, *filter(None, [client])]:
        array, rows = arrays[name], len(arrays[label])
        if array.shape[:1] != (rows,) or not array.size:
            need = f"needs entries for each of the {rows} labels in {label!r}"
            raise ValueError(
                f"{name!r} has the shape {array.shape}, " + (f"but {need}" if rows else "no rows")
            )
        if array.dtype.kind not in ("biuf" if name in inputs else "biufUS"):
            raise ValueError(f"{name!r} must hold real numbers; it holds {array.dtype}")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0][0]
            raise ValueError(f"{name!r} holds NaN or infinity in row {row}")
        if array.dtype.kind == "f" and float(max(array.max(), -array.min())) > _LARGEST:
            raise ValueError(f"{name!r} holds a number that is too large for float32")


def _as_labels(name: str, labels: NDArray[Any], regression: bool) -> NDArray[Any]:
    """Classes (rows,), also from one-hot rows; or targets (rows,) or (rows, targets)."""
    labels, is_text = _squeezed(labels), labels.dtype.kind in "US"
    if regression and is_text:
        raise ValueError(f"{name!r} holds text, and --task regression needs numbers")
    if labels.ndim != 2 or is_text:
        return _column(name, labels)
    if regression:
        return labels
    # A square matrix of that form would give each class a single row.
    if len(labels) > labels.shape[1] and np.isin(labels, (0, 1)).all():
        if (marks := np.count_nonzero(labels, axis=1)).min() == 1 == marks.max():
            return np.asarray(labels.argmax(1))
        raise ValueError(
            f"{name!r} is not one-hot, since a row marks {marks[marks != 1][0]} classes. For "
            "several labels per row, --task regression predicts each column as a number"
        )
    raise ValueError(
        f"{name!r} must have one entry per row, or be one-hot; it has {labels.shape[1]} columns. "
        f"{FOR_REGRESSION}"
    )


def _fractions(name: str, labels: NDArray[Any]) -> str | None:
    if labels.dtype.kind == "f" and len(found := labels[labels != labels.round()]):
        return f"{name!r} holds fractions such as {found[0]:.6g}"
    return None


def _names_each(names: NDArray[Any], labels: NDArray[Any]) -> bool:
    if names.ndim != 1 or names.dtype.kind not in "US" or labels.dtype.kind not in "iu":
        return False
    return np.array_equal(np.unique(labels), np.arange(len(names)))


def _column(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if (array := _squeezed(array)).ndim != 1:
        raise ValueError(f"{name!r} must have one entry per row; got {array.shape}")
    return array


def _squeezed(array: NDArray[Any]) -> NDArray[Any]:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _as_text(array: NDArray[Any]) -> NDArray[Any]:
    return np.char.decode(array, "utf-8", "backslashreplace") if array.dtype.kind == "S" else array


def _as_inputs(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """One array of images keeps its shape, channels first; anything else becomes columns."""
    first = arrays[0]
    if len(arrays) == 1 and first.ndim == 3:
        return first[:, None]
    if len(arrays) == 1 and first.ndim == 4:
        return np.moveaxis(first, 3, 1) if first.shape[3] < min(first.shape[1], 5) else first
    return np.column_stack([array.reshape(len(array), -1) for array in arrays])
