"""Kernels of the simulated air: add up the nodes' signals, and compare histograms."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from oacfl.core import lanes
from oacfl.core.histograms import Histograms
from oacfl.core.jit import inlined, kernel
from oacfl.core.quantiser import Symbols

_ROWS = 128  # rows whose sums stay in the first-level cache


@kernel
def superpose(
    symbols: Symbols,
    gains: NDArray[np.complex128],
    burst_length: int,
    scaled_basis: NDArray[np.complex128],
    received: NDArray[np.complex64],
    truth: Histograms,
) -> None:
    """Add the nodes' signals to `received` (M, N) and count their symbols into `truth` (M, Q).

    `symbols` is (K, M); `gains` is (B, K), zero for a silent node. A symbol is one entry of the
    basis in one dimension, less an offset that all symbols share,
    so a node costs the same for any N.
    """
    levels, digits, dimensions = truth.shape[1], len(scaled_basis), received.shape[1]
    offset = scaled_basis.sum() / levels
    # For each row and level, the gains' real and imaginary sums, their count, and padding.
    sums = np.empty(_ROWS * levels * 4, np.float32)
    one, two, stride = np.uint64(1), np.uint64(2), np.uint64(4 * levels)
    for burst in range(len(gains)):
        common = np.complex64(gains[burst].sum() * offset)
        end = min((burst + 1) * burst_length, len(truth))
        for first in range(burst * burst_length, end, _ROWS):
            rows = min(_ROWS, end - first)
            sums[: rows * levels * 4] = 0
            for node in range(len(symbols)):
                gain, sent = np.complex64(gains[burst, node]), symbols[node, first : first + rows]
                if gain == 0:
                    continue
                for row in range(rows):
                    place = np.uint64(row) * stride + (np.uint64(sent[row]) << two)
                    _add_triple(sums, place, gain.real, gain.imag)
            counts = truth[first : first + rows].reshape(-1)
            heard = received[first : first + rows].reshape(-1)
            for i in range(rows * levels):
                counts[i] = np.int32(sums[4 * i + 2])
            for i in range(rows * dimensions):
                heard[i] -= common
            for digit in range(digits):
                weight, own = np.complex64(scaled_basis[digit]), sums[4 * digit :]
                for i in range(rows * dimensions):
                    place = np.uint64(4 * digits * i)
                    heard[i] += weight * np.complex64(complex(own[place], own[place + one]))


@kernel
def add_signals(
    symbols: Symbols, gains: NDArray[Any], burst_length: int, table: NDArray[Any], out: NDArray[Any]
) -> None:
    """Add to `out` (M, N) each node's gain times the row of `table` (Q, N) for its symbol."""
    for node in range(len(symbols)):
        for burst in range(len(gains)):
            gain = gains[burst, node]
            for row in range(burst * burst_length, min((burst + 1) * burst_length, len(out))):
                for use in range(out.shape[1]):
                    out[row, use] += gain * table[symbols[node, row], use]


@kernel
def add_at_random_phases(
    symbols: Symbols,
    gains: NDArray[np.complex128],
    burst_length: int,
    table: NDArray[np.complex128],
    out: NDArray[np.complex64],
    rng: np.random.Generator,
) -> None:
    """As `add_signals`, with an independent uniform phase on every term."""
    for node in range(len(symbols)):
        for row in range(len(out)):
            gain = gains[row // burst_length, node]
            for use in range(out.shape[1]):
                signal = table[symbols[node, row], use]
                if signal != 0:
                    out[row, use] += gain * signal * np.exp(2j * np.pi * rng.random())


@intrinsic
def _add_triple(typing_context: Any, sums: Any, place: Any, re: Any, im: Any) -> Any:
    """sums[place : place + 4] += (re, im, 1, 0) as one vector operation, which LLVM misses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.FloatType(), 4)
        addend = ir.Constant(vector, [0.0, 0.0, 1.0, 0.0])
        for lane in (0, 1):
            addend = builder.insert_element(addend, arguments[2 + lane], ir.IntType(32)(lane))
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=4), addend), pointer, align=4)

    return types.void(sums, types.uint64, types.float32, types.float32), generate


@kernel
def differing_rows(first: NDArray[Any], second: NDArray[Any]) -> NDArray[np.int64]:
    """The indices of the rows in which two arrays of counts (M, Q) differ."""
    rows, found, levels = np.empty(len(first), np.int64), 0, first.shape[1]
    if levels == 8:
        for row in range(len(first)):
            rows[found] = row
            found += lanes.is_any(lanes.load(first, 8 * row) ^ lanes.load(second, 8 * row))
        return rows[:found]
    ours, theirs = first.reshape(-1), second.reshape(-1)
    for start in range(0, len(first), _ROWS):
        count = min(_ROWS, len(first) - start)
        if _differ(ours, theirs, start * levels, count * levels):
            for row in range(start, start + count):
                rows[found] = row
                found += _differ(ours, theirs, row * levels, levels)
    return rows[:found]


@inlined
def _differ(ours: Histograms, theirs: Histograms, start: int, count: int) -> bool:
    difference = np.int32(0)
    for offset in range(count):
        i = np.uint64(start + offset)
        difference = np.int32(difference | np.int32(np.int32(ours[i]) ^ np.int32(theirs[i])))
    return bool(difference)
