"""Folders of images, one subfolder per class."""

import shutil

import numpy as np
import pytest
from PIL import Image

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import image_folder, images, load_dataset


def save(path, image, **options):
    """A number stands for a grey image of that value, 6 wide and 4 high."""
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.new("L", (6, 4), image) if isinstance(image, int) else image).save(path, **options)


def fill(folder, *classes, count=5):
    for number, name in enumerate(classes):
        for index in range(count):
            save(folder / name / f"{index}.png", 10 * number + index)
    return folder


def load(folder, **options):
    return load_dataset(RunConfig(data=str(folder), **options))


def pixels(dataset, inputs):
    return inputs * np.array(dataset.scaling["scale"]) + dataset.scaling["offset"]


def test_a_fifth_of_each_class_is_held_out(tmp_path):
    dataset = load(fill(tmp_path, "car", "train", "bus"))  # a train is a class here
    assert (dataset.classes, dataset.notes) == (["bus", "car", "train"], ())
    assert (dataset.train_x.shape, dataset.test_y.tolist()) == ((12, 1, 4, 6), [0, 1, 2])
    values = np.rint(pixels(dataset, dataset.train_x)[:, 0, 0, 0]).astype(int)
    assert [("car", "train", "bus")[v // 10] for v in values] == [
        dataset.classes[label] for label in dataset.train_y
    ]
    np.testing.assert_allclose(dataset.scaling["scale"], [[[values.std()]]])
    assert load(tmp_path, seed=3).checksum() == dataset.checksum()


@pytest.mark.parametrize(
    ("train", "test", "spare"),
    [
        ("train", "test", "val"),
        ("Training", "valid", "extra"),
        ("all/train", "all/validation", "all/more"),
        ("seg_train/seg_train", "seg_test/seg_test", "seg_pred"),
    ],
)
def test_a_split_of_its_own(tmp_path, train, test, spare):
    fill(tmp_path / train, "a", "b", count=2)
    fill(tmp_path / spare, "a", count=1)
    save(tmp_path / test / "b" / "0.png", 99)
    dataset = load(tmp_path)
    assert (dataset.train_y.tolist(), dataset.test_y.tolist()) == ([0, 0, 1, 1], [1])
    np.testing.assert_allclose(dataset.scaling["offset"], [[[(0 + 1 + 10 + 11) / 4]]])
    np.testing.assert_allclose(pixels(dataset, dataset.test_x), 99, atol=1e-4)
    assert f"{test.split('/')[-1]}/ is the test set" in dataset.notes[-2]
    assert dataset.notes[-1].endswith(f"not used: {spare.split('/')[-1]}/")


def test_a_training_folder_without_labelled_test_images(tmp_path):
    expected = load(fill(tmp_path / "train", "a", "b")).checksum()
    assert load(tmp_path).checksum() == expected
    save(tmp_path / "test" / "0.png", 1)
    assert load(tmp_path).checksum() == expected
    assert "test/ has no classes" in load(tmp_path).notes[0]


def palette():
    image = Image.new("P", (6, 4), 1)
    image.putpalette([0, 0, 0, 200, 100, 50])
    return image


@pytest.mark.parametrize(
    ("name", "image", "colour"),
    [
        ("x.BMP", Image.new("RGB", (6, 4), (200, 100, 50)), (200, 100, 50)),
        ("x.JPG", Image.new("L", (6, 4), 77), (77,)),
        ("x.png", Image.new("1", (6, 4), 1), (255,)),
        ("x.png", palette(), (200, 100, 50)),
        ("x.gif", palette(), (200, 100, 50)),
        # A fifth of the colour over four fifths of white.
        ("x.png", Image.new("RGBA", (6, 4), (200, 100, 50, 51)), (244, 224, 214)),
        ("x.png", Image.new("LA", (6, 4), (0, 0)), (255,)),
        ("x.png", Image.fromarray(np.full((4, 6), 1000, np.uint16)), (1000 / 257,)),
        ("x.tiff", Image.new("CMYK", (6, 4), (255, 0, 55, 0)), (0, 255, 200)),
        ("x.jpeg", Image.new("CMYK", (6, 4), (255, 0, 55, 0)), (0, 255, 200)),
    ],
)
@pytest.mark.parametrize("size", [None, 3])
def test_kinds_of_pixel(tmp_path, name, image, colour, size):
    fill(tmp_path / "train", "a", "b", count=1)
    save(tmp_path / "test" / "a" / name, image)
    dataset = load(tmp_path, image_size=size)
    assert pixels(dataset, dataset.test_x)[0, :, 1, 1] == pytest.approx(colour, abs=1e-3)
    np.testing.assert_allclose(pixels(dataset, dataset.train_x)[1], 10, atol=1e-4)


def test_a_photo_is_turned_upright(tmp_path):
    stored, exif = np.arange(24, dtype=np.uint8).reshape(6, 4), Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise by 90 degrees
    fill(tmp_path / "train", "a", "b", count=1)
    save(tmp_path / "test" / "a" / "x.png", Image.fromarray(stored), exif=exif)
    dataset = load(tmp_path)
    np.testing.assert_allclose(pixels(dataset, dataset.test_x)[0, 0], stored[::-1].T, atol=1e-4)


def test_sizes_that_differ(tmp_path):
    wide = np.zeros((8, 32), np.uint8)
    wide[:, 8:24] = 200  # the central square, with a margin for the filter
    fill(tmp_path / "train", "a", "b", count=1)
    save(tmp_path / "test" / "a" / "x.png", Image.fromarray(wide))
    with pytest.raises(ValueError, match=r"0.png is 6 x 4, and .*x.png is 32 x 8. Add --image-s"):
        load(tmp_path)
    dataset = load(tmp_path, image_size=4)
    np.testing.assert_allclose(pixels(dataset, dataset.test_x), np.full((1, 1, 4, 4), 200), 1e-6)


def test_clutter_and_the_order_of_creation_change_nothing(tmp_path):
    expected, messy = load(fill(tmp_path / "clean", "a", "\u00e9")), tmp_path / "messy"
    for index in (3, 0, 4, 2, 1):
        save(messy / "e\u0301" / f"{index}.png", 10 + index)  # as macOS writes the accent
        save(messy / "a" / f"{index}" / "deeper" / "x.PNG", index)
    for name in ("__MACOSX/a/0.png", "a/._0.png", ".git/x.png", "a/Thumbs.db", "a/notes.txt"):
        (messy / name).parent.mkdir(parents=True, exist_ok=True)
        (messy / name).write_text("not an image")
    save(messy / "cover.png", 0)
    (messy / "empty").mkdir()
    (messy / "a" / "loop").symlink_to(messy)
    dataset = load(messy)
    assert (dataset.checksum(), dataset.classes) == (expected.checksum(), expected.classes)
    assert [note.split()[-1] for note in dataset.notes] == ["a/notes.txt", "cover.png", "empty"]


def test_a_damaged_image_is_named(tmp_path):
    whole = (path := fill(tmp_path, "a", "b") / "b" / "3.png").read_bytes()
    for data in (b"", b"<html>", whole[:45], whole[:-13] + bytes([whole[-13] ^ 1]) + whole[-12:]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"b/3.png is damaged"):
            load(tmp_path)


@pytest.mark.parametrize(
    ("folders", "message"),
    [
        ([], "has no train-images-idx3-ubyte .* CIFAR .* subfolders with images"),
        (["."], "no subfolders with images"),
        (["a"], "one per class; it has 1"),
        (["train", "test"], "train needs 2 to 1000 subfolders"),
        (["train/a", "train/b", "val/c"], "val has the class 'c', which .*train lacks"),
        (["train/a", "train/b", "unlabelled"], "train/ looks like a part of a split"),
        (["test/a", "test/b", "val/a", "val/b"], "test/ looks like a part of a split"),
    ],
)
def test_bad_layouts(tmp_path, folders, message):
    with pytest.raises(ValueError, match=message):
        load(fill(tmp_path, *folders, count=1))


def test_a_folder_that_is_too_large_is_refused_before_decoding(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_decode", None)
    fill(tmp_path, "a", "b", count=30)
    with pytest.raises(ValueError, match="60 images of 16,777,216 pixels make 1,006,632,960"):
        load(tmp_path, image_size=4096)
    monkeypatch.setattr(image_folder, "MAX_FILES", 59)
    with pytest.raises(ValueError, match="over 59 files"):
        load(tmp_path)


def test_a_zip_archive_is_not_taken_for_a_table(tmp_path):
    with pytest.raises(ValueError, match="zip archive; unpack it"):
        load(shutil.make_archive(tmp_path / "pets", "zip", fill(tmp_path / "pets", "a", "b")))
