"""Transposing a tile of short rows, so that a kernel's loops can run along its columns.

A row of a few levels is too short to fill a vector. Columns of `TILE` rows are not, whatever the
number of levels. The transposition itself vectorises only where the compiler knows the width, so
it is compiled once for each of the usual widths, and once for any.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, kernel

#: Rows whose working values stay in the first-level cache.
TILE = 256


@inlined
def _gather(rows: NDArray[Any], width: int, columns: NDArray[Any]) -> None:
    for row in range(len(rows) // width):
        for column in range(width):
            columns[np.uint64(column * TILE + row)] = rows[np.uint64(row * width + column)]


@kernel
def to_columns(rows: NDArray[Any], columns: NDArray[Any]) -> None:
    """Copy `rows` (R, W), with R up to `TILE`, to the start of `columns` (W, TILE)."""
    source, width, target = rows.reshape(-1), rows.shape[1], columns.reshape(-1)
    if width == 8:
        _gather(source, 8, target)
    elif width == 4:
        _gather(source, 4, target)
    elif width == 2:
        _gather(source, 2, target)
    else:
        _gather(source, width, target)


@kernel
def add_up(rows: NDArray[Any], columns: NDArray[Any], totals: NDArray[Any]) -> None:
    """As `to_columns`, and write the sum of each row to the start of `totals`."""
    to_columns(rows, columns)
    for row in range(len(rows)):
        totals[row] = 0
    for index in range(len(columns)):
        column = columns[index]
        for row in range(len(rows)):
            totals[row] += column[row]
