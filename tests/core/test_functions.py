import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from oacfl import Function
from oacfl.core.functions import FUNCTION_NAMES, as_function

# Each function on the raw values (K, M), by NumPy and SciPy.
ON_VALUES = {
    "sum": lambda v, a: v.sum(0),
    "mean": lambda v, a: v.mean(0),
    "clipped-mean": lambda v, a: v.mean(0),
    "product": lambda v, a: v.prod(0),
    "min": lambda v, a: v.min(0),
    "max": lambda v, a: v.max(0),
    "median": lambda v, a: np.median(v, 0),
    "quantile": lambda v, a: np.quantile(v, 0.5, 0),
    "quantile:0.83": lambda v, a: np.quantile(v, 0.83, 0),
    "trimmed-mean": lambda v, a: stats.trim_mean(v, 0.2),
    "trimmed-mean:0.4": lambda v, a: stats.trim_mean(v, 0.4),
    "majority": lambda v, a: np.sign(np.sign(v).sum(0)),
    "majority:0.01": lambda v, a: 0.01 * np.sign(np.sign(v).sum(0)),
    "threshold": lambda v, a: v.sum(0) > len(v) * (a[0] + a[-1]) / 2,
    "threshold:-3": lambda v, a: v.sum(0) > -3,
    "variance": lambda v, a: v.var(0),
    "mode": lambda v, a: stats.mode(v).mode,
}
alphabets = st.one_of(
    st.just(list(range(8))), st.lists(st.integers(-40, 40), min_size=2, max_size=10, unique=True)
).map(lambda members: np.sort(members) / 4)


def draw(alphabet, nodes, seed):
    symbols = np.random.default_rng(seed).integers(len(alphabet), size=(nodes, 50))
    return alphabet[symbols], (symbols[..., None] == np.arange(len(alphabet))).sum(0)


def test_every_function_is_covered():
    assert set(FUNCTION_NAMES) <= set(ON_VALUES)


@pytest.mark.parametrize("name", ON_VALUES)
@given(alphabets, st.integers(1, 25), st.integers(0, 999))
def test_equals_numpy_on_the_raw_values(name, alphabet, nodes, seed):
    values, histograms = draw(alphabet, nodes, seed)
    expected = ON_VALUES[name](values, alphabet)
    np.testing.assert_allclose(Function.named(name)(histograms, alphabet), expected, atol=1e-12)


@pytest.mark.parametrize("name", FUNCTION_NAMES)
def test_a_row_with_no_sender(name):
    result = Function.named(name)([[0, 0], [0, 2]], [-1, 3])
    np.testing.assert_equal(result[0], {"sum": 0, "majority": 0, "product": 1}.get(name, np.nan))
    assert np.isfinite(result[1])


def test_a_tie_does_not_pass_the_threshold_by_rounding():
    assert Function.named("threshold", threshold=0.3)([[1, 1]], [0.1, 0.2]) == [0]


def test_own_functions_with_rows_of_different_sizes():
    alphabet = np.array([1.0, 2.0, 4.0])
    histograms = [[1, 0, 1], [0, 3, 0], [0, 0, 0], [1, 1, 1], [1, 0, 1]]
    expected = [2, 2, np.nan, 2, 2]  # geometric means
    for function in (
        Function.from_values(lambda values: stats.gmean(values, axis=0)),
        Function.from_values(lambda column: stats.gmean(list(column)), vectorised=False),
        Function.from_histogram(lambda h, a: np.exp(h @ np.log(a) / h.sum(1))),
    ):
        np.testing.assert_allclose(function(histograms, alphabet), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Function.named("medain"), "did you mean 'median'"),
        (lambda: Function.named("trimmed_mean"), "did you mean 'trimmed-mean'"),
        (lambda: Function.named("quantile:2"), "q of quantile must be a number from 0 to 1"),
        (lambda: Function.named("quantile:high"), "must be a number"),
        (lambda: Function.named("trimmed-mean", trim=0.5), "trim of trimmed-mean"),
        (lambda: Function.named("quantile", trim=0.1), "one parameter, q"),
        (lambda: Function.named("sum:1"), "takes no parameter"),
        (lambda: Function.named("sum")([[1, 2]], [1, 2, 3]), "one column for each"),
        (lambda: Function.named("sum")([[1, 2]], [2, 1]), "ascending"),
        (lambda: Function.named("sum")([[1, -2]], [1, 2]), "not negative"),
        (lambda: Function.from_values(np.max)([[1, 2], [2, 1]], [1, 2]), "reduces axis 0"),
        (lambda: as_function(np.max), "Function.from_values"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("rows", "values"),
    [((5, 8), (3,)), ((5, 3), (8,)), ((8,), (8,)), ((5, 2, 4), (2, 4)), ((5, 0), (0,))],
)
def test_evaluate_refuses_an_alphabet_that_does_not_fit(rows, values):
    own = [Function.from_values(np.median), Function.from_histogram(np.dot), Function("f", np.dot)]
    for function in [*map(Function.named, [*FUNCTION_NAMES, "quantile:0.9"]), *own]:
        with pytest.raises(ValueError, match="one column for each entry of the alphabet"):
            function.evaluate(np.ones(rows, np.int32), np.ones(values))


def test_a_built_in_function_equals_its_pickle():
    assert pickle.loads(pickle.dumps(Function.named("mean"))) == Function.named("mean")
