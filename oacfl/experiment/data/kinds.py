"""Which kind of data a path holds, told without reading the data."""

import gzip
import re
import zlib
from pathlib import Path
from typing import Literal, NamedTuple

Kind = Literal["idx", "cifar", "images", "npz", "table"]

_IDX = re.compile(r"(train|t10k)-(images[-.]idx3|labels[-.]idx1)-ubyte(\.gz)?", re.IGNORECASE)
_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_PUBLISHED_ARCHIVE = re.compile(r"cifar-100?-(python|binary|matlab|batches)")
_SYSTEM_FILES = ("__macosx", "__pycache__", "@eadir", "desktop.ini", "lost+found", "thumbs.db")


class CifarFiles(NamedTuple):
    """The files of one version of CIFAR. `names` gives each column of labels its class names."""

    classes: int
    train: tuple[str, ...]
    test: str
    names: dict[str, str]

    @property
    def all(self) -> set[str]:
        return {*self.train, self.test, *self.names.values()}


def _cifar_10(end: str, meta: str) -> CifarFiles:
    batches = tuple(f"data_batch_{number}{end}" for number in range(1, 6))
    return CifarFiles(10, batches, f"test_batch{end}", {"labels": meta})


def _cifar_100(end: str, coarse: str, fine: str) -> CifarFiles:
    names = {"coarse_labels": coarse, "fine_labels": fine}  # in the order of a binary record
    return CifarFiles(100, (f"train{end}",), f"test{end}", names)


CIFAR_VERSIONS = (
    _cifar_10("", "batches.meta"),
    _cifar_10(".bin", "batches.meta.txt"),
    _cifar_10(".mat", "batches.meta.mat"),
    _cifar_100("", "meta", "meta"),
    _cifar_100(".bin", "coarse_label_names.txt", "fine_label_names.txt"),
    _cifar_100(".mat", "meta.mat", "meta.mat"),
)


def kind_of(path: Path) -> Kind:
    """Any other folder counts as one of images, and any other file as a table."""
    if path.is_dir():
        if any(_IDX.fullmatch(entry.name) for entry in path.iterdir()):
            return "idx"
        return "cifar" if cifar_sources(path) else "images"
    if path.suffix.lower() in (".npz", ".npy"):
        return "npz"
    return "cifar" if _is_archive(path) else "table"


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name.lower() in _SYSTEM_FILES


def cifar_versions(folder: Path) -> list[CifarFiles]:
    """Those whose files lie in this folder. One file with a name like `train` is no evidence."""
    return [
        version
        for version in CIFAR_VERSIONS
        if sum((folder / name).is_file() for name in version.all) > (version.classes == 100)
    ]


def is_cifar_file(path: Path) -> bool:
    if not any(path.name in version.all for version in cifar_versions(path.parent)):
        return False
    with path.open("rb") as file:  # tables, too, are named train and test
        return path.name not in ("train", "test") or file.read(1) == b"\x80"  # a pickle


def cifar_sources(folder: Path) -> list[Path]:
    """The folder itself if it has CIFAR's files; else such folders in it, then the archives."""
    if cifar_versions(folder):
        return [folder]
    entries = sorted(entry for entry in folder.iterdir() if not is_hidden(entry.name))
    folders = [entry for entry in entries if entry.is_dir()]
    # Beside folders, a cifar10.tgz is more likely the archive that their images came from.
    archive = _PUBLISHED_ARCHIVE if folders else re.compile("cifar")
    return [entry for entry in folders if cifar_versions(entry)] + [
        entry
        for entry in entries
        if archive.match(entry.name.lower()) and entry.is_file() and _is_archive(entry)
    ]


def _is_archive(path: Path) -> bool:
    """By its name or else its content, since browsers and Keras rename what they download."""
    if path.name.lower().endswith(_ARCHIVES):
        return True
    if not path.is_file():  # what is read from a pipe is gone
        return False
    try:
        with path.open("rb") as file:
            is_zipped = file.peek(2).startswith(b"\x1f\x8b")
            header = (gzip.GzipFile(fileobj=file) if is_zipped else file).read(512)
    except (OSError, EOFError, zlib.error):
        return False
    return header[257:265] in (b"ustar\x0000", b"ustar  \x00")
