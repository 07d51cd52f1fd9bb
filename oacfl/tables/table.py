"""A table that has been read, and the messages that name a cell in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from oacfl.core.checks import unknown
from oacfl.tables.cells import (
    LEGACY_GAPS,
    WORDED_GAPS,
    is_number,
    listing,
    name_key,
    plain,
    readings,
)
from oacfl.tables.columns import Cells, Column, Markers, find_decimal, parse_columns, parse_text
from oacfl.tables.layout import find_layout
from oacfl.tables.options import TableOptions


@dataclass(frozen=True, eq=False)
class Table:
    """A rectangular table. Columns are given by position, or by name in any case.

    Attributes:
        names: The header; "column 1", "column 2"... where the file gives no name.
        has_header: Whether the file has a header.
        numeric: For each column, whether at least half of its filled cells are numbers.
        lines: The line of the file on which each row starts.
        notes: What was assumed or skipped, for the user to see.
        columns: Each column's numbers and gaps.
        options: What the user said about the table.
        units: The first row below the header, if it was taken for units.
        earlier: Whether to guess as the second release did; see `read_table`.
    """

    path: Path
    names: tuple[str, ...]
    has_header: bool
    numeric: tuple[bool, ...]
    lines: list[int]
    notes: tuple[str, ...]
    columns: list[Column]
    options: TableOptions
    _rows: list[str]
    _texts: dict[int, Cells]
    _markers: Markers
    _decimal: str
    units: tuple[str, ...] = ()
    earlier: bool = False

    def __len__(self) -> int:
        return len(self._rows)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            positions.setdefault(name_key(name), []).append(index)
        return positions

    def find(self, *names: str) -> int | None:
        """The position of the first of these names that a column has."""
        for name in names:
            found = self._positions.get(name_key(name), [])
            # "T" and "t" can be a temperature and a time.
            found = [index for index in found if self.names[index] == name] or found
            if len(found) > 1:
                raise ValueError(f"{self.path} has two columns named {name!r}; rename one")
            if found:
                return found[0]
        return None

    def has(self, *names: str) -> int:
        """How many columns have one of these names."""
        return sum(len(self._positions.get(name_key(name), [])) for name in names)

    def index(self, column: int | str) -> int:
        """A column's position, or a ValueError that lists the columns."""
        found = range(len(self.names))[column] if isinstance(column, int) else self.find(column)
        if found is None:
            shown = self.names if len(self.names) <= 20 else self.names[:10] + self.names[-10:]
            raise ValueError(f"{self.path}: {unknown('column', column, shown)}")
        return found

    def select(self, name: str) -> int:
        """The column that a user means: by name or, failing that, by position from 1."""
        if name.isdecimal() and self.find(name) is None:
            if not 1 <= int(name) <= len(self.names):
                raise ValueError(
                    f"{self.path} has no column {name}; positions go from 1 to {len(self.names)}"
                )
            return int(name) - 1
        return self.index(name)

    def select_all(self, entries: Iterable[str] | None) -> list[int]:
        """The same for an option that can be repeated or hold commas."""
        return [
            self.select(name.strip())
            for entry in entries or []
            for name in ([entry] if name_key(entry) in self._positions else entry.split(","))
        ]

    def subset(self, rows: NDArray[np.bool_]) -> Table:
        """The table with these rows alone."""
        kept = np.flatnonzero(rows).tolist()
        columns = [Column(c.values[rows], c.gaps[rows], c.words[rows]) for c in self.columns]
        return replace(
            self,
            numeric=tuple(column.numeric for column in columns),
            lines=[self.lines[row] for row in kept],
            columns=columns,
            _rows=[self._rows[row] for row in kept],
            _texts={},
        )

    def place(self, row: int, column: int | str) -> str:
        """Where a cell is, as the start of a message."""
        index = self.index(column)
        name = f" ({self.names[index]})" if self.has_header else ""
        return f"{self.path}, line {self.lines[row]}, column {index + 1}{name}"

    def cells(self, column: int | str) -> Cells:
        """A column as its distinct cells, and which of them each row holds."""
        index = self.index(column)
        if index not in self._texts:
            self._texts.update(parse_text(self._rows, [index]))
        return self._texts[index]

    def text(self, column: int | str) -> list[str]:
        """A column's cells, without the space around them."""
        cells = self.cells(column)
        return [cells.distinct[code] for code in cells.codes.tolist()]

    def text_gaps(self, column: int) -> NDArray[np.bool_]:
        """The gaps of a column of classes or categories. Among words, "none" and "-" are values."""
        typed = self.columns[column]
        if not typed.words.any() and self.numeric[column]:
            return typed.gaps
        cells, markers = self.cells(column), self._markers
        marked = cells.spread(
            cell in markers.in_text or is_number(cell) or plain(cell).lower() in markers.named
            for cell in cells.distinct
        )
        return np.asarray(marked & typed.gaps)

    def numbers(
        self,
        columns: Iterable[int | str] | None = None,
        dtype: DTypeLike = np.float64,
        *,
        missing: bool = False,
    ) -> NDArray[Any]:
        """Some columns, by default all, as finite floats of shape (rows, columns).

        With `missing`, a gap, such as an empty cell or "NaN", gives NaN instead of an error.
        """
        wanted = list(map(self.index, range(len(self.names)) if columns is None else columns))
        values, faults = np.empty((len(self), len(wanted)), dtype), []
        largest = float(np.finfo(values.dtype).max)
        for place, index in enumerate(wanted):
            column = self.columns[index]
            bad = ~(abs(column.values) <= largest) & ~(column.gaps & missing)
            if bad.any():
                faults.append((int(bad.argmax()), index))
            else:
                values[:, place] = column.values
        if faults:
            row, index = min(faults)
            raise ValueError(f"{self.place(row, index)}: {self._fault(row, index)}")
        return values

    def _fault(self, row: int, column: int) -> str:
        cells = self.cells(column)
        cell = plain(cells.distinct[cells.codes[row]])
        found = readings(cell, self._decimal or ".,")
        if not cell:
            return "the cell is empty"
        if self.columns[column].gaps[row]:
            return f"{cell!r} marks a gap"
        if len(found) > 1:
            return (
                f"{cell!r} can mean {min(found):g} or {max(found):g}; give --decimal point or "
                "--decimal comma"
            )
        if found:
            return f"{cell[:40]!r} is too large; if it marks a gap, name it with --missing"
        if is_number(cell):
            return (
                f"{cell!r} does not use the decimal mark {self._decimal!r} of the other cells; "
                "--decimal sets the mark"
            )
        return (
            f"{cell[:40]!r} is not a number; if it marks a gap, name it with --missing, or leave "
            "the column out with --skip-columns"
        )


def read_table(
    path: str | Path,
    options: TableOptions | None = None,
    *,
    legacy: bool = False,
    earlier: bool = False,
) -> Table:
    """Read a CSV file of at most 1 GiB. Errors are ValueErrors that name the line.

    Args:
        options: Whatever should not be guessed.
        legacy: Find the header and the rows as oacfl 0.1.0 did, to resume one of its runs.
        earlier: Guess as the second release did, for the same purpose. A checkpoint holds a
            checksum of the data, so each later rule that changes a run's arrays must heed this.
    """
    try:
        return _read(Path(path), options or TableOptions(), legacy, earlier or legacy)
    except MemoryError:
        pass  # raised anew below, once the traceback has let go of what was read
    raise MemoryError(f"while reading {path}")


def _read(path: Path, options: TableOptions, legacy: bool, earlier: bool) -> Table:
    notes: list[str] = []
    # A marker such as -200 still shows that its column holds numbers.
    words = frozenset(
        m for m in Markers.of(options, earlier=earlier).in_numbers if not is_number(m)
    )
    gaps = LEGACY_GAPS if legacy else words
    layout = find_layout(path, options, gaps, legacy, notes, earlier)
    lines, rows = [row.line for row in layout.rows], [row.text for row in layout.rows]
    layout.rows.clear()
    decimal = options.decimal or find_decimal(rows, layout.separator, gaps)
    markers = Markers.of(options, decimal or ".", earlier)
    columns, texts = parse_columns(rows, decimal, markers)
    if worded := _worded_gaps(columns, texts) - markers.named:
        notes.append(f"{path}: among numbers, took {listing(sorted(worded))} for a gap")
    header = layout.header or [""] * len(columns)
    return Table(
        path,
        tuple(" ".join(name.split()) or f"column {i + 1}" for i, name in enumerate(header)),
        layout.header is not None,
        tuple(column.numeric for column in columns),
        lines,
        tuple(notes),
        columns,
        options,
        rows,
        texts,
        markers,
        decimal,
        layout.units,
        earlier,
    )


def _worded_gaps(columns: list[Column], texts: dict[int, Cells]) -> frozenset[str]:
    return WORDED_GAPS.intersection(
        plain(cells.distinct[code]).lower()
        for index, cells in texts.items()
        if columns[index].numeric
        for code in np.unique(cells.codes[columns[index].gaps])
    )
