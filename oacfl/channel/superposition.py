"""The one place where the simulated signals add up, for any scheme and any number of levels.

The gains of the nodes on each level are summed first. Each level's signal is then weighted with
its sum, so a node costs the same whatever the scheme.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.jit import inlined, summing_kernel
from oacfl.core.quantiser import Symbols

Samples = NDArray[np.complex64]

_ENTRIES = 2048  # rows times levels, whose sums stay in the first-level cache
_TABLED = 256  # the same for the table, which must leave them room there
_BATCH = 128  # nodes whose count fits the low eight bits of a word
_BITS = 28  # of the word for each of I and Q, which is finer than a float32
_f, _u = np.float32, np.uint64  # an unsigned index spares numba the test for a negative one


class Waveforms:
    """A scheme's signals (Q, N), prepared for summing.

    In every built-in scheme, Q / N levels in a row have one channel use to themselves, apart from
    an offset that all levels share. Any other table takes a matrix product.
    """

    def __init__(self, signals: NDArray[np.complex128]) -> None:
        levels, width = signals.shape
        own = np.arange(levels) * width // levels == np.arange(width)[:, None]
        offset = np.append(signals[-1, 0], signals[0, 1:]) * (width > 1)
        rest, self._table = (signals - offset).T, None
        if levels % width or rest[~own].any():
            own, self._table = np.eye(levels, dtype=bool), signals.astype(np.complex64)
            rest, offset = own + 0j, np.zeros(levels, complex)
        #: Whether each level sends in one channel use alone.
        self.is_orthogonal = self._table is None and not offset.any()
        rows = max(_TABLED // levels, 1)
        self._values = np.tile([rest[own].real, rest[own].imag], rows).astype(_f)
        self._offset = np.tile([offset.real, offset.imag], rows).astype(_f)
        self._levels, self._width = levels, len(offset)

    def superpose(
        self,
        symbols: Symbols,
        gains: NDArray[Any],
        active: NDArray[np.bool_],
        burst_length: int,
        counts: NDArray[Any] | None = None,
    ) -> Samples:
        """The sum (M, N) of each node's gain (B, K) times the signal of its symbol (K, M).

        The true histograms of the nodes that are `active` (B, K) are written to `counts` (M, Q).
        """
        samples = np.empty((symbols.shape[1], self._width), np.complex64)
        gains, active = np.array(gains, complex, order="C"), np.array(active, order="C")
        flat = np.empty(0, np.uint8) if counts is None else counts.reshape(-1)
        table = self._levels, self._values, self._offset
        _superpose(symbols, gains, active, burst_length, *table, samples.view(_f), flat)
        # Not BLAS, whose last bits depend on its threads.
        return samples if self._table is None else np.einsum("mq,qn->mn", samples, self._table)


@summing_kernel
def _superpose(
    symbols: Symbols,
    gains: NDArray[np.complex128],
    active: NDArray[np.bool_],
    burst_length: int,
    levels: int,
    values: NDArray[np.float32],
    offset: NDArray[np.float32],
    out: NDArray[np.float32],
    counts: NDArray[Any],
) -> None:
    """`values` and `offset` hold I and Q of each level's own entry and of each use, row after row.

    One word holds a level's count and, in fixed point, I and Q of its gains' sum. So a symbol takes
    a single addition, which is three times as quick as one for each.
    """
    tile, width = max(_ENTRIES // levels, 32), out.shape[1] // 2
    words, digits = np.empty(tile * levels, np.int64), levels // width
    for burst in range(len(gains)):
        end = min((burst + 1) * burst_length, len(out))
        for first in range(burst * burst_length, end, tile):
            rows = min(tile, end - first)
            heard, sums = out[first : first + rows].reshape(-1), words[: rows * levels]
            tallies = counts[first * levels : (first + rows) * levels]
            for batch in range(0, max(len(symbols), 1), _BATCH):
                own = gains[burst, batch : batch + _BATCH]
                scale = _fixed_point_scale(own)
                sums.fill(1 << (_BITS + 7))  # I starts at its middle, so it never borrows from Q
                for node in range(len(own)):
                    real, imag = round(own[node].real * scale), round(own[node].imag * scale)
                    word = (imag << (_BITS + 8)) + (real << 8) + active[burst, batch + node]
                    for row in range(rows):
                        level = symbols[_u(batch + node), _u(first + row)]
                        sums[_u(row * levels) + level] += word
                if not batch:
                    tallies.fill(0)
                for i in range(len(tallies)):
                    tallies[i] += sums[i] & 255
                table = values, offset, _f(1 / scale), np.complex64(own.sum()), batch > 0
                # The loop vectorises only where the compiler knows the levels of a channel use.
                if digits == 1:
                    _weight(sums, 1, table, heard)
                elif digits == 2:
                    _weight(sums, 2, table, heard)
                else:
                    _weight(sums, digits, table, heard)


@inlined
def _fixed_point_scale(gains: NDArray[np.complex128]) -> float:
    """The largest at which no sum overflows. It is a power of two, so a gain of 1 stays exact."""
    reach = 1e-20
    for gain in gains:
        reach += max(abs(gain.real), abs(gain.imag))
    return math.ldexp(1.0, _BITS - 1 - math.frexp(1.001 * reach)[1])


@inlined
def _weight(sums: NDArray[np.int64], digits: int, table: Any, heard: NDArray[np.float32]) -> None:
    """Each level's sum of gains times its own entry, plus all gains `together` times the offset."""
    values, offset, step, together, adds = table
    for first in range(0, len(heard) // 2, offset.shape[1]):
        for use in range(min(offset.shape[1], len(heard) // 2 - first)):
            x = together.real * offset[0, use] - together.imag * offset[1, use]
            y = together.real * offset[1, use] + together.imag * offset[0, use]
            for digit in range(digits):
                word, i = sums[_u((first + use) * digits + digit)], _u(use * digits + digit)
                real = _f(np.int32(((word >> 8) & ((1 << _BITS) - 1)) - (1 << (_BITS - 1)))) * step
                imag = _f(np.int32(word >> (_BITS + 8))) * step
                x += real * values[0, i] - imag * values[1, i]
                y += real * values[1, i] + imag * values[0, i]
            at = _u(2 * (first + use))
            heard[at] = x + heard[at] if adds else x
            heard[at + _u(1)] = y + heard[at + _u(1)] if adds else y
