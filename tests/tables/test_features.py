"""Flags, calendar features, leaked labels and numeric labels in a table for training."""

import numpy as np
import pytest

from oacfl.experiment.data.options import DataOptions
from oacfl.experiment.data.tabular import read_table_examples
from tests.tables import shapes

RNG = np.random.default_rng(0)
N = np.arange(200)
NOISE, PRICE = RNG.normal(size=200).round(2), RNG.uniform(10, 90, 200).round(1)
CLASS = RNG.integers(3, size=200)
LATE = CLASS == 0


@pytest.fixture
def read(tmp_path):
    def run(columns, /, **options):
        columns = {"x": NOISE, "label": CLASS} | columns
        rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
        (path := tmp_path / "t.csv").write_text("\n".join([",".join(columns), *rows]))
        return read_table_examples(path, "label", None, DataOptions(**options))

    return run


def said(examples):
    return "\n".join(examples.notes)


@pytest.mark.parametrize("name", ["fog", "has id"])
@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_blank_differs_from_a_1(read, name, blank):
    columns = {name: np.where(LATE, "1", blank)}
    for options in ({}, {"columns": ["x", name]}):
        assert read(columns, **options).inputs[:, 1:].tolist() == np.c_[LATE, ~LATE].tolist()
    assert read(columns, skip_columns=name).features == ["x"]


@pytest.mark.parametrize("tick", ["x", "yes", "TRUE", "1.0", "-1", "0", "\N{CHECK MARK}"])
def test_and_from_any_other_tick(read, tick):
    assert read({"fog": np.where(LATE, tick, "")}).inputs[:, 1].tolist() == LATE.tolist()


@pytest.mark.parametrize("tick", ["1", "x"])
def test_a_label_that_is_ticked_or_blank(read, tick):
    examples = read({"label": np.where(LATE, tick, "")})
    assert examples.labels.tolist() == [tick if late else "(blank)" for late in LATE]


def test_unknown_is_a_gap_among_numbers_and_a_category_among_words(read):
    examples = read({"y": ["unknown", *NOISE[1:]], "job": np.where(LATE, "unknown", "cook")})
    assert examples.features == ["x", "y", "job=cook", "job=unknown"]
    assert np.isnan(examples.inputs[:, 1]).tolist() == (N == 0).tolist()


@pytest.mark.parametrize(
    ("columns", "used"),
    [
        ({"year": RNG.integers(2000, 2020, 200)}, ["year"]),
        ({"Year": np.where(N % 70 == 9, 2019, 2020)}, ["Year"]),
        ({"year": 1820 + RNG.permutation(N)}, ["year"]),
        ({"month": RNG.integers(1, 13, 200), "hr": RNG.integers(24, size=200)}, ["month", "hr"]),
        ({"hour": N % 24, "weekday": N // 24 % 7}, ["hour", "weekday"]),
        ({"year": 2000 + N // 20, "month": RNG.integers(1, 13, 200)}, ["month"]),
        ({"year": 2000 + N // 12, "month": N % 12 + 1}, []),
        ({"hour": (N % 24)[::-1], "day": (N // 24 + 1)[::-1]}, []),
    ],
)
def test_a_part_of_a_date_is_an_input_unless_it_orders_the_rows(read, columns, used):
    examples = read(columns)
    assert examples.features == ["x", *used]
    assert "could be a time" not in said(examples)


@pytest.mark.parametrize(
    "twin",
    [
        CLASS,
        np.array([7, 2, 5])[CLASS],
        np.array(["no", "yes", "maybe"])[CLASS],
        np.array(["", "yes", "maybe"])[CLASS],
        np.array(["a", "b", "c", "d", "e", "f"])[2 * CLASS + N % 2],
        np.where(N % 9 == 0, "", CLASS.astype(str)),
        np.where(N == 5, (CLASS + 1) % 3, CLASS),
        (100 * CLASS + PRICE).round(1),
    ],
)
def test_a_column_that_gives_a_class_away_is_named(read, twin):
    notes = said(read({"the twin": twin}))
    assert "t.csv: 'the twin' gives the label away" in notes
    assert "--skip-columns 'the twin'" in notes


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize(
    "twin",
    [PRICE, 32 - 1.8 * PRICE, np.log(PRICE), PRICE.round(), np.where(PRICE > 50, "dear", "cheap")],
)
def test_and_one_that_gives_a_measurement_away(read, twin, task):
    assert "t.csv: 'twin' gives the label away" in said(
        read({"label": PRICE, "twin": twin}, task=task)
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"strong": (CLASS + NOISE / 3).round(2)},
        {"label": N % 50 == 0, "steady": N * 0, "rare": N % 67 == 1},
        {"label": N // 100, "steady": N * 0},
        {"label": PRICE, "strong": (PRICE + 3 * NOISE).round(1)},
        {"label": np.tile(CLASS[:100], 2), "x": np.tile(PRICE[:100], 2)},
        {"label": [0, 0, 0, 1, 1, 1], "x": [1.5, 2, 2.5, 4, 5, 7]},
    ],
)
def test_an_honest_column_is_not(read, columns):
    assert "away" not in said(read(columns))


@pytest.mark.parametrize(
    ("shape", "label"), [("titanic", "Survived"), ("penguins", "species"), ("auto_mpg", "mpg")]
)
def test_nor_is_any_in_the_public_shapes(tmp_path, shape, label):
    (path := tmp_path / "t.csv").write_text(getattr(shapes, shape)())
    assert "away" not in said(read_table_examples(path, label, None, DataOptions()))


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize("label", [PRICE, CLASS])
def test_a_marker_in_the_label_is_named(read, label, task):
    columns = {"label": np.where(N % 20 == 0, -200, label)}
    assert "took -200 in 'label' as a value, but it is likely a gap" in said(
        read(columns, task=task)
    )
    assert len(read(columns, task=task, missing=-200).labels) == 190


def test_a_regressions_labels_are_the_numbers(read):
    examples = read({"label": ["", "NA", "-", *PRICE[3:]]}, task="regression")
    assert (examples.labels.dtype, examples.classes) == (np.float64, None)
    assert examples.labels.tolist() == PRICE[3:].tolist()
    assert examples.inputs.shape == (197, 1)
    assert read({}, task="regression").labels.dtype == np.float64
    assert "--task regression" in said(read({"label": PRICE}))


@pytest.mark.parametrize(("cell", "why"), [("dear", "is not a number"), ("1e99", "is too large")])
def test_a_regression_names_a_label_that_is_no_number(read, cell, why):
    with pytest.raises(ValueError, match=rf"line 3, column 2 \(label\): '{cell}' {why}"):
        read({"label": [1, cell, *PRICE[2:]]}, task="regression")
