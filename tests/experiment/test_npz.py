""".npz files with a split of their own, and the data of a regression."""

import numpy as np
import pytest

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import load_dataset

RNG = np.random.default_rng(0)
X, Y = RNG.integers(0, 256, (30, 6, 5, 3), np.uint8), np.arange(30) % 3
TARGETS = RNG.normal([5, -200], [2, 30], (30, 2))
KERAS = "x_train y_train x_test y_test"


def split(names=KERAS, x=X, y=Y):
    return dict(zip(names.split(), (x[:20], y[:20], x[20:], y[20:]), strict=True))


@pytest.fixture
def load(tmp_path):
    def call(arrays, **options):
        np.savez(tmp_path / "own.npz", **arrays)
        return load_dataset(RunConfig(data=str(tmp_path / "own.npz"), **options))

    return call


@pytest.mark.parametrize(
    "arrays",
    [
        split(),
        split("X_train Y_train X_test Y_test", x=X.transpose(0, 3, 1, 2)),
        split("train_images train_labels test_images test_labels", y=Y[:, None]),
        split("train_x train_y val_x val_y", y=np.eye(3)[Y]),
        split("trainX trainY testX testY", y=Y.astype(str)),
        split("Xtr Ytr Xte Yte", y=Y.astype(bytes)),
        split("train train_labels test test_labels"),
        split("train_spectra train_target test_spectra test_target"),
        split("x y x_test y_test"),
    ],
    ids=" ".join,
)
def test_a_split_is_used(load, arrays):
    dataset = load(arrays)
    expected = ((X - X[:20].mean((0, 1, 2))) / X[:20].std((0, 1, 2))).transpose(0, 3, 1, 2)
    np.testing.assert_allclose(dataset.train_x, expected[:20], atol=1e-6)
    np.testing.assert_allclose(dataset.test_x, expected[20:], atol=1e-6)
    assert [*dataset.train_y, *dataset.test_y] == Y.tolist()
    assert dataset.classes == ["0", "1", "2"]
    assert f"{list(arrays)[2]!r} the test set" in dataset.notes[0]


def test_columns_are_standardised_one_by_one(load):
    expected = (TARGETS[20:] - TARGETS[:20].mean(0)) / TARGETS[:20].std(0)
    np.testing.assert_allclose(load(split(x=TARGETS)).test_x, expected, atol=1e-6)


def test_the_other_arrays_of_a_split(load):
    arrays = split() | split("x_train y_train x_val y_val", x=X[:25], y=Y[:25])
    arrays |= split("site_train coarse_train site_test coarse_test", np.arange(30) % 4, Y // 2)
    dataset = load(arrays | {"class_names": ["z", "y", "x"], "client": list("ba" * 10)})
    assert (len(dataset.test_y), dataset.classes) == (10, ["z", "y", "x"])
    assert dataset.owners.tolist() == [1, 0] * 10
    assert "not used: 'x_val', 'y_val', 'site_train'" in dataset.notes[1]
    dataset = load(arrays, label_column="coarse", client_column="site")
    assert dataset.test_y.tolist() == (Y[20:] // 2).tolist()
    assert dataset.owners.tolist() == [0, 1, 2, 3] * 5


def test_files_without_a_split_are_read_as_before(load):
    plain = load({"x": X, "y": Y})
    assert load({"x_train": X, "y_train": Y}, label_column="y_train").checksum() == plain.checksum()
    assert load({"x": X, "y": np.eye(3)[Y]}).checksum() == plain.checksum()
    columns = {"test_data": TARGETS[:, 0], "train_speed": TARGETS[:, 1], "label": Y}
    assert load(columns).train_x.shape == (24, 2)
    halves = load({"x": X, "y": Y / 2})
    assert halves.checksum() == plain.checksum()
    assert "--task regression" in halves.notes[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_test": None, "y_test": None}, "no test set.* --label-column y_train"),
        ({"x_train": None, "y_train": None}, "no labels for the training set"),
        ({"y_test": None}, "no labels for the test set"),
        ({"x_test": None}, "no inputs for the test set"),
        ({"x_test": X[20:, :4]}, r"\(20, 6, 5, 3\) and 'x_test' \(10, 4, 5, 3\)"),
        ({"x_test": X[21:]}, "each of the 10 labels in 'y_test'"),
        ({"x_test": X[:0], "y_test": Y[:0]}, "no rows"),
        ({"x_test": X[20:] * np.nan}, "'x_test' holds NaN"),
        ({"y_test": Y[20:] + 1}, "'y_test' has the class 3, which 'y_train' lacks"),
        ({"y_test": Y[20:].astype(str)}, "one holds text"),
        ({"X_train": X[:20]}, "whether to use 'x_train' or 'X_train'"),
        ({"client": np.arange(30)}, "'client' has the shape"),
        (split(y=np.ones((30, 4), int)), "a row marks 4 classes"),
        (split(y=TARGETS), "2 columns.* --task regression"),
        (split(y=TARGETS[:, 0]), "fractions.* --task regression"),
    ],
)
def test_bad_splits(load, changes, message):
    with pytest.raises(ValueError, match=message):
        load({name: array for name, array in (split() | changes).items() if array is not None})


@pytest.mark.parametrize("labels", [np.arange(3300) / 7, np.arange(3300) // 3, np.arange(30)])
def test_measurements_as_classes_point_to_regression(load, labels):
    with pytest.raises(ValueError, match="--task regression"):
        load({"x": labels, "y": labels})


@pytest.mark.parametrize("targets", [TARGETS, TARGETS[:, 0], TARGETS[:, :1], Y])
def test_a_regression_holds_out_a_fifth(load, targets):
    arrays = {"x": np.arange(30), "y": targets, "client": np.arange(30) % 2}
    dataset, targets = load(arrays, task="regression"), targets.reshape(30, -1)
    train, test = (
        np.rint(x * dataset.scaling["scale"] + dataset.scaling["offset"])[:, 0].astype(int)
        for x in (dataset.train_x, dataset.test_x)
    )
    assert (len(test), sorted([*train, *test])) == (6, list(range(30)))
    assert (dataset.classes, dataset.train_y.dtype) == ([], np.float32)
    mean, deviation = targets[train].mean(0), targets[train].std(0)
    assert dataset.scaling["label_offset"] == pytest.approx(mean.tolist())
    assert dataset.scaling["label_scale"] == pytest.approx(deviation.tolist())
    np.testing.assert_allclose(dataset.train_y, (targets[train] - mean) / deviation, atol=1e-6)
    np.testing.assert_allclose(dataset.test_y, (targets[test] - mean) / deviation, atol=1e-6)
    np.testing.assert_array_equal(dataset.owners, train % 2)
    assert load(arrays, task="regression", seed=5).checksum() == dataset.checksum()


def test_a_regression_with_a_split_and_a_constant_target(load):
    dataset = load(split(y=np.column_stack([TARGETS[:, 0], np.full(30, 0.1)])), task="regression")
    expected = (TARGETS[20:, 0] - TARGETS[:20, 0].mean()) / TARGETS[:20, 0].std()
    np.testing.assert_allclose(dataset.test_y, np.outer(expected, [1, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("labels", "message"),
    [(Y.astype(str), "holds text"), (Y * 0, "same in every training row"), (Y[:2], "too few rows")],
)
def test_bad_targets(load, labels, message):
    with pytest.raises(ValueError, match=message):
        load({"x": X[: len(labels)], "y": labels}, task="regression")


def test_data_that_has_only_classes_refuses_a_regression(tmp_path):
    (tmp_path / "idx").mkdir()
    (tmp_path / "idx" / "train-images-idx3-ubyte").touch()
    for data in ("digits", "fashion-mnist", tmp_path / "idx", tmp_path):
        with pytest.raises(ValueError, match="has only classes"):
            load_dataset(RunConfig(data=str(data), task="regression"))
