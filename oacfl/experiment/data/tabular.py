"""Labelled examples from a table."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.experiment.data.examples import CLIENT, Examples
from oacfl.experiment.data.inputs import Mask, read_inputs
from oacfl.experiment.data.labels import (
    look_alikes,
    read_labels,
    read_names,
    read_targets,
    read_ticks,
)
from oacfl.experiment.data.legacy_table import read_legacy_inputs
from oacfl.experiment.data.options import DataOptions
from oacfl.tables import Table, read_table
from oacfl.tables.cells import counted, listing
from oacfl.tables.roles import marker_notes


def read_table_examples(
    path: Path, label: str, client: str | None, options: DataOptions
) -> Examples:
    legacy, regression = bool(options.legacy_table), options.task == "regression"
    table = read_table(path, options, legacy=legacy, earlier=options.table_rules == 2)
    notes, target = list(table.notes), _label_column(table, label)
    owner = _client_column(table, client, target, options)
    taken = [target] if owner is None else [target, owner]
    rows = np.ones(len(table), bool)
    if legacy:
        labels = table.numbers([target])[:, 0] if regression else read_names(table, target, rows)
        classes = None
        inputs, features = read_legacy_inputs(table, taken, notes)
    else:
        ticks = None if regression else read_ticks(table, target, notes)
        if ticks is None:
            gaps = table.columns[target].gaps if regression else table.text_gaps(target)
            rows &= ~_lacking(table, target, gaps, rows, "label", notes)
        if owner is not None:
            rows &= ~_lacking(table, owner, table.text_gaps(owner), rows, "client", notes)
        if regression:
            labels, classes = read_targets(table, target, rows), None
        elif ticks is not None:
            labels, classes = ticks[rows], None
        else:
            labels, classes = read_labels(table, target, rows, options.label_bins, notes)
        notes += marker_notes(table, [target])
        asked = table.select_all(options.category_columns)
        measured = regression or classes is not None
        uncut = table.columns[target].values[rows] if measured else _numbered(labels)
        inputs, features = read_inputs(table, taken, rows, asked, notes, uncut)
    owners = None
    if owner is not None:
        owners = read_names(table, owner, rows)
        notes.append(f"{path}: {table.names[owner]!r} says which client has a row")
    for names in (labels, owners):
        if names is not None and names.dtype == object:
            notes += look_alikes(table, names)
    return Examples(inputs, labels, owners, features, tuple(notes), classes)


def _numbered(labels: NDArray[Any]) -> NDArray[np.intp]:
    return np.unique(labels, return_inverse=True)[1]


def _label_column(table: Table, label: str) -> int:
    try:
        return table.select(label)
    except ValueError as cause:
        if table.has_header or label.isdecimal():
            raise ValueError(f"{cause}. --label-column names the column of the labels") from None
        raise ValueError(
            f"{table.path} has no header; give the label's position, from 1 to "
            f"{len(table.names)}, as --label-column, or say --header if it has one"
        ) from None


def _client_column(
    table: Table, client: str | None, target: int, options: DataOptions
) -> int | None:
    """A column named "client" needs no flag, unless another option has a use for it."""
    if client is not None:
        if (owner := table.select(client)) == target:
            raise ValueError(f"label-column and client-column both name {table.names[target]!r}")
        return owner
    uses = options.columns, options.skip_columns, options.keep_columns, options.category_columns
    spoken_for = [target, *(index for use in uses for index in table.select_all(use))]
    return None if table.find(CLIENT) in spoken_for else table.find(CLIENT)


def _lacking(
    table: Table, column: int, gaps: Mask, rows: Mask, what: str, notes: list[str]
) -> Mask:
    """Those of the rows that have a gap in this column, and so are dropped."""
    gaps = gaps & rows
    if (gaps == rows).all():
        raise ValueError(f"{table.path}: no row has a {what} in {table.names[column]!r}")
    if gaps.any():
        cells = table.cells(column)
        marks = [mark for code in np.unique(cells.codes[gaps]) if (mark := cells.distinct[code])]
        notes.append(
            f"{table.path}: dropped {counted(int(gaps.sum()), 'row')} without a {what}, from line "
            f"{table.lines[int(gaps.argmax())]}"
            + f"; --not-missing makes {listing(marks)} a value"
            * bool(marks)
        )
    return gaps
