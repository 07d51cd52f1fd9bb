"""The inputs that oacfl 0.1.0 took from a table.

A checkpoint holds a checksum of the data and a model that fits its columns, so that version's runs
can only go on with the same choice. These rules must never change.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from oacfl.experiment.data.inputs import join_inputs, read_categories
from oacfl.tables import Table
from oacfl.tables.cells import LEGACY_GAPS, listing, mostly_numbers


def read_legacy_inputs(
    table: Table, taken: Collection[int], notes: list[str]
) -> tuple[NDArray[np.float32], list[str]]:
    """Every column of numbers but a first one that counts from 0 or 1, and all that recurs."""
    others = [index for index in range(len(table.names)) if index not in taken]
    numeric = [index for index in others if _starts_with_numbers(table, index)]
    text = sorted(set(others) - set(numeric))
    if numeric[:1] == [0]:
        first = table.numbers([0])[:, 0]
        if first[0] in (0, 1) and (np.diff(first) == 1).all():
            del numeric[0]
    rows = np.ones(len(table), bool)
    categories = {
        index: read_categories(table.cells(index), rows, ~rows)
        for index in text
        if 1 < len(table.cells(index).distinct) <= min(50, len(table) / 2)
    }
    if not numeric and not categories:
        raise ValueError(f"{table.path} holds no inputs by the rules of --legacy-table")
    notes.append(
        f"{table.path}: read as by oacfl 0.1.0, which takes times and ids as inputs; a new run "
        f"skips them. The inputs are {listing(table.names[i] for i in [*numeric, *categories])}"
    )
    return join_inputs(table, numeric, table.numbers(numeric, np.float32), categories)


def _starts_with_numbers(table: Table, index: int) -> bool:
    column = table.columns[index]
    if not np.isnan(column.values[:40]).any():
        return True
    return mostly_numbers(table.text(index)[:40], LEGACY_GAPS)
