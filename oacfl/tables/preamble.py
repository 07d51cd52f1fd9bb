"""What loggers write above the header. Unlike a title, it can be as wide as the table."""

import re
from collections.abc import Collection

from oacfl.tables.cells import is_number, is_time, plain
from oacfl.tables.header import Rows

_CAMPBELL = {"TOA5", "TOACI1"}  # the formats of Campbell Scientific, which name themselves
_TIME_NAME = re.compile(r"time|date|datum|zeit|tmstamp", re.IGNORECASE)


def is_campbell(cells: list[str]) -> bool:
    """Whether a row is the first of a TOA5 or TOACI1 file, which describes the logger."""
    return next((cell for cell in cells if cell), "").upper() in _CAMPBELL


def count_preamble(sample: Rows) -> int:
    """The rows above the header, or 0 unless the format or the name above the times shows them."""
    for index, cells in enumerate(sample[:-1]):
        if is_campbell(cells) and not any(map(is_time, sample[index + 1])):
            return index + 1
    for index, cells in enumerate(sample):
        column = _time_column(cells, sample[index + 1 : index + 5])
        if column is not None:
            return index if index and not _belongs(sample[:index], cells, column) else 0
    return 0


def count_campbell_units(rows: Rows, gaps: Collection[str]) -> int:
    """The units and the processing. A unit can look like a number, as "1" and "0-1" do."""
    for count, row in enumerate(rows[:2]):
        filled = [cell for cell in row if plain(cell).lower() not in gaps]
        numbers = 2 * sum(map(is_number, filled)) >= len(filled) and not {"TS", "RN"} & {*row}
        if numbers or any(map(is_time, row)):
            return count
    return min(len(rows), 2)


def _time_column(names: list[str], below: Rows) -> int | None:
    """Where a row has a time's name above a time, with nothing but units between them."""
    data = next((cells for cells in below if any(map(is_time, cells))), None)
    if data is None or any(map(is_time, names)) or _filled(names) < _filled(data):
        return None
    if any(is_number(cell) for cells in below[: below.index(data)] for cell in cells):
        return None
    pairs = enumerate(zip(names, data, strict=False))
    timed = (i for i, (name, cell) in pairs if is_time(cell) and _TIME_NAME.search(name))
    return next(timed, None) if any(map(is_number, data)) else None


def _belongs(above: Rows, names: list[str], column: int) -> bool:
    """Whether any of the rows above the names is the table's own: data, or more names."""
    corners = ["".join(cells[column : column + 1]) for cells in above]
    if any(map(is_time, corners)):
        return True
    *title, last = above
    if any(_filled(cells) >= _filled(names) for cells in title):
        return False
    if not corners[-1]:
        return _filled(last) == _filled(names) - 1
    return _filled(last) == _filled(names) and not any(map(is_number, last))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))
