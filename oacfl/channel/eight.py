"""Kernels of the simulated air for eight levels, whose counts fit one word."""

import numpy as np
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.jit import inlined, kernel
from oacfl.core.lanes import load, store
from oacfl.core.quantiser import Symbols

#: Of a burst: the mean gain, the deviation that the lowest bit stands for, what to take off all
#: levels, and what to add to an output so that cutting off its fraction rounds it to a count.
Scaling = tuple[np.float32, np.float32, np.float32, np.float32]

_f = np.float32
_ROWS, _PAIRS = 256, 5  # rows and pairs of nodes whose tables stay in the first-level cache
_BIAS = 1 << 22  # keeps a sum of deviations from borrowing from its count
_UNIT = -np.eye(8, dtype=np.int32).ravel()  # a mask for each level


@kernel
def count_eight(symbols: Symbols, active: NDArray[np.bool_], burst_length: int) -> Symbols:
    """The histograms (M, 8) of `symbols` (K, M), counted in the eight bytes of a word."""
    words, nibbles = np.zeros(symbols.shape[1], np.uint64), np.empty(burst_length, np.uint32)
    for burst in range(len(active)):
        first = burst * burst_length
        counts = words[first : first + burst_length]
        # Up to 15 nodes at a time are counted in four bits a level, twice as many to a vector.
        for batch in range(0, len(symbols), 15):
            for row in range(len(counts)):
                nibbles[row] = 0
            for node in range(batch, min(batch + 15, len(symbols))):
                one = np.uint32(active[burst, node])
                sent = symbols[node, first : first + burst_length]
                for row in range(len(counts)):
                    nibbles[row] += np.uint32(one << np.uint32((sent[row] & 7) << 2))
            for row in range(len(counts)):
                word = np.uint64(nibbles[row])
                word = (word | (word << np.uint64(16))) & np.uint64(0x0000FFFF0000FFFF)
                word = (word | (word << np.uint64(8))) & np.uint64(0x00FF00FF00FF00FF)
                counts[row] += (word | (word << np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return words.view(np.uint8).reshape(-1, 8)


@kernel
def add_eight(
    symbols: Symbols,
    active: NDArray[np.bool_],
    gains: NDArray[np.float64],
    burst_length: int,
    out: NDArray[np.float32],
    counts: Symbols,
    rounded: Symbols,
) -> None:
    """Add each active node's real gain (B, K) to its level of `out` (M, 8), less 1/8 from all.

    Also write the true `counts` (M, 8), and the counts to which `out` is `rounded` entry by entry.

    One integer sum gives the signal and the count: a node adds 1 to the top byte, and the deviation
    of its gain from the burst's mean, in fixed point, to the 24 bits below. Two nodes add one
    of 64 rows, which it pays to tabulate unless the burst is very short.
    """
    sums = np.empty(8 * _ROWS, np.int32)
    terms = np.zeros(len(symbols) + 2 * _PAIRS, np.int32)
    tables, entries = np.empty(512 * _PAIRS, np.int32), np.empty(_ROWS * _PAIRS, np.uint8)
    flat = out.reshape(-1), counts.reshape(-1), rounded.reshape(-1)
    for burst in range(-(-len(out) // burst_length)):
        scaling = _fix_point(active[burst], gains[burst], terms)
        end = min((burst + 1) * burst_length, len(out))
        for first in range(burst * burst_length, end, _ROWS):
            rows = min(end - first, _ROWS)
            for row in range(rows):
                store(sums, 8 * row, lanes.full(np.int32(_BIAS)))
            if rows < 32:
                for node in range(len(symbols)):
                    for row in range(rows):
                        term = load(_UNIT, 8 * (symbols[node, first + row] & 7)) & terms[node]
                        store(sums, 8 * row, load(sums, 8 * row) + term)
            else:
                for batch in range(0, len(symbols), 2 * _PAIRS):
                    for pair in range(_PAIRS):
                        _tabulate(terms, batch + 2 * pair, tables, pair)
                        _locate(symbols, batch + 2 * pair, first, rows, entries, pair)
                    _look_up(tables, entries, rows, sums)
            part = slice(8 * first, 8 * (first + rows))
            _finish(sums, scaling, flat[0][part], flat[1][part], flat[2][part])


@kernel
def _finish(
    sums: NDArray[np.int32],
    scaling: Scaling,
    out: NDArray[np.float32],
    counts: Symbols,
    rounded: Symbols,
) -> None:
    """Turn the integer sums into flat outputs and counts."""
    mean, step, offset, centre = scaling
    for i in range(len(out)):
        count, deviation = np.int32((sums[i] >> 24) & 255), np.int32(sums[i] & 0xFFFFFF)
        out[i] += _f(count) * mean + (_f(deviation) * step - offset)
        counts[i], rounded[i] = count, np.int32(min(max(out[i] + centre, _f(0)), _f(255)))


@inlined
def _fix_point(
    active: NDArray[np.bool_], gains: NDArray[np.float64], terms: NDArray[np.int32]
) -> Scaling:
    """Write each node's term."""
    total, senders, spread = 0.0, 0, 1e-6
    for node in range(len(gains)):
        total, senders = total + gains[node] * active[node], senders + active[node]
    mean = total / max(senders, 1)
    for node in range(len(gains)):
        spread += abs(gains[node] - mean) * active[node]
    scale = 0.99 * _BIAS / spread  # so no sum of deviations reaches the bias, even after rounding
    for node in range(len(gains)):
        terms[node] = (1 << 24) + round((gains[node] - mean) * scale) if active[node] else 0
    return _f(mean), _f(1 / scale), _f(total / 8 + _BIAS / scale), _f(senders / 8 + 0.5)


@inlined
def _tabulate(terms: NDArray[np.int32], node: int, tables: NDArray[np.int32], pair: int) -> None:
    """The 64 rows that this node and the next can add."""
    term, next_term = terms[node], terms[node + 1]
    for level in range(8):
        own = load(_UNIT, 8 * level) & term
        for other in range(8):
            both = own + (load(_UNIT, 8 * other) & next_term)
            store(tables, 512 * pair + 64 * level + 8 * other, both)


@inlined
def _locate(
    symbols: Symbols, node: int, first: int, rows: int, entries: Symbols, pair: int
) -> None:
    """Which of them they do add, times 4: that fits a byte, and saves a shift in the address."""
    one, other = min(node, len(symbols) - 1), min(node + 1, len(symbols) - 1)
    start, to = np.uint64(first), np.uint64(_ROWS * pair)
    for i in range(np.uint64(rows)):
        entries[to + i] = 32 * (symbols[one, start + i] & 7) + 4 * (symbols[other, start + i] & 7)


@inlined
def _look_up(
    tables: NDArray[np.int32], entries: Symbols, rows: int, sums: NDArray[np.int32]
) -> None:
    for row in range(rows):
        total = load(sums, 8 * row)
        for pair in range(_PAIRS):
            total += load(tables, 512 * pair + 2 * entries[np.uint64(_ROWS * pair + row)])
        store(sums, 8 * row, total)
