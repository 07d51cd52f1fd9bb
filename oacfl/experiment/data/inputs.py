"""A model's inputs from a table: a number as it is, and a category as one input per value."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.experiment.data.labels import look_alikes
from oacfl.experiment.data.leakage import leakage_notes
from oacfl.tables import Table, roles
from oacfl.tables.cells import counted, listing
from oacfl.tables.columns import Cells
from oacfl.tables.roles import Role

MAX_CATEGORIES = 50
_MAX_ASKED = 1000  # categories of a column that the user names
_GAP = "(gap)"
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Categories:
    """Row r holds `names[codes[r]]`. The gaps, if any, are the last category."""

    names: list[str]
    codes: NDArray[np.intp]
    gaps: int


def read_inputs(
    table: Table,
    taken: Collection[int],
    rows: Mask,
    asked: list[int],
    notes: list[str],
    labels: NDArray[Any] | None = None,
) -> tuple[NDArray[np.float32], list[str]]:
    """The inputs of these rows, with NaN for a missing number, and their names.

    Args:
        taken: The columns of the labels and clients.
        asked: The columns that the user wants as categories.
        labels: Those of the rows, for a note on inputs that give them away; floats if measured.
    """
    only, skip, keep = roles.requested(table)
    if wrong := {*only, *keep, *asked} & set(taken):
        raise ValueError(f"{table.names[min(wrong)]!r} holds labels or clients, and is no input")
    if both := set(asked) & (skip | keep):
        raise ValueError(
            f"category-columns names {table.names[min(both)]!r}, as another option does"
        )
    numeric: list[int] = []
    categories: dict[int, Categories] = {}
    found: dict[int, Role] = {}
    named = {*only, *keep, *asked}
    for index in (index for index in range(len(table.names)) if index not in taken):
        kind: Role | Categories | None
        if index in skip or (only and index not in named):
            kind = Role(roles.BY_REQUEST)
        elif index in named:
            as_numbers = index in keep or (table.numeric[index] and index not in asked)
            kind = None if as_numbers else _asked_categories(table, index, rows)
        else:
            kind = _guess(table, index, rows)
        if index not in keep and _is_flag(table, index, rows, kind):
            kind = _asked_categories(table, index, rows)
        if isinstance(kind, Categories):
            categories[index] = kind
        elif kind:
            found[index] = kind
        if kind is None or (isinstance(kind, Role) and not kind.certain):
            numeric.append(index)

    groups = roles.by_reason(table, ((i, r.reason) for i, r in found.items() if r.certain))
    skipped = [f"skipped {group}" for group in groups]
    advice = "--keep-columns or --category-columns takes a column anyway"
    if not numeric and not categories:
        why = f": {'; '.join(skipped)}; {advice}" * bool(skipped)
        raise ValueError(
            f"{table.path} holds no inputs beside {table.names[next(iter(taken))]!r}{why}"
        )
    numbers = table.numbers(numeric, np.float32, missing=True)[rows]
    notes.append(f"{table.path}: the inputs are {_describe(table, numeric, categories)}")
    if any(role.certain and role.reason != roles.BY_REQUEST for role in found.values()):
        skipped[-1] += f"; {advice}"
    notes += [f"{table.path}: {group}" for group in skipped]
    notes += roles.doubts(table, {i: role for i, role in found.items() if not role.certain})
    notes += _gap_notes(table, numeric, numbers, categories)
    for each in categories.values():
        notes += look_alikes(table, each.names)
    if labels is not None:
        coded = {
            index: np.where(each.codes < len(each.names) - bool(each.gaps), each.codes, np.nan)
            for index, each in categories.items()
        }
        notes += leakage_notes(table, labels, dict(zip(numeric, numbers.T, strict=True)), coded)
    return join_inputs(table, numeric, numbers, categories)


def join_inputs(
    table: Table, numeric: list[int], numbers: NDArray[Any], categories: dict[int, Categories]
) -> tuple[NDArray[np.float32], list[str]]:
    """The numbers first, and then a 0 or 1 for each category."""
    inputs, features = [numbers], [table.names[index] for index in numeric]
    for index, each in categories.items():
        inputs.append(each.codes[:, None] == np.arange(len(each.names)))
        features += [f"{table.names[index]}={name}" for name in each.names]
    return np.hstack(inputs), features


def read_categories(cells: Cells, rows: Mask, gaps: Mask) -> Categories:
    present = sorted(np.unique(cells.codes[rows & ~gaps]).tolist(), key=cells.distinct.__getitem__)
    numbering = np.zeros(len(cells.distinct), np.intp)
    numbering[present] = np.arange(len(present))
    count = int(np.count_nonzero(gaps & rows))
    names = [cells.distinct[code] for code in present] + [_GAP] * bool(count)
    return Categories(names, np.where(gaps, len(present), numbering[cells.codes])[rows], count)


def _asked_categories(table: Table, index: int, rows: Mask) -> Categories:
    found = read_categories(table.cells(index).composed(), rows, table.text_gaps(index))
    if len(found.names) > _MAX_ASKED:
        raise ValueError(
            f"{table.path}: {table.names[index]!r} has {len(found.names):,} different values, and "
            f"a column can have at most {_MAX_ASKED:,} categories"
        )
    return found


def _guess(table: Table, index: int, rows: Mask) -> Role | Categories | None:
    """None stands for numbers. A word among them is then refused, with its line."""
    column = table.columns[index]
    if column.numeric and not column.words.any():
        return (
            Role(roles.EMPTY)
            if column.gaps[rows].all()
            else roles.number_role(table, index, "input")
        )
    gaps = table.text_gaps(index)
    if gaps[rows].all():
        return Role(roles.EMPTY)
    if role := roles.text_role(table, index):
        return role
    found = read_categories(table.cells(index).composed(), rows, gaps)
    values, filled = len(found.names) - bool(found.gaps), len(found.codes) - found.gaps
    words = np.unique(table.cells(index).codes[column.words], return_counts=True)[1]
    if column.numeric:
        if values <= 10 and words.min() > 1:  # such as 0, 1, 2 and 3+
            return found
        if len(words) <= 3 or words.sum() <= filled / 20:  # typing errors, or markers
            role = roles.number_role(table, index, "input")
            return role if role and role.certain else None
        return Role("numbers mixed with text")
    if roles.holds_measurements(table, index) and (values > 10 or _has_decimals(found)):
        return Role("numbers with units or signs, or among markers that --missing could name")
    if len(found.names) == 1:
        return Role("the same in every row")
    if values <= min(MAX_CATEGORIES, max(filled / 2, 1)):
        return found
    return Role("text with too many different values for categories")


def _is_flag(table: Table, index: int, rows: Mask, kind: Role | Categories | None) -> bool:
    """One number or nothing, as in a column that is ticked with 1. A median would erase it."""
    column = table.columns[index]
    if table.earlier or column.words.any() or not column.gaps[rows].any():
        return False
    values = column.values[rows & ~column.gaps]
    if not len(values) or (values != values[0]).any():
        return False
    # A 1 is a tick whatever the column's name, as under "patient" or "has id".
    guessed = isinstance(kind, Role) and kind.reason != roles.BY_REQUEST
    return kind is None or (guessed and values[0] == 1)


def _has_decimals(categories: Categories) -> bool:
    return any(re.search(r"\d[.,]\d", name) for name in categories.names)


def _describe(table: Table, numeric: list[int], categories: dict[int, Categories]) -> str:
    parts = []
    if numeric:
        names = listing(table.names[index] for index in numeric)
        parts.append(f"the numbers in {counted(len(numeric), 'column')} ({names})")
    if categories:
        sizes = [f"{table.names[i]!r}: {len(each.names)}" for i, each in categories.items()]
        parts.append(f"the categories in {counted(len(sizes), 'column')} ({_shortened(sizes)})")
    return " and ".join(parts)


def _gap_notes(
    table: Table, numeric: list[int], numbers: NDArray[Any], categories: dict[int, Categories]
) -> list[str]:
    def tally(counts: dict[int, int]) -> str:
        each = [f"{table.names[index]!r}: {count:,}" for index, count in counts.items() if count]
        return f"{counted(sum(counts.values()), 'gap')} ({_shortened(each)})"

    notes = []
    if any((gaps := dict(zip(numeric, np.isnan(numbers).sum(0).tolist(), strict=True))).values()):
        few = any(n and len(np.unique(table.columns[i].present())) <= 5 for i, n in gaps.items())
        notes.append(
            f"{table.path}: filled {tally(gaps)} with the median of that column's training rows"
            + "; if a gap means something, such as no, --category-columns keeps it apart" * few
        )
    if any((gaps := {index: each.gaps for index, each in categories.items()}).values()):
        notes.append(
            f"{table.path}: took {tally(gaps)} among categories as a category of their own"
        )
    return notes + roles.marker_notes(table, numeric)


def _shortened(entries: list[str]) -> str:
    return ", ".join(entries[:20] + ["..."] * (len(entries) > 20))
