"""The user's own labelled examples, from a CSV or a NumPy .npz file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import unknown
from oacfl.experiment.data.examples import CLIENT, Examples
from oacfl.experiment.data.options import DataOptions

__all__ = ["Examples", "read_examples"]
_LARGEST = float(np.finfo(np.float32).max)


def read_examples(
    path: Path, label: str, client: str | None, options: DataOptions | None = None
) -> Examples:
    """`label` and `client` name columns or arrays; `options` says the rest about a table."""
    if path.suffix.lower() == ".npy":
        raise ValueError(f"{path} holds a single array; save inputs and labels with numpy.savez")
    if path.suffix.lower() == ".npz":
        return _read_npz(path, label, client)
    from oacfl.experiment.data.tabular import read_table_examples  # loads pandas

    return read_table_examples(path, label, client, options or DataOptions())


def _read_npz(path: Path, label: str, client: str | None) -> Examples:
    with path.open("rb") as file:
        try:
            with np.load(file) as archive:
                entries = dict(archive)
        except Exception as cause:  # zipfile and NumPy each fail in ways of their own
            raise ValueError(f"{path} is not an .npz file of plain arrays: {cause}") from None
    label = "y" if label == "label" and label not in entries and "y" in entries else label
    client = client or (CLIENT if CLIENT in entries else None)
    for name in filter(None, (label, client)):
        if name not in entries:
            raise ValueError(f"{path}: {unknown('array', name, entries)}")
        if entries[name].ndim == 2 and entries[name].shape[1] == 1:
            entries[name] = entries[name][:, 0]
        if entries[name].ndim != 1:
            raise ValueError(
                f"{path}: {name!r} must have one entry a row; got {entries[name].shape}"
            )
    for name, array in entries.items():
        if array.shape[:1] != entries[label].shape or not array.size:
            raise ValueError(
                f"{path}: {name!r} has the shape {array.shape}, but every array needs entries "
                f"for each of the {len(entries[label])} labels"
            )
        if array.dtype.kind not in ("biufUS" if name in (label, client) else "biuf"):
            raise ValueError(f"{path}: {name!r} must hold real numbers; it holds {array.dtype}")
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0][0]
            raise ValueError(f"{path}: {name!r} holds NaN or infinity in row {row}")
        if array.dtype.kind == "f" and float(max(array.max(), -array.min())) > _LARGEST:
            raise ValueError(f"{path}: {name!r} holds a number that is too large for float32")
    inputs = {name: array for name, array in entries.items() if name not in (label, client)}
    if not inputs:
        raise ValueError(f"{path} holds no inputs beside {label!r}")
    owners = entries[client] if client else None
    return Examples(_as_inputs(list(inputs.values())), entries[label], owners, list(inputs))


def _as_inputs(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    """One array of images keeps its shape, channels first; anything else becomes columns."""
    first = arrays[0]
    if len(arrays) == 1 and first.ndim == 3:
        return first[:, None]
    if len(arrays) == 1 and first.ndim == 4:
        return np.moveaxis(first, 3, 1) if first.shape[3] < min(first.shape[1], 5) else first
    return np.column_stack([array.reshape(len(array), -1) for array in arrays])
