"""Whether a table is long, with one row per node and time, and which column holds what."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oacfl.tables import Table, roles
from oacfl.tables.cells import listing
from oacfl.tables.times import is_instant

Codes = NDArray[np.intp]
_DEVICE = re.compile(
    r"\b(?:entity|sensor|node|mote|device|dev|probe|logger|meter|station|host)(?:id)?s?\b"
)
_PLACE = re.compile(r"\b(?:id|uid|mac|name|tag|topic|channel|site|location|room|source|series)\b")
_VALUE = re.compile(r"(?:\w+ )?(?:value|state|reading|measurement|result)|val|wert|messwert")
_QUANTITY = re.compile(
    r"(?:\w+ )?(?:units?|uom|quantity|parameter|param|metric|measurand|measurement|measure|field"
    r"|pollutant|property|element|einheit)(?: name| id| code)?|unit of measure\w*|device class"
)
#: These can name what is measured, but also the make of a sensor or, after `melt`, the sensor.
_KIND = re.compile(r"(?:\w+ )?(?:type|kind|variable|key)(?: name)?")
_SETTING = re.compile(r"lat\w*|lon\w*|lng|elev\w*|alt\w*|height|depth|floor|[xyz]")
_STEP = re.compile(r"t|ts|time|epoch|step|round|tick|trial|iter\w*|cycle|scan|sample|seq|period")


@dataclass(frozen=True)
class LongOptions:
    """What the user says about a long table. Columns go by name, or by position from 1.

    Attributes:
        time_columns: The columns that together give a row's time; "none" if there are none.
        time_step: Such as "15min": a node's readings within each such step are averaged.
    """

    node_column: str | None = None
    value_column: str | None = None
    time_columns: Sequence[str] = ()
    time_step: str | None = None


@dataclass(frozen=True)
class Shape:
    """The columns of a long table.

    Attributes:
        times: Without any, the nodes' readings are matched by their order.
        unused: The other columns of measurements.
    """

    node: int
    value: int
    times: list[int]
    unused: list[int]


def number_rows(table: Table, columns: Sequence[int]) -> Codes:
    """The same number, counted from 0, for the rows that agree in all these columns."""
    codes = np.zeros(len(table), np.intp)
    for index in columns:
        column = table.columns[index]
        # As numbers, 1 and 1.0 are the same, but a float would merge long serial numbers.
        exact = not column.words.any() and (abs(column.values[~column.gaps]) < 2**53).all()
        own = column.values if exact else table.cells(index).composed().codes
        codes = _paired(codes, pd.factorize(own, use_na_sentinel=False)[0])
    return codes


def as_typed(table: Table, *columns: int) -> str:
    """Columns as the value of a flag."""
    return shlex.quote(
        ",".join(table.names[i] if table.has_header else str(i + 1) for i in columns)
    )


def find_shape(table: Table, options: LongOptions, notes: list[str]) -> Shape | None:
    """None if the table is to be read with one column per node. A doubt about that is noted."""
    only, skip, keep = roles.requested(table)
    asked = options != LongOptions()
    if asked and only:
        raise ValueError("--columns is for a table with one column per node; give --value-column")
    named = options.node_column, options.value_column
    node, value = (None if name is None else table.select(name) for name in named)
    untimed = [name.lower() for name in options.time_columns] == ["none"]
    times = [] if untimed else table.select_all(options.time_columns)
    given = [index for index in (node, value, *times) if index is not None]
    if len(set(given)) < len(given):
        raise ValueError("node-column, value-column and time-column must name different columns")
    others = (
        i for i, c in enumerate(table.columns) if i not in {*given, *skip} and not c.gaps.all()
    )
    found = {index: None if index in keep else _role(table, index) for index in others}
    clocks = [] if options.time_columns else _time_columns(table, found)
    free = [index for index in found if index not in clocks]
    choices = [times] if options.time_columns else _time_choices(table, clocks)
    names = [node] if node is not None else [i for i in free if i not in keep and _names(table, i)]
    if not names and not asked:
        return None

    moments = [number_rows(table, choice) for choice in choices]
    fits = (_Fit.of(table, i, *pair) for i in names for pair in zip(choices, moments, strict=True))
    fit = max((f for f in fits if node is not None or f.is_plausible), key=_Fit.rank, default=None)
    if fit is None:
        if asked:
            raise ValueError(f"{table.path}: give --node-column, the column that names the sensors")
        notes += _crossed_notes(table, names)
        return None
    numeric = [i for i in free if i != fit.node and not ((role := found[i]) and role.certain)]
    values = [value] if value is not None else _value_columns(table, numeric, fit.node)
    sure = len(values) == 1 and (node is not None or (fit.is_evident and not only))
    if sure:
        if not fit.times and not untimed:
            _check_untimed(table, fit.node, [i for i in free if i not in (fit.node, values[0])])
        unused = [index for index in numeric if table.numeric[index] and index != values[0]]
        return Shape(fit.node, values[0], fit.times, unused)
    if not asked and (not values or (len(values) > 1 and fit.naming < 1 and not fit.is_grid)):
        return None
    flags = f"--node-column {as_typed(table, fit.node)} --value-column " + (
        as_typed(table, values[0]) if len(values) == 1 else "NAME"
    )
    if len(values) > 1:
        flags += f", with one of {listing(table.names[index] for index in values)}"
    if asked:
        raise ValueError(f"{table.path}: it is not clear which column holds what; say {flags}")
    notes.append(
        f"{table.path}: each column was taken as a node, but the table may have one row per "
        f"{table.names[fit.node]!r}{' and time' * bool(fit.times)}. If these are the nodes, say "
        f"{flags}"
    )
    return None


def quantity_columns(table: Table) -> dict[int, bool]:
    """The columns that may say what a row measures, and whether they can mean nothing else."""
    words = {i: roles.name_words(name) for i, name in enumerate(table.names)}
    return {
        index: bool(_QUANTITY.fullmatch(name))
        for index, name in words.items()
        if (_QUANTITY.fullmatch(name) or _KIND.fullmatch(name))
        and (not table.numeric[index] or name.endswith((" id", " code")))
    }


@dataclass(frozen=True)
class _Fit:
    """How well the rows form a grid, if one column names the nodes and some give the time.

    Attributes:
        naming: 2 if the column is named for a device, 1 for a place or an id, -1 for a quantity.
        label: Whether its cells are surely no readings.
        pairs: The number of different pairs of a node and a time.
        even: Whether all nodes have the same number of rows.
    """

    node: int
    times: list[int]
    naming: int
    label: bool
    rows: int
    nodes: int
    moments: int
    pairs: int
    even: bool

    @classmethod
    def of(cls, table: Table, node: int, times: list[int], moments: Codes) -> "_Fit":
        words, codes = roles.name_words(table.names[node]), number_rows(table, [node])
        naming = 2 if _DEVICE.search(words) else int(bool(_PLACE.search(words)))
        if _QUANTITY.fullmatch(words) or (_KIND.fullmatch(words) and words != "variable"):
            naming = -1
        role = _role(table, node)
        label = not table.numeric[node] or bool(role and role.reason == roles.ID and role.certain)
        sizes, pairs = np.bincount(codes), int(_paired(moments, codes).max()) + 1
        counts = len(table), len(sizes), int(moments.max()) + 1, pairs
        return cls(node, times, naming, label, *counts, sizes.min() == sizes.max())

    @property
    def is_grid(self) -> bool:
        """Times recur, mostly with another node each, and at least half the places are filled."""
        apart = self.pairs >= 1.3 * self.moments and 2 * self.pairs >= self.moments * self.nodes
        return bool(self.times) and apart and (self.naming != 0 or self.pairs >= 0.9 * self.rows)

    @property
    def is_plausible(self) -> bool:
        if self.nodes < 2:
            return False
        if self.is_grid:
            return self.label or self.naming > 0 or self.moments > 2
        recurs = 1.5 * self.nodes <= self.rows
        once = self.label and self.naming == 2 and not self.times
        return once or (recurs and (self.naming > 0 or self.label))

    @property
    def is_evident(self) -> bool:
        if self.is_grid:
            return self.naming > 0 or (self.naming == 0 and self.label)
        return self.label and self.naming == 2 and (bool(self.times) or self.even)

    def rank(self) -> tuple[int, ...]:
        return self.naming, self.naming > 0 or self.is_grid, self.label, self.pairs, -self.moments


def _check_untimed(table: Table, node: int, others: list[int]) -> None:
    """Refuse to match readings by their order while a column could be a time by another name."""
    for index in others:
        if table.numeric[index] and (table.columns[index].present() % 1).any():
            continue
        fit = _Fit.of(table, node, [index], number_rows(table, [index]))
        if fit.pairs == fit.rows > fit.moments > 1 and fit.rows > fit.nodes:
            raise ValueError(
                f"{table.path} has one row per {table.names[node]!r} and {table.names[index]!r}. "
                f"If that is the time, say --time-column {as_typed(table, index)}; if there is "
                "none, say --time-column none"
            )


def _crossed_notes(table: Table, columns: list[int]) -> list[str]:
    """A note on two columns that hold each pair of their values once, as times and nodes do."""
    if len(table) < 6 or not 2 < len(table.names) <= 5:
        return []
    for one, other in combinations(columns, 2):
        fit = _Fit.of(table, one, [other], number_rows(table, [other]))
        if fit.pairs == fit.rows == fit.moments * fit.nodes and min(fit.moments, fit.nodes) > 1:
            return [
                f"{table.path}: each column was taken as a node, but there is one row per "
                f"{table.names[one]!r} and {table.names[other]!r}. If these are a time and a node, "
                "name them with --time-column and --node-column, and the readings with "
                "--value-column"
            ]
    return []


def _paired(first: Codes, second: Codes) -> Codes:
    return np.asarray(pd.factorize(first * (int(second.max()) + 1) + second)[0])


def _role(table: Table, index: int) -> roles.Role | None:
    if not table.columns[index].words.any():
        return roles.number_role(table, index, "node")
    return roles.text_role(table, index)


def _names(table: Table, index: int) -> bool:
    """Whether a column's cells could be names: text, or whole numbers."""
    words = roles.name_words(table.names[index])
    if _VALUE.fullmatch(words) and len(table.columns[index].present()):
        return False
    if not table.numeric[index]:
        return True
    whole = not (table.columns[index].present() % 1).any()
    # Among hundreds of columns of whole numbers, one without a telling name is a reading.
    telling = _DEVICE.search(words) or _PLACE.search(words)
    if whole and not telling:
        return len(table.names) <= 10 and not roles.names_a_quantity(table.names[index])
    role = _role(table, index) if whole else None
    # "sensor 1" and "room temperature" hold readings, and "sensor" and "sensor no" need not.
    return whole and (words.isalpha() or bool(role and role.reason == roles.ID))


def _time_columns(table: Table, found: dict[int, roles.Role | None]) -> list[int]:
    """The dates and times or, failing these, a counter such as "epoch". Rows may be shuffled."""
    times, counters = [], []
    for index, role in found.items():
        name = table.names[index]
        recurring = role and role.reason == roles.TIME and _recurs(table, index)
        if role and role.reason == roles.TIME and (role.certain or recurring):
            times.append(index)
        elif name != "T" and _STEP.fullmatch(roles.name_words(name)) and _recurs(table, index):
            counters.append(index)
    return times or counters[:1]


def _recurs(table: Table, index: int) -> bool:
    return bool(number_rows(table, [index]).max() + 1 < len(table))


def _time_choices(table: Table, columns: list[int]) -> list[list[int]]:
    """Each whole timestamp can be the time, as with `sent` and `received`; a part cannot."""
    whole = [index for index in columns if is_instant(table, index)]
    parts = [index for index in columns if index not in whole]
    both = [columns] if len(whole) == 1 and parts else []  # a date may come with a dummy 00:00
    return [[index] for index in whole] + both if whole else [parts]


def _value_columns(table: Table, columns: list[int], node: int) -> list[int]:
    """The columns that could hold the readings, narrowed down by their names and values."""
    words = {
        i: roles.name_words(table.names[i]) for i in columns if table.columns[i].present().size
    }
    named = [index for index, name in words.items() if _VALUE.fullmatch(name)]
    nodes = number_rows(table, [node]).max() + 1
    # A latitude or a height is the same in all of a node's rows.
    settings = {
        index
        for index, name in words.items()
        if _SETTING.fullmatch(name) and number_rows(table, [node, index]).max() < nodes
    }
    left = [i for i in words if (table.numeric[i] or i in named) and i not in settings]
    # Beside other numbers, a "state" is more often a device's mode than its reading.
    named = [index for index in named if not words[index].endswith("state")]
    return named if len(named) == 1 else left or sorted(settings)
