"""Two symbols in a row that share one channel use: the first on I, and the second on Q."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def pair(symbols: NDArray[Any]) -> NDArray[Any]:
    """From symbols (M, N) to their channel uses, of which every two symbols take 2 N - 1.

    >>> pair(np.array([[1, 2], [3, 4], [5, 6]], complex)).tolist()
    [(1+0j), (2+4j), (3+0j), (5+0j), (6+0j)]
    """
    count, width = symbols.shape
    pairs = np.zeros((-(-count // 2), 2 * width - 1), symbols.dtype)
    pairs[:, :width] = symbols[0::2]
    pairs[: count // 2, width:] = symbols[1::2, :-1]
    pairs[: count // 2, width - 1] += 1j * symbols[1::2, -1]
    return pairs.ravel()[: count * width - count // 2]


def unpair(uses: NDArray[Any], count: int, width: int) -> NDArray[Any]:
    """The first symbols (count, width) in `uses`. Each finds its last value in the real part."""
    symbols, step = np.empty((count, width), uses.dtype), 2 * width - 1
    for column in range(width):
        symbols[0::2, column] = uses[column::step][: -(-count // 2)]
    for column in range(width - 1):
        symbols[1::2, column] = uses[width + column :: step][: count // 2]
    symbols[1::2, -1] = -1j * uses[width - 1 :: step][: count // 2]
    return symbols
