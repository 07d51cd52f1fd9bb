"""From a long table, with one row per node and time, to one column per node."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oacfl.analysis.long_shape import Codes, Shape, as_typed, number_rows, quantity_columns
from oacfl.tables import Table
from oacfl.tables.cells import counted, listing, name_key, readings
from oacfl.tables.roles import named_quantities
from oacfl.tables.times import Numbers, column_seconds, read_seconds, read_step

_MOST_CELLS = 20_000_000  # of a grid that is nearly all gaps, and so far larger than its file
_STEP = "--time-step, such as --time-step 15min, averages each node's readings within each step"


@dataclass(frozen=True, eq=False)
class Grid:
    """The readings of a table of either shape.

    Attributes:
        values: Shape (rows, nodes), with NaN for a gap.
        sources: The same shape: the table's row from which each value comes.
        columns: For each node, the table's column from which its values come.
        times: For each row of a long table, its time.
    """

    values: Numbers
    names: list[str]
    sources: Codes
    columns: list[int]
    times: list[str] | None = None


def filter_rows(table: Table, conditions: Sequence[str], notes: list[str]) -> Table:
    """The rows that meet every condition, which is "COLUMN=VALUE" or "COLUMN=VALUE,VALUE"."""
    if not conditions:
        return table
    kept = np.ones(len(table), bool)
    for condition in conditions:
        index, text = filtered_column(table, condition), condition.partition("=")[2].strip()
        cells = table.cells(index).composed()
        wanted = np.zeros(len(table), bool)
        for entry in [text] if text in cells.distinct else map(str.strip, text.split(",")):
            key = str if entry in cells.distinct else name_key  # mW is not MW
            match = cells.spread(key(cell) == key(entry) for cell in cells.distinct)
            match |= np.isin(table.columns[index].values, readings(entry, "."))
            if not match.any():
                raise ValueError(
                    f"{table.path}: no row has {entry!r} in {table.names[index]!r}, which holds "
                    f"{listing(cells.distinct)}"
                )
            wanted |= match
        kept &= wanted
    if not kept.any():
        raise ValueError(f"{table.path}: no row meets every --where")
    notes.append(f"{table.path}: --where keeps {kept.sum():,} of {counted(len(table), 'row')}")
    return table.subset(kept)


def filtered_column(table: Table, condition: str) -> int:
    if "=" not in condition:
        raise ValueError(f"where must be COLUMN=VALUE, such as unit=kWh; got {condition!r}")
    return table.select(condition.partition("=")[0].strip())


def pivot(
    table: Table, shape: Shape, step: str | None, filtered: set[int], notes: list[str]
) -> tuple[Table, Grid]:
    """The table's rows that count, and their readings by time and node, both in ascending order.

    Args:
        step: A duration within which each node's readings are averaged.
        filtered: The columns whose values the user has chosen.
    """
    path, node, value = table.path, table.names[shape.node], table.names[shape.value]
    by = f"its time in {listing(table.names[index] for index in shape.times)}"
    notes.append(
        f"{path}: read as a long table: each row has a node's name in {node!r}, its reading in "
        f"{value!r} and {by if shape.times else 'no time'}. --node-column, --value-column and "
        f"--time-column choose others, and --columns takes columns as nodes instead"
    )
    if shape.unused:
        unused = listing(table.names[index] for index in shape.unused)
        notes.append(f"{path}: the numbers in {unused} are not used")
    table = _usable_rows(table, shape, notes)
    _check_quantities(table, shape, filtered, notes)
    values = table.numbers([shape.value], missing=True)[:, 0]
    nodes, names = _number_nodes(table, shape.node)
    notes.append(f"{path}: {counted(len(names), 'node')}: {listing(names)}")
    spoken = {words[-1][:4]: words[-1] for name in names if (words := named_quantities(name))}
    if len(spoken) > 1 and shape.node not in filtered:
        notes.append(
            f"{path}: the nodes' names speak of {listing(spoken.values())}. To use one quantity, "
            f"list its nodes, as in {_where(table, shape.node, 'NAME,NAME')}"
        )
    moments, seconds = _number_times(table, shape, nodes, notes)
    times = _spell_times(table, shape.times, moments) if shape.times else None
    rows = _without_duplicates(table, shape, moments * len(names) + nodes, values, step, notes)
    if step is not None:
        moments, times = _number_steps(table, seconds, step)
        notes.append(f"{path}: took the mean of each node's readings in each step of {step}")
        notes += _mixing_notes(table, shape, moments * len(names) + nodes, filtered)
    size = (int(moments.max()) + 1, len(names))
    if shape.times:
        _check_overlap(table, size, len(pd.unique(moments * size[1] + nodes)), step, notes)
    elif size[0] * size[1] > max(_MOST_CELLS, 10 * len(table)):
        raise ValueError(f"{path}: the nodes' readings cannot be matched; give --time-column")
    places = (moments * size[1] + nodes)[rows]
    sums, counts = (np.bincount(places, w, size[0] * size[1]) for w in (values[rows], None))
    means = np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)
    sources = np.zeros(len(sums), np.intp)
    sources[places] = rows
    columns = [shape.value] * len(names)
    return table, Grid(means.reshape(size), names, sources.reshape(size), columns, times)


def _usable_rows(table: Table, shape: Shape, notes: list[str]) -> Table:
    """Without the rows that lack a node or a time, and the nodes that never give a number."""
    kept = np.ones(len(table), bool)
    for index in (shape.node, *shape.times):
        gaps = table.text_gaps(index) if index == shape.node else table.columns[index].gaps
        if (gaps := gaps & kept).any():
            notes.append(
                f"{table.path}: skipped {counted(int(gaps.sum()), 'row')} with a gap in "
                f"{table.names[index]!r}, from line {table.lines[int(gaps.argmax())]}"
            )
            kept &= ~gaps
            if not kept.any():
                raise ValueError(f"{table.path}: {table.names[index]!r} holds only gaps")
    column, nodes = table.columns[shape.value], number_rows(table, [shape.node])
    mute = kept & ~np.isin(nodes, nodes[kept & ~column.gaps & ~column.words])
    if (mute == kept).all():
        table.numbers([shape.value], missing=True)  # names a cell that is no number
        raise ValueError(f"{table.path} holds no readings in {table.names[shape.value]!r}")
    if mute.any():
        cells = table.cells(shape.node)
        names = listing(cells.distinct[code] for code in np.unique(cells.codes[mute]))
        notes.append(f"{table.path}: not taken as nodes: {names} (no reading is a number)")
    kept &= ~mute
    return table if kept.all() else table.subset(kept)


def _check_quantities(table: Table, shape: Shape, filtered: set[int], notes: list[str]) -> None:
    """A function of temperatures and humidities together means nothing."""
    for index, certain in quantity_columns(table).items():
        if index in (shape.node, shape.value, *filtered):
            continue
        cells = table.cells(index).composed()
        kinds = [cells.distinct[c] for c in pd.unique(cells.codes[~table.text_gaps(index)])]
        if len(kinds) > 1:
            found = f"{table.path}: {table.names[index]!r} holds {listing(kinds)}"
            if certain:
                raise ValueError(
                    f"{found}, so the readings are of different quantities. Choose one, as in "
                    f"{_where(table, index, kinds[0])}, or list several with commas"
                )
            notes.append(
                f"{found}. If these are different quantities, choose one, as in "
                f"{_where(table, index, kinds[0])}"
            )


def _where(table: Table, index: int, cell: str) -> str:
    name = table.names[index] if table.has_header else index + 1
    return f"--where {shlex.quote(f'{name}={cell}')}"


def _number_nodes(table: Table, column: int) -> tuple[Codes, list[str]]:
    """Sorted by name, with 10 after 9, so that the order of the rows does not matter."""
    codes, cells = number_rows(table, [column]), table.cells(column)
    names = [cells.distinct[c] for c in cells.codes[np.unique(codes, return_index=True)[1]]]
    keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(30), name) for name in names]
    order = sorted(range(len(names)), key=keys.__getitem__)
    return np.argsort(order)[codes], [names[index] for index in order]


def _number_times(
    table: Table, shape: Shape, nodes: Codes, notes: list[str]
) -> tuple[Codes, Numbers | None]:
    """Each row's rank in time, and its time in seconds if that can be told."""
    if not shape.times:
        sizes = np.bincount(nodes)
        notes.append(
            f"{table.path}: with no time to go by, row 1 has each node's first reading, row 2 its "
            "second, and so on"
            + f". The nodes have {sizes.min():,} to {sizes.max():,} readings, so a lost one shifts "
            "those after it; --time-column names the time" * bool(np.ptp(sizes))
        )
        return pd.Series(nodes).groupby(nodes).cumcount().to_numpy(np.intp), None
    seconds = read_seconds(table, shape.times, notes)
    if seconds is not None and not np.isnan(seconds).any():
        return np.unique(seconds, return_inverse=True)[1], seconds
    codes = number_rows(table, shape.times)
    keys = [column_seconds(table, index, []) for index in shape.times]
    if any(key is None for key in keys):
        notes.append(f"{table.path}: the times are matched as text, in their order in the file")
        return codes, None
    first = np.unique(codes, return_index=True)[1]
    order = np.lexsort([key[first] for key in reversed(keys) if key is not None])
    return np.argsort(order)[codes], None


def _spell_times(table: Table, columns: list[int], moments: Codes) -> list[str]:
    first = np.unique(moments, return_index=True)[1]
    parts = ([c.distinct[code] for code in c.codes[first]] for c in map(table.cells, columns))
    return list(map(" ".join, zip(*parts, strict=True)))


def _number_steps(table: Table, seconds: Numbers | None, step: str) -> tuple[Codes, list[str]]:
    """Each row's rank among the steps that have a reading, and the starts of those steps."""
    length = read_step(step)
    if seconds is None:
        raise ValueError(
            f"{table.path}: --time-step needs times such as 2025-01-31 08:00, or numbers; "
            "--time-column names their column"
        )
    # Without the rounding, 0.3 would fall into the step that starts at 0.2.
    steps, moments = np.unique(np.floor((seconds / length).round(6)), return_inverse=True)
    if not 1e8 < steps[0] * length <= steps[-1] * length < 9e9:  # no dates, but plain numbers
        return moments, [f"{start:.12g}" for start in steps * length]
    starts = np.rint(steps * length * 1e3).astype("datetime64[ms]")
    return moments, np.datetime_as_string(starts, "ms" if length % 1 else "s").tolist()


def _without_duplicates(
    table: Table, shape: Shape, places: Codes, values: Numbers, step: str | None, notes: list[str]
) -> Codes:
    """The rows with a reading. Of those that agree in node, time and value, the first."""
    rows = np.flatnonzero(~np.isnan(values))
    _, first, group = np.unique(places[rows], return_index=True, return_inverse=True)
    earlier = rows[first][group]
    differs = values[rows] != values[earlier]
    if differs.any():
        one, other = (int(each[differs.argmax()]) for each in (earlier, rows))
        apart = _tells_apart(table, shape, places, one, other)
        if apart is None and step is not None:
            return rows
        remedy = f"--time-column can name a finer time, and {_STEP}"
        if apart is not None:
            remedy = (
                f"They differ in {table.names[apart]!r}: choose one, as in "
                f"{_where(table, apart, table.text(apart)[one])}"
                + f", or say --skip-columns {as_typed(table, apart)} to average them"
                * (step is not None)
            )
        raise ValueError(
            f"{table.path}, lines {table.lines[one]} and {table.lines[other]}: "
            f"{table.text(shape.node)[one]!r} has two readings at the same time, "
            f"{values[one]:.10g} and {values[other]:.10g}. {remedy}"
        )
    if (again := rows[rows != earlier]).size:
        notes.append(
            f"{table.path}: skipped {counted(len(again), 'duplicate row')} with the node, time and "
            f"reading of an earlier one, from line {table.lines[again[0]]}"
        )
    return rows[first]


def _tells_apart(table: Table, shape: Shape, places: Codes, one: int, other: int) -> int | None:
    """A column of few values, such as a quantity or a depth, in which these two rows differ."""
    skipped = table.select_all(table.options.skip_columns)
    for index in set(range(len(table.names))) - {shape.node, shape.value, *shape.times, *skipped}:
        codes = number_rows(table, [index])
        most = np.unique(places, return_counts=True)[1].max() if table.numeric[index] else 50
        if codes[one] != codes[other] and codes.max() < min(most, len(table) / 2):
            return index
    return None


def _mixing_notes(table: Table, shape: Shape, places: Codes, filtered: set[int]) -> list[str]:
    """A note on a column of few words, perhaps quantities, that varies within one mean."""
    for index in set(range(len(table.names))) - {shape.value, *shape.times, *filtered}:
        if table.numeric[index] or (codes := number_rows(table, [index])).max() >= 50:
            continue
        if len(pd.unique(places * 50 + codes)) > len(pd.unique(places)):
            return [
                f"{table.path}: some means cover rows that differ in {table.names[index]!r}; "
                f"{_where(table, index, table.text(index)[0])} keeps one kind"
            ]
    return []


def _check_overlap(
    table: Table, size: tuple[int, int], filled: int, step: str | None, notes: list[str]
) -> None:
    """Sensors that keep their own clocks seldom report in the same second."""
    times, nodes = size
    remedy = _STEP if step is None else f"a --time-step longer than {step} brings more together"
    if filled == times and nodes > 1:
        raise ValueError(
            f"{table.path}: no two nodes have a reading at the same time, so there is nothing to "
            f"combine; {remedy}"
        )
    if 4 * filled <= 3 * times * nodes:
        found = (
            f"{table.path}: on average only {filled / times:.2g} of {nodes:,} nodes share a time"
        )
        if times * nodes > max(_MOST_CELLS, 10 * filled):
            raise ValueError(f"{found}, in {times:,} rows; {remedy}")
        notes.append(f"{found}; {remedy}")
