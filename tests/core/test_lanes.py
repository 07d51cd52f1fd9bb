"""Every operation on lanes against the same one in NumPy."""

import numpy as np
import pytest

from oacfl.core import lanes
from oacfl.core.jit import kernel

RNG = np.random.default_rng(0)


@kernel
def on_integers(x, y, out):
    a, b = lanes.load(x, 0), lanes.load(y, 0)
    results = a + b, 3 - a, a * b, a & b, a | b, a ^ b, a << 5, a >> 5, lanes.minimum(a, b)
    for row, result in enumerate(results):
        lanes.store(out, 8 * row, result)
    return lanes.total(a), lanes.largest(a), lanes.is_any(a ^ b), lanes.is_any(a ^ a)


@kernel
def on_floats(x, y, out):
    a, b = lanes.load(x, 0), lanes.load(y, 0)
    cut = lanes.to_float(lanes.to_int(a))
    flipped = lanes.as_float(lanes.as_int(a) ^ lanes.full(np.int32(-(2**31))))
    chosen = lanes.where(a < b, a, b), lanes.where(a > 0, a, b), lanes.maximum(a, 0)
    for row, result in enumerate((a / b, 2 * a, lanes.sqrt(b * b), cut, flipped, *chosen)):
        lanes.store(out, 8 * row, result)


@kernel
def transpose(table, row, out):
    for index, column in enumerate(lanes.columns(table, row)):
        lanes.store(out, 8 * index, column)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
def test_integers_wrap_and_shift_as_numpy_s(dtype):
    a, b = RNG.integers(2**32, size=(2, 8), dtype=np.uint32).view(dtype)
    reduced = on_integers(a, b, out := np.empty((9, 8), dtype))
    expected = a + b, 3 - a, a * b, a & b, a | b, a ^ b, a << 5, a >> 5, np.minimum(a, b)
    np.testing.assert_array_equal(out, expected)
    assert reduced == (a.sum(dtype=dtype), a.max(), True, False)


def test_floats():
    a, b = RNG.normal(0, 9, (2, 8)).astype(np.float32)
    on_floats(a, b, out := np.empty((8, 8), np.float32))
    chosen = np.minimum(a, b), np.where(a > 0, a, b), a.clip(0)
    np.testing.assert_allclose(out, (a / b, 2 * a, abs(b), np.trunc(a), -a, *chosen), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("row", [0, 3, 4, 10])
def test_columns_repeat_the_last_row_and_read_no_further(dtype, row):
    table = RNG.integers(256, size=(20, 8)).astype(dtype)
    transpose(table[:11], row, out := np.empty((8, 8), dtype))
    np.testing.assert_array_equal(out, table[np.minimum(np.arange(row, row + 8), 10)].T)
