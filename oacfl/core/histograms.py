"""The histograms that K nodes can make of Q levels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Histograms = NDArray[np.int32]

#: The most entries (histograms times levels) in a table: a million histograms of 8 levels.
MAX_ENTRIES = 8_000_000


def as_counts(histograms: NDArray[Any]) -> Histograms:
    """In the form that the kernels take."""
    return np.ascontiguousarray(histograms, np.int32)


def check_alphabet(histograms: NDArray[Any], alphabet: NDArray[Any]) -> None:
    """Raise ValueError unless the shapes are (M, Q) and (Q,). The kernels check no bounds."""
    rows, values = np.shape(histograms), np.shape(alphabet)
    if len(rows) != 2 or rows[1:] != values or not rows[1]:
        raise ValueError(
            "histograms (M, Q) must have one column for each entry of the alphabet (Q,); "
            f"got shapes {rows} and {values}"
        )


def count_histograms(nodes: int, levels: int) -> int:
    """C(K + Q - 1, Q - 1).

    >>> count_histograms(nodes=20, levels=8)
    888030
    """
    return math.comb(nodes + levels - 1, levels - 1)


def spell_count(count: int) -> str:
    """A size for a message, however large.

    >>> spell_count(888030), spell_count(3 * 10**40)
    ('888,030', 'about 10^40')
    """
    return f"{count:,}" if count < 10**15 else f"about 10^{int(math.log10(count))}"


def check_count(nodes: int, levels: int, work: str, limit: int | None = None) -> None:
    """Raise ValueError if `work` would have to list more than `limit` histograms."""
    limit = MAX_ENTRIES // levels if limit is None else limit
    if (count := count_histograms(nodes, levels)) > limit:
        raise ValueError(
            f"{nodes} nodes with {levels} levels make {spell_count(count)} histograms, and {work} "
            f"is limited to {limit:,}; choose digits=1 or digits=2, which need no search, or "
            "fewer levels"
        )


def all_histograms(nodes: int, levels: int) -> Histograms:
    """Every histogram as a row, in the paper's order. The caller checks the count first.

    >>> all_histograms(nodes=2, levels=2).tolist()
    [[2, 0], [1, 1], [0, 2]]
    """
    rows = np.full((1, 1), nodes, np.int32)
    for _ in range(levels - 1):
        # The last column holds the nodes not yet placed: split it in every possible way.
        ways = rows[:, -1] + 1
        rest = np.arange(ways.sum()) - np.repeat(np.cumsum(ways) - ways, ways)
        rows = np.column_stack([np.repeat(rows, ways, axis=0), rest.astype(np.int32)])
        rows[:, -2] -= rows[:, -1]
    return rows
