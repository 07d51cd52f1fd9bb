"""Target leakage: an input from which the label follows, so that a good score means nothing."""

import shlex
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oacfl.tables import Table
from oacfl.tables.cells import listing

_SAMPLE = 5000  # rows that are looked at, so that a wide table stays quick to read
#: Of the errors that guessing makes, a copy of the label with a few typing errors leaves this
#: share. An honest strong feature leaves more: 6 % for the petals in Fisher's iris data.
_SLACK = 0.03
_EVIDENCE = 8  # errors of guessing that an input must avoid, since chance can avoid fewer
_CORRELATION = 0.999
Column = NDArray[Any]


def leakage_notes(
    table: Table, labels: Column, numbers: dict[int, Column], categories: dict[int, Column]
) -> list[str]:
    """A note on the inputs that each give the label away. All arrays have the shape (rows,).

    Args:
        labels: The classes' numbers as integers, or a measurement as floats.
        numbers: The numeric inputs by column, with NaN for a gap.
        categories: The same for the others, with a number for each category.
    """
    rows = np.random.default_rng(0).permutation(len(labels))[:_SAMPLE]
    names = [
        table.names[index]
        for index, values in sorted((numbers | categories).items())
        if _gives_away(values[rows], labels[rows], ordered=index in numbers)
    ]
    if not names:
        return []
    return [
        f"{table.path}: {'each of ' * (len(names) > 1)}{listing(names)} gives the label away, so "
        "the score says little about the other inputs. If it is not known before the label is, "
        f"say --skip-columns {shlex.quote(','.join(names[:20]))}"
    ]


def _gives_away(values: Column, labels: Column, ordered: bool) -> bool:
    known = ~np.isnan(values)
    if not ordered and not known.all() and _gives_away(np.where(known, values, -1), labels, False):
        return True  # the gaps are a category too
    if 2 * known.sum() < len(known) or known.sum() <= _EVIDENCE:
        return False
    values, labels = values[known], labels[known]
    if labels.dtype.kind != "f":
        return _predicts(values, labels, ordered)
    return (
        (ordered and _correlated(values, labels))
        or _predicts(values, labels, ordered=False)
        # A grade that was cut from the label, such as "high" above 50.
        or _in_ranges(labels, values)
    )


def _correlated(values: Column, labels: Column) -> bool:
    """Whether one is the other in another unit or, by their ranks, on another scale."""
    pair = pd.DataFrame({"input": values, "label": labels}, dtype=float)
    ranks = pair.rank()
    # One wild row, such as a marker in both, would decide the plain correlation.
    rank, plain = (abs(each.corr().iloc[0, 1]) for each in (ranks, pair))
    return bool(rank >= _CORRELATION or (plain >= _CORRELATION and rank >= 0.9))


def _predicts(values: Column, classes: Column, ordered: bool) -> bool:
    """Whether each value, or each range of values, goes with a single class."""
    votes, errors, guessing = _majorities(values, classes)
    # A value's first row proves nothing, and neither do a few rows that are in the table twice.
    avoidable = guessing * (1 - len(votes) / len(values))
    if 3 * len(votes) <= len(values) and avoidable >= _EVIDENCE and errors <= _SLACK * avoidable:
        return True
    return ordered and _in_ranges(values, classes)


def _in_ranges(values: Column, classes: Column) -> bool:
    """Whether thresholds on the values part the classes."""
    count = len(np.unique(classes))
    if 3 * count > len(values):
        return False
    votes, errors, guessing = _majorities(values, classes)
    # A stray row within another class's range makes two more changes of class.
    strays = max(int(np.count_nonzero(np.diff(votes))) - (count - 1), 0) / 2
    return bool(guessing - count >= _EVIDENCE and errors + strays <= _SLACK * guessing)


def _majorities(values: Column, classes: Column) -> tuple[NDArray[np.intp], int, int]:
    """Each ascending value's commonest class, its errors, and those of the commonest of all."""
    group, label = (np.unique(each, return_inverse=True)[1] for each in (values, classes))
    pairs, sizes = np.unique(group * len(label) + label, return_counts=True)
    groups, labels = np.divmod(pairs, len(label))
    order = np.lexsort((sizes, groups))
    best = order[np.append(np.diff(groups[order]) > 0, True)]
    return labels[best], len(label) - int(sizes[best].sum()), len(label) - np.bincount(label).max()
