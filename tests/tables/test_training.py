"""`oacfl run --data` on tables with gaps, ids and text."""

import json

import numpy as np
import pytest

from oacfl.experiment.config import RunConfig, build_config, read_options
from oacfl.experiment.data import load_dataset
from tests.tables import shapes

N = np.arange(60)
NOISE = np.random.default_rng(0).normal(size=60).round(2)
CARS = ["cylinders", "displacement", "horsepower", "weight", "acceleration", "model year", "origin"]


@pytest.fixture
def load(tmp_path):
    def run(content, **options):
        (path := tmp_path / "t.csv").write_text(content)
        return load_dataset(RunConfig(data=str(path), **options))

    return run


def table(**columns):
    columns = {"x": NOISE, "label": N // 30} | columns
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *rows])


def used(dataset):
    return list(dict.fromkeys(name.split("=")[0] for name in dataset.scaling["features"]))


def said(dataset):
    return "\n".join(dataset.notes)


@pytest.mark.parametrize(
    ("shape", "label", "inputs", "classes", "rows"),
    [
        (
            "titanic",
            "Survived",
            ["Pclass", "Age", "SibSp", "Parch", "Fare", "Sex", "Embarked"],
            2,
            300,
        ),
        (
            "penguins",
            "species",
            [
                "bill_length_mm",
                "bill_depth_mm",
                "flipper_length_mm",
                "body_mass_g",
                "island",
                "sex",
            ],
            3,
            300,
        ),
        ("auto_mpg", "mpg", CARS, 4, 300),
        ("auto_mpg_spaced", "1", [f"column {n}" for n in range(2, 9)], 4, 300),
        ("cleveland", "14", [f"column {n}" for n in range(1, 14)], 5, 300),
        ("beijing", "pm2.5", ["DEWP", "TEMP", "PRES", "Iws", "Is", "Ir", "cbwd"], 4, 552),
    ],
)
def test_public_shapes_train_with_the_label_alone(
    oacfl_cli, tmp_path, shape, label, inputs, classes, rows
):
    (path := tmp_path / "t.data").write_text(getattr(shapes, shape)())
    dataset = load_dataset(RunConfig(data=str(path), label_column=label))
    assert (used(dataset), len(dataset.classes)) == (inputs, classes)
    assert len(dataset.train_y) + len(dataset.test_y) == rows
    flags = "--label-column", label, "--rounds", 2, "--clients", 3, "--out", tmp_path / "run"
    assert oacfl_cli("run", "--data", path, *flags).code == 0
    commonest = np.bincount(dataset.test_y).max() / len(dataset.test_y)
    assert json.loads((tmp_path / "run/summary.json").read_text())["accuracy"] > commonest + 0.15


@pytest.mark.parametrize("count", [12, 40])
def test_the_first_rows_of_titanic_are_read_alike(load, count):
    inputs = used(load(shapes.titanic(count), label_column="Survived"))
    assert not {"PassengerId", "Name", "Ticket", "Cabin"} & set(inputs)


def test_gaps_are_filled_from_the_training_rows_alone(load):
    marked = load(table(x=N * 1.5))
    held_out = np.rint(
        (marked.test_x[:, 0] * marked.scaling["scale"] + marked.scaling["offset"]) / 1.5
    )
    values = np.where(np.isin(N, held_out), 1000.0, N * 1.5)
    values[:25] = np.nan
    dataset = load(table(x=values))
    median = np.nanmedian(values[~np.isin(N, held_out)])
    assert dataset.scaling["fill"] == [median] != [np.nanmedian(values)]
    raw = np.vstack([dataset.train_x, dataset.test_x]) * dataset.scaling["scale"]
    assert np.isclose(raw + dataset.scaling["offset"], median).sum() in (25, 26)
    assert "filled 25 gaps ('x': 25)" in said(dataset)


def test_rows_without_a_label_are_dropped_and_none_is_a_class(load):
    content = table(label=["", "NA", "?", *["None", "-", "mild"] * 19])
    dataset = load(content)
    assert dataset.classes == ["-", "None", "mild"]
    assert "dropped 3 rows without a label, from line 2" in said(dataset)
    assert "NA" in load(content, not_missing="NA").classes
    assert load(table(label=[-200, *N[1:] % 2]), missing=-200).classes == ["0", "1"]


def test_gaps_among_categories_are_one_category(load):
    dataset = load(table(port=["", "NA", "?", *["S", "C", "Q"] * 19]))
    assert dataset.scaling["features"] == ["x", "port=C", "port=Q", "port=S", "port=(gap)"]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("ID", 1001 + 3 * N),
        ("patient_id", N // 3),
        ("Sample code number", 1_000_025 + N**2),
        ("laufend", 5001 + N),
        ("Unnamed: 0", np.random.default_rng(1).permutation(N)),
        ("created", 1_600_000_000 + N**3),
        ("time", N / 8),
        ("visit", [f"2020-0{n // 20 + 1}-01" for n in N]),
        ("uid", [f"u{n % 5}" for n in N]),
    ],
)
def test_times_counters_and_ids_are_no_inputs(load, name, column):
    dataset = load(table(**{name: column}))
    assert used(dataset) == ["x"]
    assert f"skipped {name!r} (" in said(dataset)
    assert "--keep-columns" in said(dataset)
    assert used(load(table(**{name: column}), category_columns=name)) == ["x", name]


@pytest.mark.parametrize(
    ("name", "column", "doubt"),
    [
        ("age", 18 + N, True),
        ("dose (mg)", N, True),
        ("yield", np.sort(NOISE) + N / 100, True),
        ("rooms", N // 10, False),
        ("reaction_time", abs(NOISE), False),
        ("time", abs(NOISE), True),
        ("hours", N % 9, False),
        ("acid", N % 7, False),
        ("uv index", N * 3 % 11, False),
        ("phase", N % 20, True),
        ("student", N % 2, False),
        ("number of children", N % 4, False),
        ("HR", 60 + N * 7 % 40, False),
    ],
)
def test_sorted_features_and_look_alike_names_are_inputs(load, name, column, doubt):
    dataset = load(table(**{name: column}, label=NOISE[::-1] > 0))
    assert used(dataset) == ["x", name]
    assert ("--skip-columns" in said(dataset)) == doubt


def test_columns_can_be_chosen(load):
    content = table(id=N, kind=N % 3, client=["a", "b"] * 30)
    assert used(load(content, keep_columns="id", skip_columns="x,kind")) == ["id"]
    dataset = load(content, columns=["kind", "client"], category_columns=4)
    assert dataset.scaling["features"] == ["kind=0", "kind=1", "kind=2", "client=a", "client=b"]
    assert dataset.owners is None
    with pytest.raises(ValueError, match="'label' holds labels or clients"):
        load(content, keep_columns="label")


def test_words_among_numbers(load):
    assert "kids=3+" in load(table(kids=["0", "1", "2", "3+"] * 15)).scaling["features"]
    content = table(y=["broken", "broken", *NOISE[2:]])
    with pytest.raises(ValueError, match=r"line 2, column 3 \(y\): 'broken'.*--missing"):
        load(content)
    assert "filled 2 gaps" in said(load(content, missing="broken"))
    assert "took -200 in 'y'" in said(load(table(y=[-200, *(N[1:] * 37 % 900)])))


@pytest.mark.parametrize("form", ["{} kg", "${}", "({})"])
def test_numbers_with_a_unit_are_not_taken_for_categories(load, form):
    dataset = load(table(y=[form.format(n % 12) for n in N]))
    assert "skipped 'y' (numbers with units" in said(dataset)


def test_categories_that_differ_in_spelling_alone(load):
    dataset = load(table(town=["Gen\u00e8ve", "Gene\u0300ve", "Bern", "bern"] * 15))
    assert dataset.scaling["features"] == ["x", "town=Bern", "town=Gen\u00e8ve", "town=bern"]
    assert "'Bern' and 'bern' look alike" in said(dataset)


def test_a_measured_label_is_cut_into_classes(load):
    dataset = load(table(label=N / 2))
    assert dataset.classes == ["up to 7", "over 7, up to 14.5", "over 14.5, up to 22", "over 22"]
    assert np.bincount(dataset.train_y).tolist() == [12] * 4
    assert "--label-bins" in said(dataset)
    assert len(load(table(label=N / 2), label_bins=2).classes) == 2
    hundred = "x,label\n" + "".join(f"{n % 7},{n % 100}\n" for n in range(500))
    assert len(load(hundred).classes) == 100
    assert (
        len(load(hundred.replace("\n", ".5\n").replace("label.5", "label"), label_bins=0).classes)
        == 100
    )


def test_toml_takes_positions_and_markers_as_numbers(tmp_path):
    (path := tmp_path / "o.toml").write_text(
        'label-column = 5\nclient-column = 1\nmissing = [-200, "x"]\nskip-columns = 2'
    )
    config = build_config(read_options(path))
    assert (config.label_column, config.missing, config.skip_columns) == ("5", ["-200", "x"], ["2"])
    path.write_text(config.to_toml())
    assert build_config(read_options(path)).settings() == config.settings()
