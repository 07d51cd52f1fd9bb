"""Telling times, counters and ids from measurements, by a column's name and by its values.

A name alone decides only where it can mean nothing else: "T" may be a temperature, "NO" a gas and
"time" a duration. Values alone decide only where no measurement would look like them.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oacfl.tables.cells import is_number, is_time, listing, readings
from oacfl.tables.outliers import likely_markers
from oacfl.tables.outliers import usual_range as usual_range
from oacfl.tables.table import Table

Numbers = NDArray[np.float64]
TIME, COUNTER, ID, TEXT, EMPTY = "a time", "only numbers the rows", "an id", "text", "empty"
COUNT, BY_REQUEST = "a counter", "as asked"


def _any_of(words: str) -> str:
    return f"(?:{'|'.join(words.split())})"


_THING = _any_of(
    "mote node sensor device station site serial subject patient participant user customer "
    "passenger person student employee client record case order ticket invoice account zip "
    "zipcode postcode phone session run sample row packet frame message"
)
_CLOCK_UNIT = _any_of("s secs? seconds ms millis us ns mins? minutes h hrs? hours days utc unix")
_STAMP = re.compile(
    rf"(?:\w+ )?(?:time ?stamp|date ?time|unix ?time|date|datum|zeitstempel)(?: {_CLOCK_UNIT})?"
    r"|(?:created|updated|recorded) at|unix|utc"
)
_TIME = re.compile(rf"(?:\w+ )?(?:time|zeit|tiempo|uptime|elapsed|clock)(?: {_CLOCK_UNIT})?")
# These can also be a temperature, a humidity, a minimum or a country, so their values must rise.
_SHORT_TIME = re.compile(
    rf"(?:t|ts|epoch) {_CLOCK_UNIT}|{_CLOCK_UNIT}|t|ts|week|day|hour|year|month|minute|second"
)
_COUNT = _any_of("epoch step index idx row seq sequence counter tick trial iteration iter round")
_COUNTER = re.compile(
    rf"(?:{_THING} )?(?:{_COUNT}|count|cnt|no|nr|num|number|#)(?: no| nr| num| number| #)?"
    r"|n|i|k|reading|sample|obs|observation|instant|line|cycle|scan|s no|sl no|rownames|level 0"
)
# What loggers call the number of a record: RECNBR, RecNum, Line#, Scan Sweep Number.
_RECORD = re.compile(
    r"(?:rec|record|scan|scan sweep|sweep|line|entry|log|seq|msg|pkt|datensatz) ?"
    r"(?:n|no|nr|nbr|num|number|id|idx|index|counter|#)|rec|rn|datensatz|lfd nr|ordinal"
)
_ROW_LABEL = re.compile(rf"(?i:{_COUNT}|reading|sample|nr\.?)|[Nn]o\.?")  # NO is a gas
_ID = re.compile(
    rf"(?:.* )?(?:id|uid|uuid|guid)|id \D+|{_THING}id"
    rf"|{_THING}(?: code)? (?:no|nr|num|number|code|#)"
)
_QUANTITY = re.compile(
    r"\b(?:age|temp\w*|deg\w*|humid\w*|pressure|dose|weight|mass|height|length|width|depth"
    r"|level|speed|volt\w*|current|power|energy|kwh|freq\w*|hz|price|cost|income|score|size"
    r"|distance|co2|ppm|lux|light|flow|rain\w*|wind|meter|bytes)\b"
)
# As in "2 V", "$12", "5%", "<0.1", or "(9)" and "9-" for a negative number.
_WITH_UNIT = re.compile(r"([^\w+-]{0,3})[+-]?\d[\d.,]*\s*(\D{0,12})")
# From the coarsest to the finest.
_CALENDAR = {
    "year": (1800, 2200),
    "month": (0, 12),
    "week": (0, 53),
    "weekday": (0, 7),
    "day of week": (0, 7),
    "day of year": (0, 366),
    "day": (0, 366),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 60),
}
_SHORT = {"yr": "year", "yyyy": "year", "mnth": "month", "hr": "hour", "doy": "day of year"}


@dataclass(frozen=True)
class Role:
    """Why a column is no measurement. Unless that is `certain`, it is used, with a note."""

    reason: str
    certain: bool = True


def name_words(name: str) -> str:
    """A name as lower-case words, without a unit in brackets.

    >>> name_words("PassengerId"), name_words("Time [s]"), name_words("No.")
    ('passenger id', 'time', 'no')
    """
    name = re.sub(r"\(.*\)|\[.*\]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]))
    return " ".join(re.findall(r"[^\W_]+|#\s*$", name.casefold())).strip()


def names_a_quantity(name: str) -> bool:
    """Whether a name speaks of a measurement, which is used however steadily it rises."""
    return bool(named_quantities(name))


def named_quantities(name: str) -> list[str]:
    """The words in a name that stand for something measured."""
    return _QUANTITY.findall(name_words(re.sub(r"[()\[\]]", " ", name)))


def number_role(table: Table, index: int, use: Literal["node", "input"]) -> Role | None:
    """What a column of numbers is, if not a measurement."""
    values = table.columns[index].present()
    if not len(values):
        return None
    name = table.names[index]
    unnamed = name == f"column {index + 1}" or name.startswith("Unnamed: ")
    if unnamed and table.has_header and index == 0 < len(table.names) - 1:
        return Role(COUNTER if _counts(values) else "the names of the rows")
    if not table.earlier:
        if _is_record_number(table, index, values):
            return Role(COUNT)
        if use == "input" and (part := calendar_part(table, index)):
            return Role(TIME) if _orders_the_rows(table, part) else None
    if role := _as_time(table, index, values, use) or _as_count(
        table, name_words(name), values, use
    ):
        return role
    if use == "node" and index == 0 < len(table.names) - 1 and _ROW_LABEL.fullmatch(name):
        return Role(COUNT)
    measured, rows, steps = names_a_quantity(name), len(values), np.diff(values)
    if not measured and _is_stamp(values):
        return Role(TIME, _ordered(values) and rows > 1)
    # Among nodes, what the other columns hold is better evidence than this.
    sure = use == "input" and not measured and rows >= (5 if values[0] in (0, 1) else 20)
    if _counts(values) and rows >= (3 if values[0] in (0, 1) else 10):
        return Role(COUNTER, sure and bool((steps > 0).all()))
    if rows >= 20 and np.ptp(values) == rows - 1 and _whole(values) and _distinct(values) == 1:
        return Role(ID, sure)  # row numbers, shuffled
    if unnamed and not index and values.min() >= 1e4 and _whole(values) and _distinct(values) > 0.9:
        return Role(ID, False)
    return Role(TIME, False) if rows >= 10 and (steps > 0).all() else None


def _is_record_number(table: Table, index: int, values: Numbers) -> bool:
    """By its name, or by the unit "RN" that Campbell's loggers give it. Rn is also radiation."""
    if table.units and table.units[index] == "RN":
        return True
    named = _RECORD.fullmatch(words := name_words(table.names[index]))
    return bool(named) and _whole(values) and (len(words) > 3 or _counts(values))


def calendar_part(table: Table, index: int) -> str | None:
    """Such as "year" or "hour", if a column has that name and its numbers are in that range."""
    words = name_words(table.names[index])
    part = _SHORT.get(words, words)
    if part not in _CALENDAR or not len(values := table.columns[index].present()):
        return None
    low, high = _CALENDAR[part]
    if part == "year" and table.has("month"):
        low = 0
    # The second of "first, second, third" is no time.
    meant = part != "second" or table.has("minute", "min")
    return (
        part if meant and _whole(values) and low <= values.min() <= values.max() <= high else None
    )


def calendar_columns(table: Table) -> dict[str, int]:
    """The columns that make up a date and a time, the coarsest first. A weekday adds nothing."""
    found = {calendar_part(table, index): index for index in range(len(table.names))}
    return {p: found[p] for p in _CALENDAR if p in found and p not in ("weekday", "day of week")}


def _orders_the_rows(table: Table, part: str) -> bool:
    """Whether the rows are sorted by this part of a date together with the coarser ones.

    If not, it is a feature, such as the year in which a car was built or the hour of a trip.
    """
    columns = calendar_columns(table)
    if part not in columns:
        return False
    key = np.zeros(len(table))
    for each in list(columns)[: list(columns).index(part) + 1]:
        key = key * (_CALENDAR[each][1] + 1) + table.columns[columns[each]].values
    steps = np.diff(key[~np.isnan(key)])
    against, along = sorted([np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)])
    # The dates may start again for each station or class, but not as often as the hours do.
    return bool(against <= min(along / 2, len(steps) / 50))


def _as_time(table: Table, index: int, values: Numbers, use: str) -> Role | None:
    name, steps = table.names[index], np.diff(values)
    words = name_words(name)
    if _STAMP.fullmatch(words) or calendar_part(table, index):
        return Role(TIME)
    plain, short = _TIME.fullmatch(words), _SHORT_TIME.fullmatch(words)
    if not plain and not short:
        return None
    rising = _ordered(values) and np.count_nonzero(steps > 0) > np.count_nonzero(steps < 0)
    if _is_stamp(values):
        return Role(TIME)
    if short:
        if not rising:
            return None
        even = np.allclose(steps, steps[0], rtol=0.01)
        evident = 0 <= values[0] <= steps.max() or ((even or _runs(steps)) and name != "T")
        amount = use == "input" and words in ("minutes", "hours", "days")
        return Role(TIME, not amount) if evident else Role(TIME, False) if use == "node" else None
    alone = not re.match(r"(?!elapsed|time)\w+ (?:time|zeit|clock)", words)  # not "reaction time"
    if (use == "node" and (alone or rising)) or (rising and (alone or _runs(steps))):
        return Role(TIME)
    return Role(TIME, False) if alone or rising or use == "node" else None


def _as_count(table: Table, words: str, values: Numbers, use: str) -> Role | None:
    if not _whole(values):
        return None
    if _ID.fullmatch(words):
        return Role(ID)
    if _COUNTER.fullmatch(words):
        plain = bool(re.match(rf"{_COUNT}\b|#|(?:{_THING} )(?!count)", words))
        if _counts(values) and (plain or values[0] in (0, 1) or len(values) >= 10):
            return Role(COUNTER) if plain or len(values) > 1 else None
        if plain and (use == "node" or _ordered(values) or _distinct(values) == 1):
            return Role(COUNT)
        if len(values) > 2 and (np.diff(values) > 0).all():
            return Role(COUNT, len(values) >= 10 and not words.endswith(("count", "reading")))
    yes_or_no = use == "input" and len(pd.unique(values)) <= 2  # as in a column "student"
    if re.fullmatch(_THING, words) and not yes_or_no:
        alone = table.has(words) == 1
        # A column named "sensor" can also hold that sensor's readings.
        return Role(ID, alone and (words not in ("sensor", "sample") or _ordered(values)))
    return None


def text_role(table: Table, index: int) -> Role | None:
    """What a column with words in it is, if neither numbers with faults nor possibly categories."""
    column, cells = table.columns[index], table.cells(index)
    words = [cells.distinct[code] for code in pd.unique(cells.codes[column.words])[:200]]
    name = name_words(table.names[index])
    if 2 * sum(map(is_time, words)) > len(words) and not column.numeric:
        return Role(TIME)
    timed = _TIME.fullmatch(name) and not column.numeric and all(w[0].isdigit() for w in words)
    if timed or _STAMP.fullmatch(name):  # but a "time" of Lunch or Dinner is a category
        return Role(TIME)
    if _ID.fullmatch(name):
        return Role(ID)
    numbers = column.present()
    codes = sum(bool(re.search(r"^[^\W\d].*\d", word)) for word in words)  # such as "PC 17599"
    named = re.fullmatch(_THING, name)
    if len(numbers) and _whole(numbers) and (named or (codes > 1 and 2 * codes > len(words))):
        return Role(ID)
    return None


def holds_measurements(table: Table, index: int) -> bool:
    """Numbers with a unit, or among a few error codes. They must not vanish as text."""
    column, cells = table.columns[index], table.cells(index)
    words = [cells.distinct[code] for code in np.unique(cells.codes[column.words])[:200]]
    units = {match.groups() for word in words if (match := _WITH_UNIT.fullmatch(word))}
    with_unit = len(units) == 1 and all(map(_WITH_UNIT.fullmatch, words))
    return with_unit or (len(words) <= 3 and not np.isnan(column.values).all())


def marker_notes(table: Table, columns: Iterable[int]) -> list[str]:
    """A note on values such as -200 or 9999 that may mark gaps, but that nobody has named."""
    found: dict[str, list[str]] = {}
    entries = (part for entry in table.options.not_missing or [] for part in entry.split(","))
    real = {readings(entry)[0] for entry in entries if is_number(entry)}
    for index in columns:
        for marker in likely_markers(table.columns[index].present()):
            if marker not in real:
                found.setdefault(f"{marker:.13g}", []).append(table.names[index])
    return [
        f"{table.path}: took {marker} in {listing(names)} as a value, but it is likely a gap; if "
        f"so, say --missing {marker}"
        for marker, names in found.items()
    ]


def requested(table: Table) -> tuple[list[int], set[int], set[int]]:
    """The columns that the user named: the only ones to use, those to skip and those to keep."""
    options = table.options
    only = table.select_all(options.columns)
    skip, keep = (set(table.select_all(x)) for x in (options.skip_columns, options.keep_columns))
    if len(set(only)) < len(only):
        raise ValueError("columns names a column twice")
    if both := skip & {*only, *keep}:
        raise ValueError(f"skip-columns names {table.names[min(both)]!r}, which is also asked for")
    return only, skip, keep


def doubts(table: Table, roles: dict[int, Role]) -> list[str]:
    """Notes on columns that are used although they may not be measurements."""
    if not roles:
        return []
    return [
        f"{table.path}: used {listing(table.names[index] for index in roles)}, which could be a "
        "time, a counter or an id; --skip-columns leaves a column out"
    ]


def by_reason(table: Table, reasons: Iterable[tuple[int, str]]) -> list[str]:
    """An entry for each reason, such as "'day', 'hour' (a time)"."""
    groups: dict[str, list[str]] = {}
    for index, reason in reasons:
        groups.setdefault(reason, []).append(table.names[index])
    return [f"{listing(names)} ({reason})" for reason, names in groups.items()]


def _whole(values: Numbers) -> bool:
    return bool((values == np.rint(values)).all())


def _distinct(values: Numbers) -> float:
    return len(pd.unique(values)) / len(values)


def _counts(values: Numbers) -> bool:
    """Whole numbers that go up by one, but for a rare restart or lost row."""
    return _whole(values) and int((np.diff(values) != 1).sum()) <= (len(values) - 1) // 10


def _ordered(values: Numbers) -> bool:
    """Sorted either way, but for a rare restart."""
    steps = np.diff(values)
    against = min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0))
    return bool(against <= np.count_nonzero(steps) // 10)


def _runs(steps: Numbers) -> bool:
    """Rising in nearly every row, for too long to be chance."""
    return len(steps) >= 9 and bool((steps > 0).mean() >= 0.9)


def _is_stamp(values: Numbers) -> bool:
    """Unix time from 2000 to 2039, in seconds down to nanoseconds, or digits such as 20240131."""
    low, high = values.min(), values.max()
    if any(9.46e8 * unit <= low and high <= 2.2e9 * unit for unit in (1, 1e3, 1e6, 1e9)):
        return bool(low < high or len(values) == 1)
    for unit in (1, 1e2, 1e4, 1e6):
        if low >= 1900e4 * unit and high < 2100e4 * unit and _whole(values):
            days = pd.unique(values // unit)[:200].astype(np.int64).astype(str)
            return bool(pd.to_datetime(days, format="%Y%m%d", errors="coerce").notna().all())
    return False
