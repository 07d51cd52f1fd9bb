"""From rows of text to typed columns. pandas parses them, and odd cells get a closer look."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oacfl.tables.cells import (
    GAPS,
    NUMBER_GAPS,
    WORDED_GAPS,
    is_number,
    mostly_numbers,
    plain,
    readings,
)
from oacfl.tables.layout import SAMPLE
from oacfl.tables.options import TableOptions
from oacfl.tables.records import CELL

_CHUNK = 1 << 21  # cells that are parsed at once
# Older versions can miss the last bit of a number unless they are asked not to.
_OLDER = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLDER else {}
# pandas is only ever shown the decimal point. Where the mark is in doubt, it is shown none.
_AS_POINT = {".": None, ",": bytes.maketrans(b",.", b".,"), "": bytes.maketrans(b".", b",")}


@dataclass(frozen=True)
class Markers:
    """The cells that stand for a gap.

    Attributes:
        in_text: In a column of text, as they are spelled.
        in_numbers: In a column of numbers, in lower case.
        named: The user's own, in lower case.
        values: Those of the user's that are numbers, so that -200 also matches -200.0.
    """

    in_text: frozenset[str]
    in_numbers: frozenset[str]
    named: frozenset[str]
    values: tuple[float, ...]

    @classmethod
    def of(cls, options: TableOptions, decimal: str = ".", earlier: bool = False) -> "Markers":
        named, real = _listed(options.missing, decimal), _listed(options.not_missing, decimal)
        values = [(readings(m, decimal) or readings(m))[0] for m in named if is_number(m)]
        in_text = frozenset(marker for marker in GAPS if marker.lower() not in real)
        usual = NUMBER_GAPS if earlier else NUMBER_GAPS | WORDED_GAPS
        return cls(in_text, usual - real | named, named, tuple(values))


@dataclass(frozen=True, eq=False)
class Column:
    """Arrays with one entry per row.

    Attributes:
        values: NaN wherever the cell is not a finite number of certain value.
        gaps: Where it marks a missing number.
        words: Where it is neither that nor spelled like a number.
    """

    values: NDArray[np.float64]
    gaps: NDArray[np.bool_]
    words: NDArray[np.bool_]

    def present(self) -> NDArray[np.float64]:
        """The numbers alone."""
        return self.values[~np.isnan(self.values)]

    @property
    def numeric(self) -> bool:
        """Whether at least half of the filled cells are numbers; a typo must not hide them."""
        filled = len(self.gaps) - np.count_nonzero(self.gaps)
        return bool(filled and 2 * np.count_nonzero(self.words) <= filled)


@dataclass(frozen=True, eq=False)
class Cells:
    """A column as text: row r holds `distinct[codes[r]]`, without the space around it."""

    codes: NDArray[np.intp]
    distinct: list[str]

    def composed(self) -> "Cells":
        """With each accent in one form, whether it was typed as part of its letter or after it."""
        seen: dict[str, int] = {}
        merged = (seen.setdefault(normalize("NFC", cell), len(seen)) for cell in self.distinct)
        return Cells(self.spread(merged, np.intp), list(seen))

    def spread(self, each: Iterable[Any], dtype: Any = bool) -> NDArray[Any]:
        """From one entry for each distinct cell to one for each row."""
        return np.fromiter(each, dtype, len(self.distinct))[self.codes]


def find_decimal(rows: Sequence[str], separator: str, gaps: frozenset[str]) -> str:
    """The decimal mark, or "" if no cell settles it (as 1,234 does not)."""
    sample = zip(*(row.split(CELL) for row in rows[:SAMPLE]), strict=True)
    columns = [
        index
        for index, cells in enumerate(sample)
        if mostly_numbers(cells, gaps) or all(plain(cell).lower() in gaps for cell in cells)
    ]
    marked = set()
    for row in map(plain, (f"^{row}$" for row in rows)):  # an empty first cell must survive
        if "." in row or "," in row:
            cells = row[1:-1].split(CELL)
            for cell in (cells[c] for c in columns if not cells[c].isdigit()):
                marks = [mark for mark in ".," if readings(cell, mark)]
                if len(marks) == 1:
                    return marks[0]
                marked |= set(cell) & {".", ","} if marks else set()
    usual = "," if separator == ";" else "."
    return usual if marked <= {usual} else ""


def parse_columns(
    rows: Sequence[str], decimal: str, markers: Markers
) -> tuple[list[Column], dict[int, Cells]]:
    """Every column, and the text of those that hold anything but plain numbers and gaps."""
    width = rows[0].count(CELL) + 1
    values, odd = np.empty((width, len(rows))), np.zeros(width, bool)
    usual = [m for m in GAPS if m.lower() in markers.in_numbers]
    options = {"na_values": usual, "keep_default_na": False, **_EXACT}
    for first, frame in _frames(rows, _AS_POINT[decimal], **options):
        odd |= [dtype.kind not in "iuf" for dtype in frame.dtypes]
        values[~odd, first : first + len(frame)] = frame.loc[:, ~odd].to_numpy(np.float64).T
    odd |= np.isinf(values).any(axis=1)
    texts = parse_text(rows, np.flatnonzero(odd).tolist())
    columns, no_words = [], np.zeros(len(rows), bool)
    for index, numbers in enumerate(values):
        gaps, words = np.isnan(numbers), no_words
        if cells := texts.get(index):
            found = (readings(cell, decimal or ".,") for cell in cells.distinct)
            numbers[:] = cells.spread((r[0] if len(r) == 1 else np.nan for r in found), float)
            gaps = cells.spread(plain(c).lower() in markers.in_numbers for c in cells.distinct)
            words = ~gaps & ~cells.spread(map(is_number, cells.distinct))
        if markers.values:
            gaps |= np.isin(numbers, markers.values)
        numbers[gaps | np.isinf(numbers)] = np.nan
        columns.append(Column(numbers, gaps, words))
    return columns, texts


def parse_text(rows: Sequence[str], wanted: list[int]) -> dict[int, Cells]:
    """Some columns as text, in one pass."""
    if not wanted:
        return {}
    seen: list[dict[str, int]] = [{} for _ in wanted]
    codes = np.empty((len(wanted), len(rows)), np.intp)
    for first, frame in _frames(rows, None, usecols=wanted, dtype=object, na_filter=False):
        for index, known, out in zip(wanted, seen, codes, strict=True):
            local, cells = pd.factorize(frame[index].to_numpy())
            numbered = np.array([known.setdefault(cell.strip(), len(known)) for cell in cells])
            out[first : first + len(frame)] = numbered[local]
    return {i: Cells(out, list(known)) for i, known, out in zip(wanted, seen, codes, strict=True)}


def _frames(rows: Sequence[str], swap: bytes | None, **options: Any) -> Iterator[tuple[int, Any]]:
    """The rows in pieces, each with the number of its first row. No cell holds a return."""
    width = rows[0].count(CELL) + 1
    step = max(_CHUNK // width, 64)
    for first in range(0, len(rows), step):
        # The closing cell keeps a row that is one empty cell from passing for no row at all.
        text = f"{CELL}\r".join([*rows[first : first + step], ""]).encode().translate(swap)
        yield (
            first,
            pd.read_csv(
                io.BytesIO(text),
                sep=CELL,
                lineterminator="\r",
                quoting=csv.QUOTE_NONE,
                header=None,
                skip_blank_lines=False,
                low_memory=False,
                **{"usecols": range(width), **options},
            ),
        )


def _listed(markers: list[str] | None, decimal: str) -> frozenset[str]:
    """Commas part markers, unless they are decimal marks: -200,0 must not make 0 a gap."""
    parts = (
        [marker] if decimal == "," and readings(marker, ",") else marker.split(",")
        for marker in markers or []
    )
    return frozenset(plain(part).lower() for each in parts for part in each)
