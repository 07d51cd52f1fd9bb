import gzip
import struct

import numpy as np
import pytest
from sklearn.datasets import load_digits

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import load_dataset
from oacfl.experiment.data.partition import partition

DIGITS = load_digits()


@pytest.fixture
def idx_folder(tmp_path):
    (folder := tmp_path / "idx").mkdir()
    images, labels = (DIGITS.images * 15).astype(np.uint8), DIGITS.target.astype(np.uint8)
    for name, array in {
        "train-images-idx3-ubyte.gz": images[300:],
        "train-labels-idx1-ubyte.gz": labels[300:],
        "t10k-images-idx3-ubyte": images[:300],
        "t10k-labels.idx1-ubyte": labels[:300],
    }.items():
        data = (
            struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
        )
        (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return folder


def test_a_folder_of_idx_files(train, idx_folder):
    dataset = load_dataset(RunConfig(data=str(idx_folder)))
    np.testing.assert_allclose(dataset.test_x[:, 0], DIGITS.images[:300] * 15 / 255, rtol=1e-6)
    np.testing.assert_array_equal(dataset.train_y, DIGITS.target[300:])
    assert train("--data", idx_folder, "--model", "cnn", "--clients", 3)["accuracy"] > 0.6


def test_damaged_idx_files(refused, idx_folder):
    for name in ("t10k-images-idx3-ubyte", "train-labels-idx1-ubyte.gz"):
        (idx_folder / name).write_bytes((idx_folder / name).read_bytes()[:-9])
        assert f"{name} is damaged" in refused("run", "--data", idx_folder)
    assert "has no train-images-idx3-ubyte" in refused("run", "--data", idx_folder.parent)


@pytest.mark.parametrize(("kind", "skewed"), [("iid", False), ("dirichlet", True)])
def test_partitions_use_every_row_once(kind, skewed):
    config = RunConfig(partition=kind, alpha=0.05, clients=30)
    dataset = load_dataset(config)
    shares = partition(dataset, config)
    assert sorted(np.concatenate(shares)) == list(range(len(dataset.train_y)))
    assert min(map(len, shares)) >= 1
    commonest = np.mean([np.bincount(dataset.train_y[rows]).max() / len(rows) for rows in shares])
    assert (commonest > 0.5) == skewed


def test_an_npz_file_with_named_classes_and_clients(train, refused, tmp_path):
    path, names = tmp_path / "own.npz", np.where(DIGITS.target % 2, "odd", "even")
    np.savez(path, x=DIGITS.images[..., None], y=names, client=np.arange(len(names)) % 3)
    summary = train("--data", path, "--model", "cnn")
    assert (summary["classes"], summary["config"]["clients"]) == (["even", "odd"], 3)
    assert summary["accuracy"] > 0.8
    assert "among 3 clients" in refused("run", "--data", path, "--clients", 5)
    np.savez(path, x=DIGITS.images[::-1, :, :, None], y=names, client=np.arange(len(names)) % 3)
    assert "files have changed" in refused("run", "--resume", "--out", summary["folder"])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": np.ones((9, 2)), "labels": np.arange(9)}, "did you mean 'labels'"),
        ({"x": np.ones((8, 2)), "y": np.arange(9)}, "each of the 9 labels"),
        ({"x": np.full((9, 2), np.nan), "y": np.arange(9)}, "NaN or infinity in row 0"),
        ({"x": np.full((9, 2), -1e300), "y": np.arange(9)}, "too large for float32"),
        ({"x": np.ones((9, 2)), "y": np.zeros(9)}, "they name 1"),
        ({"x": np.ones((2, 2)), "y": np.arange(2)}, "too few rows"),
        ({"x": np.ones((9, 2)), "y": np.eye(9)}, "one entry per row"),
        ({"x": np.array([{}] * 9), "y": np.arange(9)}, "plain arrays"),
        ({"y": np.arange(9)}, "no inputs"),
    ],
)
def test_bad_npz_files(refused, tmp_path, arrays, message):
    np.savez(tmp_path / "own.npz", **arrays)
    assert message in refused("run", "--data", "own.npz")


CLEAN = "width,kind,client,label\n" + "".join(
    f"{row / 4},{'ab'[row % 2]},site {row % 3},{'low' if row < 30 else 'high'}\n"
    for row in range(60)
)


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "own.csv").write_bytes(text.encode(encoding))
    return load_dataset(RunConfig(data=str(tmp_path / "own.csv"), **options))


def test_a_csv_file_with_categories_and_clients(train, tmp_path):
    dataset = read(tmp_path, CLEAN)
    assert dataset.classes == ["high", "low"]
    assert dataset.scaling["features"] == ["width", "kind=a", "kind=b"]
    raw = dataset.train_x * dataset.scaling["scale"] + dataset.scaling["offset"]
    rows = np.rint(4 * raw[:, 0])
    np.testing.assert_allclose(raw[:, 2], rows % 2, atol=1e-6)
    np.testing.assert_array_equal(dataset.train_y, rows < 30)
    np.testing.assert_array_equal(dataset.owners, rows % 3)
    summary = train("--data", tmp_path / "own.csv")
    assert summary["config"]["clients"] == 3
    assert summary["accuracy"] > 0.8


def test_a_spreadsheets_file_gives_the_same_data(tmp_path):
    german = "Readings;;;\r\n;;;\r\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\r\n"
    assert read(tmp_path, german, "utf-16").checksum() == read(tmp_path, CLEAN).checksum()


def test_row_numbers_and_free_text_are_skipped_with_a_note(oacfl_cli, tmp_path):
    header, *rows = CLEAN.splitlines()
    text = f",{header},remark\n" + "".join(f"{n},{row},no. {n}\n" for n, row in enumerate(rows))
    assert read(tmp_path, CLEAN).checksum() == read(tmp_path, text).checksum()
    result = oacfl_cli(
        "run", "--data", tmp_path / "own.csv", "--rounds", 1, "--out", tmp_path / "r"
    )
    assert "only numbers the rows" in result.err
    assert "skipped 'remark'" in result.err


def test_a_label_that_may_be_a_typo_gets_a_note(tmp_path):
    assert not any("alike" in note for note in read(tmp_path, CLEAN).notes)
    assert (
        "'Low.' and 'low' look alike" in read(tmp_path, CLEAN.replace("low", "Low.", 1)).notes[-1]
    )


def test_numbered_classes_in_a_file_without_a_header(tmp_path):
    text = "".join(f"{row / 8},{('9', '10', '10.0')[row % 3]}\n" for row in range(30))
    assert read(tmp_path, text, label_column="2").classes == ["9", "10"]
    with pytest.raises(ValueError, match="no header; give the label's position"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("label", "lable", "did you mean 'lable'"),
        ("0.75,", "0.7x,", "line 5, column 1 (width): '0.7x' is not a number"),
    ],
)
def test_bad_csv_files(refused, tmp_path, old, new, message):
    (tmp_path / "own.csv").write_text(CLEAN.replace(old, new, 1))
    assert message in refused("run", "--data", "own.csv")
