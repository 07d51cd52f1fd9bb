"""The IDX files in which MNIST and Fashion-MNIST come, gzipped or not."""

import gzip
import math
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]


def read_idx_folder(folder: Path) -> list[tuple[Bytes, Bytes]]:
    """(images, labels) of the training set, then of the test set."""
    parts = [
        (_read(folder, part, "images", 3), _read(folder, part, "labels", 1))
        for part in ("train", "t10k")
    ]
    for images, labels in parts:
        if len(images) != len(labels) or not len(labels):
            raise ValueError(f"{folder} has {len(images)} images for {len(labels)} labels")
    if parts[0][0].shape[1:] != parts[1][0].shape[1:]:
        raise ValueError(f"the training and test images in {folder} differ in size")
    return parts


def _read(folder: Path, part: str, kind: str, dimensions: int) -> Bytes:
    names = [
        f"{part}-{kind}{mark}idx{dimensions}-ubyte{end}" for mark in "-." for end in ("", ".gz")
    ]
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    if path is None:
        raise ValueError(f"{folder} has no {names[0]} or {names[1]}")
    data = path.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as cause:
        raise ValueError(f"{path} is damaged: {cause}") from None
    start = 4 + 4 * dimensions
    if len(data) < start or data[:4] != bytes([0, 0, 8, dimensions]):
        raise ValueError(f"{path} is not an IDX file of {kind}")
    shape = np.frombuffer(data, ">u4", dimensions, offset=4).tolist()
    if len(data) - start != math.prod(shape):
        raise ValueError(f"{path} is damaged: {len(data) - start} bytes for the shape {shape}")
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)
