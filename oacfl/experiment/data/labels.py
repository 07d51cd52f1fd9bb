"""A table's column of labels or clients."""

import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.experiment.data.examples import MAX_CLASSES
from oacfl.tables import Table

_BINS = 4
_FEW = 20  # so many values can be classes, however they are spread


def read_names(table: Table, column: int, rows: NDArray[np.bool_]) -> NDArray[Any]:
    """The entries in these rows. As numbers, 1 and 1.0 are the same and 10 follows 9."""
    values = table.columns[column].values[rows]
    if abs(values).max() < 2**53:  # not so with a word, or serial numbers that a float would merge
        return values.astype(np.int64) if (values == values.round()).all() else values
    cells = table.cells(column).composed()
    return np.array(cells.distinct, object)[cells.codes[rows]]


def read_labels(
    table: Table, column: int, rows: NDArray[np.bool_], bins: int | None, notes: list[str]
) -> tuple[NDArray[Any], list[str] | None]:
    """The labels in these rows, and the classes' names if a measurement was cut into ranges."""
    labels, name = read_names(table, column, rows), f"the label {table.names[column]!r}"
    values, sizes = np.unique(labels, return_counts=True)
    if labels.dtype == object and (bins or (table.numeric[column] and len(values) > _FEW)):
        if bins != 0 and np.isnan(table.columns[column].values[rows]).any():
            table.numbers([column], missing=True)  # names the cell that is no number
    elif bins == 1:
        raise ValueError("label-bins must be 0, or from 2 to 1000; got 1")
    elif len(values) > 1 and (bins or (bins is None and _is_measurement(values, sizes))):
        edges = np.unique(np.quantile(labels, np.arange(1, n := bins or _BINS) / n, method="lower"))
        edges = edges[edges < values[-1]] if edges[0] < values[-1] else values[-2:-1]
        ends = [f"{edge:.10g}" for edge in edges]
        between = [f"over {low}, up to {high}" for low, high in pairwise(ends)]
        notes.append(
            f"{table.path}: {name} has {len(values):,} different numbers, so it was cut into "
            f"{len(ends) + 1} classes at {', '.join(ends)}; --label-bins sets their number, and 0 "
            "makes each value a class. --task regression predicts the number itself"
        )
        return np.searchsorted(edges, labels), [f"up to {ends[0]}", *between, f"over {ends[-1]}"]
    ranges = labels.dtype != object and len(values) > _FEW
    notes.append(
        f"{table.path}: {name} has {len(values):,} classes"
        + "; --label-bins cuts it into ranges instead, and --task regression predicts the number"
        * ranges
    )
    return labels, None


def read_targets(table: Table, column: int, rows: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The labels in these rows as the numbers that a regression predicts."""
    if (words := table.columns[column].words).any():
        row = int(words.argmax())
        raise ValueError(
            f"{table.place(row, column)}: {table.text(column)[row][:40]!r} is not a number, which "
            "--task regression needs as a label; if it marks a gap, name it with --missing"
        )
    table.numbers([column], np.float32, missing=True)  # names a cell that is ambiguous or too large
    return table.columns[column].values[rows]


def read_ticks(table: Table, column: int, notes: list[str]) -> NDArray[Any] | None:
    """The labels of a column that is either ticked or blank. Its blanks are the second class."""
    gaps = table.text_gaps(column)
    if table.earlier or not gaps.any():
        return None
    cells = table.cells(column)
    if len(cells.distinct) != 2 or "" not in cells.distinct or gaps.all():
        return None
    notes.append(
        f"{table.path}: the label {table.names[column]!r} is {max(cells.distinct)!r} or blank, so "
        "the blanks were taken as a class"
    )
    return np.array([cell or "(blank)" for cell in cells.distinct], object)[cells.codes]


def _is_measurement(values: NDArray[Any], sizes: NDArray[np.intp]) -> bool:
    """Numbered classes are whole, and nearly all have the three rows that a test example needs."""
    rare = (sizes < 3).mean()
    if len(values) <= _FEW:
        return bool(len(values) > _FEW / 2 and rare > 0.5)
    return bool(values.dtype.kind == "f" or rare > 0.1 or len(values) > MAX_CLASSES)


def look_alikes(table: Table, names: Iterable[str]) -> list[str]:
    """A note on two names that differ only in case, width, spaces or a full stop."""
    seen: dict[str, str] = {}
    for name in sorted(set(names)):
        key = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if seen.setdefault(key, name) != name:
            return [f"{table.path}: {seen[key]!r} and {name!r} look alike, but are kept apart"]
    return []
