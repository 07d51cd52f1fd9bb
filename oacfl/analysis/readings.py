"""A table of readings, wide or long, on its way to and from `compute`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oacfl.analysis.long_shape import LongOptions, find_shape
from oacfl.analysis.nodes import choose_nodes
from oacfl.analysis.pivot import Grid, filter_rows, filtered_column, pivot
from oacfl.core.checks import whole_number
from oacfl.core.constellation import MAX_LEVELS
from oacfl.core.functions import Function, Values
from oacfl.tables import Table, TableOptions, read_table
from oacfl.tables.cells import counted, listing
from oacfl.tables.outliers import likely_markers, stand_out, usual_range
from oacfl.tables.roles import marker_notes

#: The levels to which readings are rounded when they take too many values to be sent exactly.
ROUNDED_LEVELS = 64
_LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Readings:
    """What the nodes hold, and what they send.

    Attributes:
        values: Shape (K, M), as the file has them; NaN where a node has no reading.
        sent: The same, rounded to the alphabet.
        notes: What was assumed, skipped or rounded, for the user to see.
        names: The nodes' columns or, in a long table, their names.
        clipped: How many readings lay beyond the alphabet.
        times: Of a long table, the time of each of the M readings.
    """

    values: Values
    sent: Values
    alphabet: Values
    notes: list[str]
    names: list[str] = field(default_factory=list)
    clipped: int = 0
    times: list[str] | None = None

    @property
    def senders(self) -> NDArray[np.intp]:
        """Shape (M,): how many nodes have each reading."""
        return np.asarray(np.count_nonzero(~np.isnan(self.values), axis=0))

    def exact(self, function: Function) -> Values:
        """The function of each row's own values, with no rounding and no air."""
        results = []
        if function.kind == "threshold" and function.parameter is None and self.clipped:
            # Its default is the middle of the alphabet, which clipped readings must not move.
            means = self.exact(Function.named("mean"))
            return np.where(np.isnan(means), np.nan, means > self.alphabet[[0, -1]].mean())
        step = max(int((40_000 / len(self.values)) ** 0.5), 1)
        for first in range(0, self.values.shape[1], step):
            rows = self.values[:, first : first + step].T
            present = ~np.isnan(rows)
            # The ends of the alphabet set the threshold function's default.
            members = np.union1d(rows[present], self.alphabet[[0, -1]])
            places = np.searchsorted(members, rows) + len(members) * np.arange(len(rows))[:, None]
            counts = np.bincount(places[present], minlength=len(rows) * len(members))
            results.append(function(counts.reshape(len(rows), -1), members))
        return np.concatenate(results)


def read_readings(
    path: Path,
    columns: Sequence[str] = (),
    alphabet: str | None = None,
    levels: int | None = None,
    digits: int = 1,
    *,
    clip: bool = False,
    options: TableOptions | None = None,
    long: LongOptions | None = None,
    where: Sequence[str] = (),
) -> Readings:
    """Read the nodes' columns, and settle the alphabet.

    Args:
        columns: The nodes' names in the header; by default, every column of readings.
        alphabet: "FIRST:LAST" or a list. With `levels`, a range has that many equal steps.
        levels: Round to this many values. By default none is rounded if 256 levels suffice.
        digits: An alphabet that is chosen here gets a multiple of this many levels.
        clip: Send a reading beyond the alphabet as its nearest end, instead of refusing it.
        options: Whatever should not be guessed about the table.
        long: The same, for a table with one row per node and time.
        where: Use only the rows that meet these conditions, such as "unit=kWh".
    """
    if clip and alphabet is None:
        raise ValueError("--clip needs --alphabet, which says where to clip")
    if levels is not None:
        whole_number("levels", levels, 2, MAX_LEVELS)
    options = options or TableOptions()
    if columns:
        options = options.model_copy(update={"columns": list(columns)})
    notes: list[str] = []
    table, grid = _read_grid(read_table(path, options), long or LongOptions(), where, notes)
    rows = grid.values

    def first(among: NDArray[np.bool_]) -> str:
        row, node = divmod(int(among.argmax()), len(grid.names))
        place = table.place(int(grid.sources[row, node]), grid.columns[node])
        return f"{place}: {rows[row, node]:.10g}"

    gaps = np.isnan(rows)
    if gaps.all():
        raise ValueError(f"{path} holds no readings, only gaps")
    if gaps.any():
        nobody = int(gaps.all(axis=1).sum())
        notes.append(
            f"{path}: {counted(int(gaps.sum()), 'gap')} in "
            f"{counted(int(gaps.any(axis=1).sum()), 'row')}, where that node is silent"
            + f"; in {counted(nobody, 'row')} no node sends"
            * bool(nobody)
        )
    distinct = np.unique(rows[~gaps])
    usual = usual_range(distinct)
    if alphabet is not None:
        members = _parse_alphabet(alphabet, levels)
    elif (huge := abs(rows) > _LARGEST).any():
        raise ValueError(
            f"{first(huge)} is too large: readings must lie within 1e15 of zero. If it marks a "
            "gap, name it with --missing"
        )
    else:
        members = _choose_alphabet(distinct, usual, levels, whole_number("digits", digits, 1, 32))
    if alphabet is None:
        far = (rows < usual[0]) | (rows > usual[1])
        wild = far.copy()
        for node in np.flatnonzero(far.any(axis=0)):  # far from the others may be usual for a node
            wild[:, node] &= stand_out(rows[:, node])
        if wild.any():
            # A marker gets a note of its own, and must not hide a real outlier.
            real = wild & ~np.isin(rows, likely_markers(distinct))
            notes.append(
                f"{first(real if real.any() else wild)} is an outlier ({wild.sum():,} in all), far "
                "from that node's other readings. --missing makes such a value a gap, and "
                "--alphabet with --clip clips it"
            )
        notes += _scale_notes(path, grid, far & ~wild, usual)
    notes += marker_notes(table, dict.fromkeys(grid.columns))

    outside = (rows < members[0]) | (rows > members[-1])
    if outside.any():
        span = f"the alphabet, {members[0]:g} to {members[-1]:g}"
        if alphabet is not None and not clip:
            raise ValueError(
                f"{first(outside)} lies outside {span}; --clip clips such readings, and --missing "
                "makes a value a gap"
            )
        notes.append(f"clipped {counted(int(outside.sum()), 'reading')} to {span}")
    sent = members[np.searchsorted(members[1:] / 2 + members[:-1] / 2, rows)]
    sent[gaps] = np.nan
    moved = abs(sent - rows)
    if (most := moved.max(where=~gaps & ~outside, initial=0)) > 1e-13 * abs(members).max():
        inner = moved.max(where=(usual[0] <= rows) & (rows <= usual[1]) & ~outside, initial=0)
        by = f"{inner:.3g}" + f" ({most:.3g} outside {usual[0]:g} to {usual[1]:g})" * bool(
            inner < most
        )
        notes.append(
            f"the readings are rounded to {len(members)} levels, by at most {by}; --levels sets "
            "their number"
        )
    return Readings(rows.T, sent.T, members, notes, grid.names, int(outside.sum()), grid.times)


def _read_grid(
    table: Table, long: LongOptions, where: Sequence[str], notes: list[str]
) -> tuple[Table, Grid]:
    """The rows that count, and the nodes' readings in them."""
    notes += table.notes
    table, doubts = filter_rows(table, where, notes), list[str]()
    filtered = {filtered_column(table, condition) for condition in where}
    if shape := find_shape(table, long, doubts):
        return pivot(table, shape, long.time_step, filtered, notes)
    chosen = choose_nodes(table, notes)
    notes += doubts
    units = dict.fromkeys(table.units[index] for index in chosen if table.units)
    if len(units) > 1 and not table.options.columns:
        notes.append(
            f"{table.path}: the nodes have different units, {listing(units)}; --columns chooses "
            "those that belong together"
        )
    try:
        values = table.numbers(chosen, missing=True)
    except ValueError as cause:  # the table's shape may be why
        raise ValueError(". ".join([str(cause), *doubts])) from None
    sources = np.broadcast_to(np.arange(len(table))[:, None], values.shape)
    return table, Grid(values, [table.names[index] for index in chosen], sources, chosen)


def _scale_notes(
    path: Path, grid: Grid, far: NDArray[np.bool_], usual: tuple[float, float]
) -> list[str]:
    """A note on the nodes whose usual readings lie far from those of the others."""
    apart = np.flatnonzero(2 * far.sum(axis=0) > np.count_nonzero(~np.isnan(grid.values), axis=0))
    if not len(apart):
        return []
    values = grid.values[:, apart][far[:, apart]]
    return [
        f"{path}: the readings of {listing(grid.names[node] for node in apart)}, {values.min():g} "
        f"to {values.max():g}, lie far from the others, {usual[0]:g} to {usual[1]:g}. If they are "
        "of another quantity, choose the nodes with --columns or, in a long table, --where"
    ]


def _choose_alphabet(
    distinct: Values, usual: tuple[float, float], levels: int | None, digits: int
) -> Values:
    low, high = float(distinct[0]), float(distinct[-1])
    most = levels or MAX_LEVELS // digits * digits
    members = distinct
    if (distinct % 1 == 0).all() and 0 < high - low < most:
        members = np.arange(low, high + 1)
    elif len(distinct) > most:
        # Outliers get levels of their own, so that they do not stretch the others' steps.
        tails = distinct[distinct < usual[0]], distinct[distinct > usual[1]]
        room = ROUNDED_LEVELS // 2 if levels is None else max(levels // 8, int(levels >= 4))
        own = np.concatenate([_few_levels(tail, room) for tail in tails])
        count = levels or (ROUNDED_LEVELS + len(own)) // digits * digits
        members = np.union1d(own, np.linspace(*usual, count - len(own)))
    elif len(distinct) == 1:
        members = np.array([low, low + 1])
    # Spare levels go between the others, so that the ends stay where the readings put them.
    while len(members) < (levels or 0) or len(members) % digits:
        widest = int(np.diff(members).argmax())
        members = np.insert(members, widest + 1, members[widest : widest + 2].mean())
    return members


def _few_levels(distinct: Values, most: int) -> Values:
    """The values themselves or, if they are too many, those of `most` even steps that are used."""
    if len(distinct) <= most or not most:
        return distinct[:most]
    grid = np.linspace(distinct[0], distinct[-1], most)
    return grid[np.unique(np.searchsorted(grid[1:] / 2 + grid[:-1] / 2, distinct))]


def _parse_alphabet(text: str, levels: int | None) -> Values:
    try:
        numbers = np.array([float(part) for part in text.split(":" if ":" in text else ",")])
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) < 2 or not (abs(numbers) <= 1e15).all() or text.count(":") > 1:
        raise ValueError(
            f"alphabet must be a range such as 0:7 or a list such as 1,2,4; got {text!r}"
        )
    if ":" not in text:
        if levels not in (None, len(numbers)):
            raise ValueError(f"the alphabet has {len(numbers)} values, but levels is {levels}")
        return np.sort(numbers)
    span = numbers[1] - numbers[0]
    if span <= 0 or (levels is None and (span % 1 or span >= MAX_LEVELS)):
        raise ValueError(
            f"the alphabet {text} must rise by 1 to {MAX_LEVELS - 1} whole steps, or come with "
            "--levels"
        )
    return np.linspace(numbers[0], numbers[1], levels or int(span) + 1)
