"""Exact maximum-likelihood decoding for any basis: a k-d tree over the sums of all histograms."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from oacfl.core.categories import representative
from oacfl.core.histograms import Histograms, all_histograms, check_count

_COINCIDENT = 1e-5  # at unit power, sums this close may differ by the rounding of a basis alone


@dataclass(frozen=True)
class SearchTree:
    histograms: Histograms
    tree: KDTree
    min_distance: float

    def nearest(self, received: NDArray[Any]) -> Histograms:
        """(M, N) complex -> (M, Q)."""
        points = _real(received)
        # Squared distances must not overflow. This far out, only the direction counts.
        points = points / np.maximum(abs(points).max(axis=1, keepdims=True) / 1e9, 1)
        found: Histograms = self.histograms[self.tree.query(points)[1]]
        return found


@lru_cache(maxsize=16)  # under fading, the number of senders changes from burst to burst
def search_tree(
    symbols: tuple[tuple[complex, ...], ...], function: str | None, nodes: int
) -> SearchTree:
    """Build the tree, or raise ValueError if it is too large or two histograms coincide.

    `symbols` is (Q, N). Histograms on which `function` agrees may coincide.
    """
    levels = len(symbols)
    check_count(nodes, levels, "the search that this basis needs")
    histograms = all_histograms(nodes, levels)
    sums = _real(histograms @ np.array(symbols))
    tree = KDTree(sums, balanced_tree=False)
    if function is not None:
        return SearchTree(histograms, tree, _between_categories(sums, function, levels, nodes))
    # Sorting finds whole clusters of equal sums, on which the tree would take quadratic time.
    order = np.argsort(sums @ np.sqrt(np.arange(2, 2 + sums.shape[1]) + np.pi))
    gaps = np.linalg.norm(np.diff(sums[order], axis=0), axis=1)
    least = float(gaps.min())
    pair = order[gaps.argmin() :][:2]
    if least >= _COINCIDENT:
        distances, neighbours = tree.query(sums, k=2, distance_upper_bound=least * (1 + 1e-9))
        closest = distances[:, 1].argmin()
        least, pair = float(distances[closest, 1]), neighbours[closest]
    if least < _COINCIDENT:
        first, second = histograms[pair].tolist()
        raise ValueError(
            f"this basis cannot tell two histograms of {nodes} nodes apart: "
            f"{first} and {second} give the same sum. Choose digits=1 or digits=2, which serve "
            "any number of nodes, or search for a basis with `oacfl design`"
        )
    return SearchTree(histograms, tree, least)


def _between_categories(sums: NDArray[Any], function: str, levels: int, nodes: int) -> float:
    """The least distance between two sums that give the function other values."""
    categories = representative(function, nodes, range(levels))
    least = np.inf
    for bit in range(int(categories.max()).bit_length()):  # two categories differ in some bit
        ones = (categories >> bit) & 1 == 1
        these, those = np.unique(sums[ones], axis=0), np.unique(sums[~ones], axis=0)
        least = min(least, KDTree(these).query(those)[0].min())
    if least < _COINCIDENT:
        raise ValueError(f"this basis cannot tell two values of {function} apart for {nodes} nodes")
    return float(least)


def _real(points: NDArray[Any]) -> NDArray[np.float64]:
    return np.ascontiguousarray(points, np.complex128).view(np.float64)
