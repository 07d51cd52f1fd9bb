"""The instants that a table's dates and times stand for, so that rows can be matched and sorted."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oacfl.tables import roles
from oacfl.tables.cells import is_time
from oacfl.tables.table import Table

Numbers = NDArray[np.float64]
_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d:])[ ,T]*")  # with the year last
_CLOCK = re.compile(r"(?<![\d:+-])(\d\d?)(:\d\d(?::\d\d)?)(?:[.,](\d+))?(?: ?([ap])\.?m\.?)?", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.+Z-]*")
_UNITS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "": 1}


def read_step(text: str) -> float:
    """A duration in seconds.

    >>> read_step("15min"), read_step("0.5")
    (900.0, 0.5)
    """
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]*)", text.strip())
    if not match or match[2] not in _UNITS or not float(match[1]):
        raise ValueError(f"time-step must be a duration such as 30s, 15min, 1h or 1d; got {text!r}")
    return float(match[1]) * _UNITS[match[2]]


def is_instant(table: Table, column: int) -> bool:
    """Whether a column holds both the date and the time of day."""
    if table.numeric[column]:
        return bool(_unix_unit(table.columns[column].present()))
    cell = table.cells(column).distinct[table.cells(column).codes[table.columns[column].words][0]]
    return bool(re.search(r"[-/. ].*\d:\d\d", cell))


def read_seconds(table: Table, columns: Sequence[int], notes: list[str]) -> Numbers | None:
    """Each row's time since 1970, with NaN for a gap, or None if the columns do not tell it.

    The columns are one time, a date and a time of day, or a year, a month, a day and so on. A time
    without a zone counts as UTC, and a plain number is returned as it is.
    """
    parts = {roles.calendar_part(table, index): table.columns[index].values for index in columns}
    if len(parts) == len(columns) and {"year", "month", "day"} <= parts.keys():
        frame = pd.DataFrame({part: values for part, values in parts.items() if part})
        if set(frame) <= {"year", "month", "day", "hour", "minute", "second"}:
            seconds = _since_1970(pd.to_datetime(frame, errors="coerce", utc=True))
            return seconds if (np.isnan(seconds) == frame.isna().any(axis=1)).all() else None
    if len(columns) > 2 or (len(columns) == 2 and any(table.numeric[i] for i in columns)):
        return None
    each = [s for index in columns if (s := column_seconds(table, index, notes)) is not None]
    if len(each) < len(columns):
        return None
    if len(each) == 1:
        return each[0]
    clock, date = sorted(each, key=lambda seconds: float(np.nanmax(abs(seconds))))
    return date + clock if np.nanmax(abs(clock)) <= 86400 else None


def column_seconds(table: Table, index: int, notes: list[str]) -> Numbers | None:
    """The same for a single column. A time of day alone counts from midnight."""
    column = table.columns[index]
    if not column.words.any():
        return column.values / (_unix_unit(column.present()) or 1)
    cells = table.cells(index)
    used = np.unique(cells.codes[~column.gaps])
    texts = [cells.distinct[code] for code in used]
    if not all(map(is_time, texts)):
        return None
    odd = [text for text in texts if not _ISO.fullmatch(text)]
    day_first = _is_day_first(odd, f"{table.path}: in {table.names[index]!r}", notes)
    rewritten = {text: _as_iso(text, day_first) for text in odd}
    iso = pd.Series([rewritten.get(text, text) for text in texts], dtype=object)
    seconds = _since_1970(pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce"))
    if (left := np.isnan(seconds)).any():  # such as "3 May 2020", at a hundredth of the speed
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about zones that pandas does not know
            found = pd.to_datetime(iso[left], format="mixed", utc=True, errors="coerce")
        seconds[left] = _since_1970(found)
    if np.isnan(seconds).any():
        return None
    each = np.full(len(cells.distinct), np.nan)
    each[used] = seconds
    return each[cells.codes]


def _is_day_first(texts: list[str], where: str, notes: list[str]) -> bool:
    dates = {m.groups() for text in texts if (m := _DATE.match(text))}
    if any(int(first) > 12 for first, *_ in dates):
        return True
    if not dates or any(int(second) > 12 for _, _, second, _ in dates):
        return False
    day_first = min(dates)[1] != "/"
    # Either reading gives the same order, unless the day and the month both vary.
    if len({date[0] for date in dates}) > 1 and len({date[2] for date in dates}) > 1:
        notes.append(
            f"{where}, the {'day' if day_first else 'month'} was taken to come first, which sets "
            "the order of the rows; dates such as 2025-01-31 leave no doubt"
        )
    return day_first


def _as_iso(text: str, day_first: bool) -> str:
    """
    >>> _as_iso("1/31/25 1:05 PM", False), _as_iso("8:00:01,5", False)
    ('2025-01-31 13:05', '1970-01-01 08:00:01.5')
    """

    def clock(match: re.Match[str]) -> str:
        hour = int(match[1]) % 12 + 12 * (match[4] in "pP") if match[4] else int(match[1])
        return f"{hour:02}{match[2]}" + (f".{match[3]}" if match[3] else "")

    if _CLOCK.match(text):
        text = f"1970-01-01 {text}"
    elif date := _DATE.match(text):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        year = int(date[4])
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        text = f"{year}-{month:0>2}-{day:0>2} {text[date.end() :]}".strip()
    return _CLOCK.sub(clock, text, count=1).removesuffix(" UTC")


def _since_1970(times: pd.Series) -> Numbers:
    return np.array((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1), np.float64)


def _unix_unit(values: Numbers) -> float | None:
    """The ticks per second, if these are Unix times from 2000 to 2039."""
    units = (
        u for u in (1, 1e3, 1e6, 1e9) if ((9.46e8 * u <= values) & (values <= 2.2e9 * u)).all()
    )
    return next(units, None)
