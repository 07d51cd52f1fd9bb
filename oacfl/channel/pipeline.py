"""The air of eight levels from symbols to histograms, a few thousand rows at a time.

The filter outputs of a whole block would not fit the cache, and most of the time would go into
moving them. Here each piece is drawn, summed up for the guard and decoded before the next.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oacfl.channel.air import differing_rows
from oacfl.channel.eight import add_eight
from oacfl.channel.noise import TILE, fill_from
from oacfl.channel.unpacking import unpack_into
from oacfl.core import lanes
from oacfl.core.excess import stretch_sums
from oacfl.core.jit import kernel
from oacfl.core.projection import round_outputs
from oacfl.core.quantiser import Symbols

_PIECE = 4096  # rows


@kernel
def carry_eight(
    places: NDArray[np.int64],
    start: int,
    length: int,
    active: NDArray[np.bool_],
    senders: NDArray[np.int64],
    gains: NDArray[np.float64],
    burst_length: int,
    deviation: float,
    state: NDArray[np.uint32],
    stretches: NDArray[np.int64],
    floors: NDArray[np.float64],
    drifts: NDArray[np.float64],
) -> tuple[Symbols, Symbols, NDArray[np.float64]]:
    """The true and the decoded histograms (M, 8), and the `stretch_sums` of the outputs.

    The first three arguments are those of `PackedSymbols`. The outputs are those of `add_eight` on
    the noise of `fill_from`. The first stretch, if there is any, is whole bursts or all rows, and
    none reaches across a multiple of its length.
    """
    state = state.copy()
    unit = stretches[0, 1] if len(stretches) else burst_length
    unit *= TILE // 8 // math.gcd(unit, TILE // 8)
    piece = -(-_PIECE // unit) * unit
    room, sums = np.empty(8 * min(piece, length), np.float32), np.empty((3, len(stretches)))
    truth, decoded = np.empty((length, 8), np.uint8), np.empty((length, 8), np.uint8)
    own, ends = np.empty(len(stretches), np.int64), np.empty(stretches.shape, np.int64)
    limits = np.empty((2, len(stretches)))
    words = np.empty((len(places), (min(piece, length) + 7) // 8), np.uint64)
    for first in range(0, length, piece):
        rows = min(piece, length - first)
        fill_from(state, 8 * first // TILE, deviation, room[: 8 * rows])
        outputs = room[: 8 * rows].reshape(rows, 8)
        unpack_into(places, 3, start + first, words)
        bursts = slice(first // burst_length, None)
        counts, rounded = truth[first : first + rows], decoded[first : first + rows]
        add_eight(
            words.view(np.uint8),
            active[bursts],
            gains[bursts],
            burst_length,
            outputs,
            counts,
            rounded,
        )
        # Rounding solves the problem without the constraint on the sum, which a true row meets.
        doubtful = differing_rows(counts, rounded)

        some, nodes = np.empty((len(doubtful), 8), np.float32), np.empty(len(doubtful), np.int64)
        for index, row in enumerate(doubtful):
            lanes.store(some, 8 * index, lanes.load(outputs, 8 * row))
            nodes[index] = senders[np.uint32(first + row) // np.uint32(burst_length)]
        nearest = round_outputs(some, nodes)
        for index, row in enumerate(doubtful):
            lanes.store(rounded, 8 * row, lanes.load(nearest, 8 * index))

        # Plain loops compile in a fraction of the time of NumPy's indexing.
        count = 0
        for index in range(len(stretches)):
            if first <= stretches[index, 0] < first + rows:
                own[count], limits[0, count], limits[1, count] = index, floors[index], drifts[index]
                ends[count, 0] = stretches[index, 0] - first
                ends[count, 1] = stretches[index, 1] - first
                count += 1
        found = stretch_sums(outputs, ends[:count], limits[0], limits[1])
        for index in range(count):
            for kind in range(3):
                sums[kind, own[index]] = found[kind, index]
    return truth, decoded, sums
