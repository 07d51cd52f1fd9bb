"""What a single cell spells: a number, a time or a gap."""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

#: These mark a gap in any column.
GAPS = frozenset(
    ["", "?", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"]
)
#: These do so among numbers, in any case. In a column of text, "none" and "-" are often classes.
NUMBER_GAPS = frozenset(
    [*map(str.lower, GAPS), "none", "-nan", "n.a.", "-", "--", "\N{EM DASH}", ".", ".."]
)
#: So do these words, with a note. Home Assistant writes the first two.
WORDED_GAPS = frozenset(
    ["unavailable", "unknown", "not available", "no data", "missing", "offline", "undefined"]
)
#: The markers that oacfl 0.1.0 knew.
LEGACY_GAPS = frozenset(["", "nan", "na", "n/a", "#n/a", "null", "none"])
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\ufeff")
_TYPOGRAPHY |= {0xFEE0 + ord(sign): ord(sign) for sign in "+-.,0123456789"}  # full-width forms
_LETTER = re.compile("[a-df-zA-DF-Z:/]")  # rules a number out quickly
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIME = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{1,3}:\d\d|\d{1,4}([-/.])\d\d?\1\d|\d{4}-(?:[01]\d|w\d\d|q\d)$"
    rf"|\d{{8}}[t_ ]\d{{4}}|\d\d?[-. ]+{_MONTH}(?:[- ]\d|$)|{_MONTH}[- ]+\d)",
    re.IGNORECASE,
)


def plain(cell: str) -> str:
    """A cell without the space around it, and with ASCII for typographic signs and digits."""
    return (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip()


def name_key(name: str) -> str:
    """Names match whatever their case; spaces, hyphens and underscores are alike."""
    return re.sub(r"[\s_-]+", " ", name).strip().casefold()


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def readings(cell: str, marks: str = ".,") -> tuple[float, ...]:
    """The numbers that a cell can mean, with any of these decimal marks.

    >>> readings("1,234"), readings("1,234", marks="."), readings("0,5"), readings("5 V")
    ((1234.0, 1.234), (1234.0,), (0.5,), ())
    """
    return () if _LETTER.search(cell) else _readings(plain(cell), marks)


@lru_cache(4096)
def _readings(cell: str, marks: str) -> tuple[float, ...]:
    found = (float(cell.translate(_TO_PYTHON[m])) for m in marks if _SPELLINGS[m].fullmatch(cell))
    return tuple(dict.fromkeys(found))


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_time(cell: str) -> bool:
    """Whether a cell starts with a date or a time of day.

    >>> [is_time(cell) for cell in ("08:00", "2020-01-31T08:00Z", "31.1.20", "3 May 2020", "1.5")]
    [True, True, True, True, False]
    """
    return bool(_TIME.match(cell))


def mostly_numbers(cells: Sequence[str], gaps: Collection[str]) -> bool:
    """Whether at least half of the first filled cells are numbers; a typo must not hide them."""
    filled = [cell for cell in cells if plain(cell).lower() not in gaps][:40]
    return bool(filled) and 2 * sum(map(is_number, filled)) >= len(filled)


def listing(names: Iterable[str], most: int = 20) -> str:
    """Quoted names for a message, with the middle of a long list left out.

    >>> listing("abcdefg", most=4)
    "'a', 'b', 'c', ..., 'g'"
    """
    shown = [repr(name[:60]) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 1], "...", shown[-1]])


def counted(count: int, noun: str) -> str:
    """As in "1 gap" and "1,200 gaps"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
