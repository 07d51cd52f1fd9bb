"""CIFAR, on small made-up files in the published formats."""

import io
import pickle
import struct
import tarfile

import numpy as np
import pytest
from scipy.io import savemat

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import load_dataset

RNG = np.random.default_rng(0)
# Each channel has a range of its own, so that a wrong layout shows. 20 to train, and 4 to test.
IMAGES = (RNG.integers(0, 256, (24, 3, 32, 32)) // [[[1]], [[2]], [[5]]]).astype(np.uint8)
LABELS = {
    "labels": np.arange(24) * 7 % 10,
    "coarse_labels": np.arange(24) * 3 % 20,
    "fine_labels": np.arange(24) * 13 % 100,
}
NAMES = {
    column: [f"{column[0]}_{number}" for number in range(count)]
    for column, count in zip(LABELS, (10, 20, 100), strict=True)
}


def opcodes(value):
    """What Python 2's cPickle writes in protocol 2, but for the entries of its memo."""
    if isinstance(value, str | bytes):
        data = value.encode() if isinstance(value, str) else value
        short = len(data) < 256
        return (b"U" if short else b"T") + struct.pack("B" if short else "<i", len(data)) + data
    if isinstance(value, int):
        return b"K" + bytes([value]) if 0 <= value < 256 else b"J" + struct.pack("<i", value)
    if isinstance(value, list):
        return b"](" + b"".join(map(opcodes, value)) + b"e"
    if isinstance(value, dict):
        return b"}(" + b"".join(opcodes(k) + opcodes(v) for k, v in value.items()) + b"u"
    return (
        b"cnumpy.core.multiarray\n_reconstruct\nq\x01cnumpy\nndarray\nq\x02K\x00\x85U\x01b\x87R"
        + (b"(K\x01" + b"".join(map(opcodes, value.shape)) + b"\x86")
        + b"cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        + b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb"
        + (b"\x89" + opcodes(value.tobytes()) + b"tb")
    )


def python_2(entries):
    return b"\x80\x02" + opcodes(entries) + b"."


def matlab(entries):
    columns = {
        key: np.array(value, object if key.endswith("names") else np.uint8).reshape(len(value), -1)
        for key, value in entries.items()
    }
    savemat(file := io.BytesIO(), columns, do_compression=True)
    return file.getvalue()


def cifar(classes=10, dump=python_2):
    """The files by name; without `dump`, those of the binary version."""
    columns = ["labels"] if classes == 10 else ["coarse_labels", "fine_labels"]
    parts = {"train": slice(20), "test": slice(20, 24)}
    if classes == 10:
        parts = {f"data_batch_{n + 1}": slice(4 * n, 4 * n + 4) for n in range(5)}
        parts["test_batch"] = slice(20, 24)
    files, end, flat = {}, ".mat" * (dump is matlab), IMAGES.reshape(24, 3072)
    for name, rows in parts.items():
        labels = {column: LABELS[column][rows].tolist() for column in columns}
        if dump:
            files[name + end] = dump({"data": flat[rows], **labels})
        else:
            records = np.column_stack([*labels.values(), flat[rows]])
            files[f"{name}.bin"] = records.astype(np.uint8).tobytes()
    names = {f"{column[:-1]}_names": NAMES[column] for column in columns}
    if dump:
        return files | {("batches.meta" if classes == 10 else "meta") + end: dump(names)}
    for key, lines in names.items():
        name = "batches.meta" if classes == 10 else key
        files[f"{name}.txt"] = "\n".join([*lines, "", ""]).encode()
    return files


def unpacked(folder, files):
    folder.mkdir(parents=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


def packed(path, files):
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(path, "w:gz", compresslevel=1) as archive:
        for name, data in ({"readme.html": b"<p>"} | dict(reversed(files.items()))).items():
            member = tarfile.TarInfo(f"cifar/{name}")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


def load(path, **options):
    return load_dataset(RunConfig(data=str(path), **options))


def assert_right(dataset, column):
    by_channel = IMAGES[:20].swapaxes(0, 1).reshape(3, -1).astype(float)
    mean, deviation = by_channel.mean(1).reshape(3, 1, 1), by_channel.std(1).reshape(3, 1, 1)
    np.testing.assert_allclose(dataset.scaling["offset"], mean)
    np.testing.assert_allclose(dataset.scaling["scale"], deviation)
    np.testing.assert_allclose(dataset.train_x, (IMAGES[:20] - mean) / deviation, atol=1e-6)
    np.testing.assert_allclose(dataset.test_x, (IMAGES[20:] - mean) / deviation, atol=1e-6)
    assert [*dataset.train_y, *dataset.test_y] == LABELS[column].tolist()
    assert (dataset.train_x.dtype, dataset.train_y.dtype) == (np.float32, np.int64)
    assert dataset.classes == NAMES[column]


def test_the_made_up_stream_is_one_that_numpy_reads():
    batch = pickle.loads(cifar()["test_batch"], encoding="latin1")
    np.testing.assert_array_equal(batch["data"].reshape(4, 3, 32, 32), IMAGES[20:])


@pytest.mark.parametrize("dump", [python_2, None, matlab])
@pytest.mark.parametrize(("classes", "column"), [(10, "labels"), (100, "fine_labels")])
def test_each_version_in_each_place(tmp_path, classes, column, dump):
    files = cifar(classes, dump)
    archive = packed(tmp_path / "a" / f"cifar-{classes}-python.tar.gz", files)
    folder = unpacked(tmp_path / "b" / "batches", files)
    renamed = packed(tmp_path / "b" / f"cifar-{classes}-batches-py-target_archive", files)
    before = sorted(tmp_path.rglob("*"))
    for path in (archive, archive.parent, folder, folder.parent, renamed):
        assert_right(load(path), column)
    assert sorted(tmp_path.rglob("*")) == before
    if classes == 100:
        assert_right(load(archive, label_column="coarse"), "coarse_labels")
        assert_right(load(folder, label_column="coarse_labels"), "coarse_labels")


@pytest.mark.parametrize("protocol", range(6))
def test_pickles_that_python_3_saved_again(tmp_path, protocol):
    def dump(entries):
        if "data" in entries:
            labels = np.array(entries["labels"], ">i4")
            labels = list(labels) if protocol % 2 else labels
            entries = {b"data": np.asfortranarray(entries["data"]), b"labels": labels}
        return pickle.dumps(entries, protocol)

    assert_right(load(unpacked(tmp_path / "c", cifar(dump=dump))), "labels")


@pytest.mark.parametrize(
    "call",
    [b"cos\nmkdir\n(V%s\ntR.", b"(V%s\nios\nmkdir\n.", b"cnumpy\nsave\n(V%s\nK\x01tR."],
)
def test_a_pickle_that_names_other_code_has_no_effect(tmp_path, call):
    stream = call % bytes(tmp_path / "made.npy")
    folder = unpacked(tmp_path / "c", cifar() | {"data_batch_2": stream})
    with pytest.raises(ValueError, match=r"data_batch_2 is refused: it names '(os|numpy)\."):
        load(folder)
    assert not (tmp_path / "made.npy").exists()
    pickle.loads(stream)  # whereas an ordinary reader would have made the file
    assert (tmp_path / "made.npy").exists()


FLAT = IMAGES[:2].reshape(2, -1)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("data_batch_3", None, "only a part of CIFAR-10: it has no data_batch_3"),
        ("test_batch", b"", "test_batch is damaged: it ends early"),
        ("test_batch", cifar()["test_batch"][:5000], "ends early, after 5,000 bytes"),
        ("test_batch", b"<html>Not found</html>", "is not a pickle"),
        ("test_batch", pickle.dumps([1]), "holds no dictionary"),
        ("test_batch", pickle.dumps({"data": np.array([{}])}), "array of objects"),
        ("test_batch", python_2({"data": FLAT}), "no entry 'labels'"),
        ("test_batch", python_2({"data": FLAT, "labels": [1]}), "for each of 2 images"),
        ("test_batch", python_2({"data": FLAT, "labels": [1, 10]}), "image 2 has the label 10"),
        ("test_batch", python_2({"data": FLAT[:, :9], "labels": [1, 1]}), r"shape \(2, 9\)"),
        ("test_batch", pickle.dumps({"data": FLAT / 255, "labels": [1, 1]}), "uint8"),
        ("test_batch.bin", bytes(3072), "3,072 bytes, in records of 3,073"),
        ("test_batch.bin", b"", "0 bytes"),
        ("batches.meta.txt", b"name\n" * 11, "must name 10 classes; it names 11"),
        ("test_batch.mat", b"MATLAB 5.0", "test_batch.mat is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(tmp_path, name, data, message):
    dump = {"bin": None, "txt": None, "mat": matlab}.get(name[-3:], python_2)
    files = cifar(dump=dump) | {name: data}
    if data is None:
        del files[name]
    for path in (unpacked(tmp_path / "c", files), packed(tmp_path / "c.tgz", files)):
        with pytest.raises(ValueError, match=message):
            load(path)


def test_bad_archives(tmp_path):
    whole = (path := packed(tmp_path / "c.tar.gz", cifar(dump=None))).read_bytes()
    wrong_checksum = whole[:-8] + bytes(4) + whole[-4:]
    for data in (b"", b"<html>", whole[:40], whole[: len(whole) // 2], wrong_checksum):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="is damaged, or is not a tar archive"):
            load(path)
    with pytest.raises(ValueError, match="holds no files of CIFAR"):
        load(packed(path, {"cat/1.png": b""}))


def test_notes_on_what_differs_from_the_published_files(tmp_path):
    (folder := unpacked(tmp_path / "c", cifar())).joinpath("batches.meta").unlink()
    dataset = load(folder)
    assert dataset.classes == list("0123456789")
    assert "has no batches.meta" in dataset.notes[0]
    assert "20 training and 4 test images; the published CIFAR-10 has 50,000" in dataset.notes[1]


def test_requests_that_cannot_be_met(refused, tmp_path):
    ten, _ = unpacked(tmp_path / "d" / "ten", cifar()), unpacked(tmp_path / "d" / "x", cifar(100))
    assert "pass one of ten, x" in refused("run", "--data", "d")
    assert "Choose from: labels" in refused("run", "--data", ten, "--label-column", "coarse")
    assert "has only classes" in refused("run", "--data", ten, "--task", "regression")
    assert f"pass its folder: --data {ten}" in refused("run", "--data", ten / "data_batch_1")
    for name, classes in (("cifar10", 10), ("CIFAR-10", 10), ("cifar100", 100)):
        assert f"downloads nothing. Get cifar-{classes}-python" in refused("run", "--data", name)


def test_a_run_on_an_archive_can_be_resumed(train, oacfl_cli, tmp_path):
    archive = packed(tmp_path / "c.tar.gz", cifar())
    summary = train("--data", archive, "--clients", 2, "--channel", "wired", "--rounds", 1)
    assert summary["classes"] == NAMES["labels"]
    assert oacfl_cli("run", "--resume", "--out", summary["folder"], "--rounds", 2).code == 0
