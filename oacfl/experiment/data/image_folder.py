"""A folder with one subfolder of images per class, directly or under train/ and test/."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from oacfl.experiment.data.examples import MAX_CLASSES, Examples
from oacfl.experiment.data.images import SUFFIXES, read_images
from oacfl.experiment.data.kinds import is_hidden
from oacfl.experiment.data.parts import part_of

MAX_FILES = 500_000

Names = tuple[str, ...]  # a file's path below some folder


def read_image_folder(folder: Path, size: int | None) -> Examples:
    """With `size`, each image is resized and centre-cropped to that many pixels square."""
    notes: list[str] = []
    files = _list_images(folder, notes)
    root = folder
    # Unpacking often leaves a folder within a folder, and train/ may stand alone.
    while len(groups := _by_folder(files)) == 1 and _by_folder(*groups.values()):
        _note_loose(root, files, notes)
        ((name, files),) = groups.items()
        root /= name
    if root != folder:
        notes.append(f"{folder}: the images are taken from {root.relative_to(folder)}")
    train_name, test_name = _choose_parts(root, groups, notes)
    if train_name:
        _note_loose(root, files, notes)
    train = _classes(root / train_name, groups[train_name] if train_name else files, notes)
    test = _classes(root / test_name, groups[test_name], notes) if test_name else {}
    if not 2 <= len(train) <= MAX_CLASSES:
        raise ValueError(
            f"{root / train_name} needs 2 to {MAX_CLASSES} subfolders with images, one per class; "
            f"it has {len(train)}"
        )
    if new := sorted(test.keys() - train.keys()):
        raise ValueError(
            f"{root / test_name} has the class {new[0]!r}, which {root / train_name} lacks"
        )
    classes = sorted(train)
    members = [part.get(name, []) for part in (train, test) for name in classes]
    labels = np.repeat(np.tile(np.arange(len(classes)), 2), [len(paths) for paths in members])
    images = read_images([path for paths in members for path in paths], size, folder, notes)
    held_out = np.arange(len(labels)) >= sum(map(len, train.values())) if test else None
    return Examples(images, labels, None, None, tuple(notes), classes, held_out, by_channel=True)


def _list_images(folder: Path, notes: list[str]) -> list[Names]:
    images: list[Names] = []
    others: list[Names] = []
    for count, names in enumerate(_walk(folder, (), {folder.resolve()})):
        if count == MAX_FILES:
            raise ValueError(f"{folder} has over {MAX_FILES:,} files, the most that oacfl reads")
        (images if names[-1].lower().endswith(SUFFIXES) else others).append(names)
    if not _by_folder(images):
        raise ValueError(
            f"{folder} has no train-images-idx3-ubyte or other IDX file, no files or archive of "
            "CIFAR such as data_batch_1, and no subfolders with images, one per class. For a "
            "table or an .npz file, pass the file itself"
        )
    _note_skipped(folder, others, "files that are not named as images", notes)
    return sorted(images, key=lambda names: (tuple(map(_plain, names)), names))


def _walk(folder: Path, names: Names, above: set[Path]) -> Iterator[Names]:
    """Links are followed, unless they lead back to a folder on the way here."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if is_hidden(entry.name):
                continue
            if not entry.is_dir():
                yield (*names, entry.name)
            elif (real := Path(entry).resolve()) not in above:
                yield from _walk(real, (*names, entry.name), above | {real})


def _choose_parts(root: Path, groups: dict[str, list[Names]], notes: list[str]) -> tuple[str, str]:
    """The subfolders for training and for testing; "" is `root` itself, and no test set."""
    found = {name: named for name in groups if (named := part_of(name))}
    for train, (part, rest) in found.items():
        tests = [
            name for kind in ("test", "validation") for name in found if found[name] == (kind, rest)
        ]
        if part == "train" and tests:
            # A competition's test images have no labels.
            test = next((name for name in tests if _by_folder(groups[name])), "")
            tested = f"{test}/ is" if test else f"{tests[0]}/ has no classes, so a fifth of that is"
            notes.append(f"{root}: {train}/ is the training set, and {tested} the test set")
            if unused := [f"{name}/" for name in groups if name not in (train, test)]:
                notes.append(f"{root}: not used: {', '.join(unused)}")
            return train, test
    nested = [
        name
        for name, files in groups.items()
        if min(map(len, files)) > 1 and len(_by_folder(files)) > 1
    ]
    for name, (part, rest) in found.items():
        # A train can be a class with subfolders, but hardly the only one.
        if name in nested and not rest and (part != "train" or len(nested) == 1):
            raise ValueError(
                f"{root}: {name}/ looks like a part of a split, but a split needs train/ and "
                "test/ or val/. Pass the folder that holds one subfolder per class"
            )
    return "", ""


def _classes(folder: Path, files: list[Names], notes: list[str]) -> dict[str, list[Path]]:
    _note_loose(folder, files, notes)
    groups = _by_folder(files)
    if list(groups) == [folder.name]:  # test/test/, from unpacking test.zip
        return _classes(folder / folder.name, groups[folder.name], notes)
    empty: list[Names] = [
        (entry.name,)
        for entry in folder.iterdir()
        if entry.is_dir() and entry.name not in groups and not is_hidden(entry.name)
    ]
    _note_skipped(folder, empty, "folders without images", notes)
    classes: dict[str, list[Path]] = {}
    for name, members in groups.items():
        classes.setdefault(_plain(name), []).extend(folder.joinpath(name, *m) for m in members)
    return classes


def _by_folder(files: list[Names]) -> dict[str, list[Names]]:
    groups: dict[str, list[Names]] = {}
    for names in files:
        if len(names) > 1:
            groups.setdefault(names[0], []).append(names[1:])
    return groups


def _plain(name: str) -> str:
    """The same text on every system: macOS stores accents apart, and Linux allows any bytes."""
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="backslashreplace"))


def _note_loose(folder: Path, files: list[Names], notes: list[str]) -> None:
    loose: list[Names] = [names for names in files if len(names) == 1]
    _note_skipped(folder, loose, "images outside the classes' folders", notes)


def _note_skipped(folder: Path, files: list[Names], what: str, notes: list[str]) -> None:
    if files:
        more = f" and {len(files) - 1:,} more" * (len(files) > 1)
        notes.append(f"{folder}: skipped {what}: {_plain('/'.join(min(files)))}{more}")
