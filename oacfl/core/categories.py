"""A symmetric function as a partition of the histograms: the paper's categorical representative."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oacfl.core.checks import whole_number
from oacfl.core.functions import Function, as_function, results_differ
from oacfl.core.histograms import all_histograms, check_count, count_histograms, spell_count

_MAX_BELL = 2000
_MAX_LISTED = 12  # histograms, which have 4,213,597 representatives


def representative(function: str | Function, nodes: int, alphabet: ArrayLike) -> NDArray[np.intp]:
    """The category of each histogram, numbered in the order in which they first appear.

    Two functions with the same representative can use the same symbols. The alphabet lists the
    value of each level, in any order.

    >>> representative("min", nodes=2, alphabet=[0, -2]).tolist()
    [0, 1, 1]
    """
    values, function = np.asarray(alphabet, np.float64), as_function(function)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"alphabet must be a flat list of values; got {alphabet!r}")
    check_count(whole_number("nodes", nodes, 1), len(values), "a table of categories")
    order = np.argsort(values)
    results = function(all_histograms(nodes, len(values))[:, order], values[order])
    distinct, index = np.unique(results, return_inverse=True)
    # Results that differ by rounding alone, as 0.1 + 0.2 and 0.3 do, are one category.
    apart = results_differ(function, distinct[1:], distinct[:-1], values)
    groups = np.concatenate([[0], np.cumsum(apart)])[index]
    first = np.unique(groups, return_index=True)[1]
    return np.asarray(np.argsort(np.argsort(first))[groups])


def follows_from(function: Function, alphabet: ArrayLike, designed: str, nodes: int) -> bool:
    """Whether the value of `designed` on the levels 0..Q-1 settles that of `function`."""
    own = representative(designed, nodes, range(np.size(alphabet)))
    first = np.unique(own, return_index=True)[1]
    wanted = representative(function, nodes, alphabet)
    return bool((wanted == wanted[first][own]).all())


def bell_number(items: int) -> int:
    """The number of ways to partition a set.

    >>> [bell_number(n) for n in range(6)]
    [1, 1, 2, 5, 15, 52]
    """
    row = [1]
    for _ in range(whole_number("items", items, 0, _MAX_BELL)):
        row = list(accumulate(row, initial=row[-1]))
    return row[0]


def count_representatives(nodes: int, levels: int) -> int:
    """How many different symmetric functions there are, up to the names of their values.

    >>> f"{count_representatives(nodes=4, levels=4):.4e}"
    '2.8160e+29'
    """
    return bell_number(_histograms(nodes, levels, _MAX_BELL, "counted"))


def all_representatives(nodes: int, levels: int) -> Iterator[tuple[int, ...]]:
    """Every representative, in the paper's order.

    >>> list(all_representatives(nodes=2, levels=2))
    [(0, 1, 2), (0, 1, 1), (0, 1, 0), (0, 0, 1), (0, 0, 0)]
    """
    length = _histograms(nodes, levels, _MAX_LISTED, "listed")

    def extend(start: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(start) == length:
            yield start
        else:
            for category in range(max(start) + 1, -1, -1):
                yield from extend((*start, category))

    return extend((0,))


def _histograms(nodes: int, levels: int, limit: int, done: str) -> int:
    count = count_histograms(
        whole_number("nodes", nodes, 1), whole_number("levels", levels, 1, 256)
    )
    if count > limit:
        raise ValueError(
            f"{nodes} nodes with {levels} levels make {spell_count(count)} histograms, and "
            f"representatives are {done} for at most {limit:,}; choose fewer nodes or levels"
        )
    return count
