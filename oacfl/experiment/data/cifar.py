"""CIFAR-10 and CIFAR-100 in their Python, binary and MATLAB versions, packed or unpacked."""

import codecs
import io
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oacfl.core.checks import unknown
from oacfl.experiment.data.examples import Examples
from oacfl.experiment.data.kinds import CIFAR_VERSIONS, CifarFiles, cifar_sources, cifar_versions
from oacfl.experiment.data.pickles import read_pickled_dict

_PIXELS = 3 * 32 * 32
_TRAIN_ROWS, _TEST_ROWS = 50_000, 10_000
_MAX_BYTES = 2**30  # the published files take under 200 MB
_COARSE_CLASSES = 20


def read_cifar(path: Path, label: str) -> Examples:
    """`path` is the archive, the unpacked folder, or a folder that holds either."""
    source = _choose_source(path) if path.is_dir() else path
    version, files = _read_folder(source) if source.is_dir() else _read_archive(source)
    title, column, notes = f"CIFAR-{version.classes}", _label_column(version, label), []
    batches = [*version.train, version.test]
    if missing := [name for name in batches if name not in files]:
        raise ValueError(f"{source} holds only a part of {title}: it has no {', '.join(missing)}")
    count = _COARSE_CLASSES if column == "coarse_labels" else version.classes
    if (meta := version.names[column]) in files:
        classes = _read_names(files[meta], source / meta, column, count)
    else:
        classes = list(map(str, range(count)))
        notes.append(f"{source} has no {meta}, so the classes go by their numbers")
    images, labels = zip(
        *(_read_batch(files.pop(n), source / n, version, column, len(classes)) for n in batches),
        strict=True,
    )
    train, test = sum(map(len, labels[:-1])), len(labels[-1])
    if (train, test) != (_TRAIN_ROWS, _TEST_ROWS):
        notes.append(
            f"{source} has {train:,} training and {test:,} test images; the published {title} has "
            f"{_TRAIN_ROWS:,} and {_TEST_ROWS:,}"
        )
    return Examples(
        np.concatenate(images).reshape(-1, 3, 32, 32),
        np.concatenate(labels),
        None,
        notes=tuple(notes),
        classes=classes,
        held_out=np.arange(train + test) >= train,
        by_channel=True,
    )


def _choose_source(folder: Path) -> Path:
    """Several are fine if they are copies of one data set, as an archive and its folder are."""
    sources = cifar_sources(folder)
    sizes = {
        cifar_versions(source)[0].classes == 100
        if source.is_dir()
        else bool(re.search(r"100(?!\d)", source.name))
        for source in sources
    }
    if len(sizes) > 1:
        names = ", ".join(source.name for source in sources)
        raise ValueError(f"{folder} holds CIFAR-10 and CIFAR-100; pass one of {names} as --data")
    return sources[0]


def _choose_version(source: Path, versions: list[CifarFiles], names: Iterable[str]) -> CifarFiles:
    if not versions:
        raise ValueError(
            f"{source} holds no files of CIFAR-10 or CIFAR-100, such as data_batch_1 or train.bin. "
            "Other data must be unpacked first"
        )
    if len({version.classes for version in versions}) > 1:
        raise ValueError(f"{source} mixes the files of CIFAR-10 and CIFAR-100; keep them apart")
    return min(versions, key=lambda version: len(version.all.difference(names)))


def _read_folder(folder: Path) -> tuple[CifarFiles, dict[str, bytes]]:
    present = {entry.name for entry in folder.iterdir() if entry.is_file()}
    version = _choose_version(folder, cifar_versions(folder), present)
    names = version.all & present
    _check_size(folder, sum((folder / name).stat().st_size for name in names))
    return version, {name: (folder / name).read_bytes() for name in names}


def _read_archive(path: Path) -> tuple[CifarFiles, dict[str, bytes]]:
    wanted = {name for version in CIFAR_VERSIONS for name in version.all}
    files: dict[str, bytes] = {}
    with path.open("rb") as file:
        try:
            with tarfile.open(fileobj=file) as archive:
                for member in archive:
                    if (name := PurePosixPath(member.name).name) in wanted and member.isfile():
                        if name in files:
                            raise ValueError(f"{path} holds {name} twice; unpack it and pass one")
                        _check_size(path, member.size + sum(map(len, files.values())))
                        files[name] = archive.extractfile(member).read()  # type: ignore[union-attr]
                while archive.fileobj.read(2**20):  # gzip checks its CRC only at the very end
                    pass
        except (tarfile.TarError, OSError, EOFError, zlib.error, lzma.LZMAError) as cause:
            reason = str(cause).partition(":\n")[0]  # tarfile lists each method that it tried
            raise ValueError(f"{path} is damaged, or is not a tar archive: {reason}") from None
    versions = [version for version in CIFAR_VERSIONS if version.all & files.keys()]
    return _choose_version(path, versions, files), files


def _check_size(source: Path, size: int) -> None:
    if size > _MAX_BYTES:
        raise ValueError(f"{source} is too large for CIFAR: its files take over 1 GiB")


def _label_column(version: CifarFiles, label: str) -> str:
    columns = list(version.names)
    if label in ("label", "labels"):
        return columns[-1]
    for column in columns:
        if column in (label, f"{label}s", f"{label}_labels"):
            return column
    raise ValueError(f"CIFAR-{version.classes}: {unknown('label-column', label, columns)}")


def _read_batch(
    data: bytes, path: Path, version: CifarFiles, column: str, classes: int
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    if path.suffix == ".bin":
        size = len(version.names) + _PIXELS
        if not data or len(data) % size:
            raise ValueError(f"{path} is damaged: {len(data):,} bytes, in records of {size:,}")
        records = np.frombuffer(data, np.uint8).reshape(-1, size)
        images, labels = records[:, -_PIXELS:], records[:, list(version.names).index(column)]
    else:
        images, labels = _read_entries(data, path, "data", column)
        if not isinstance(images, np.ndarray) or images.dtype != np.uint8:
            raise ValueError(f"{path}: 'data' must be an array of bytes (uint8)")
        if images.shape[1:] != (_PIXELS,) or not len(images):
            raise ValueError(f"{path}: 'data' has the shape {images.shape}, not (rows, {_PIXELS})")
    numbers = labels.ravel().tolist() if isinstance(labels, np.ndarray) else labels
    if not isinstance(numbers, list | tuple) or len(numbers) != len(images):
        raise ValueError(f"{path}: {column!r} must list a class for each of {len(images):,} images")
    for row, number in enumerate(numbers, 1):
        if number not in range(classes):
            raise ValueError(
                f"{path}: image {row:,} has the label {number!r:.20}, but the {classes} classes "
                f"have the numbers 0 to {classes - 1}"
            )
    return images, np.array(numbers, np.int64)


def _read_names(data: bytes, path: Path, column: str, count: int) -> list[str]:
    if path.suffix == ".txt":
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        names: Any = [line.strip() for line in text.splitlines() if line.strip()]
    else:
        (names,) = _read_entries(data, path, column.removesuffix("s") + "_names")
        if isinstance(names, np.ndarray):  # in MATLAB's cells, each name is an array of its own
            names = [n.item() if np.size(n) == 1 else None for n in names.ravel()]
    if not isinstance(names, list | tuple) or not all(isinstance(n, str | bytes) for n in names):
        raise ValueError(f"{path} is damaged: the names of the classes are not a list of texts")
    if not 2 <= len(names) <= count:
        raise ValueError(f"{path} must name {count} classes; it names {len(names)}")
    return [name if isinstance(name, str) else name.decode(errors="replace") for name in names]


def _read_entries(data: bytes, path: Path, *keys: str) -> list[Any]:
    if path.suffix == ".mat":
        from scipy.io import loadmat

        try:
            entries = loadmat(io.BytesIO(data))
        except Exception as cause:  # SciPy has no one error for a bad file
            raise ValueError(f"{path} is damaged, or not in MATLAB's format 5: {cause}") from None
    else:
        entries = read_pickled_dict(data, path)
    for key in keys:
        if key not in entries:
            raise ValueError(f"{path} is not a file of CIFAR: it has no entry {key!r}")
    return [entries[key] for key in keys]
