"""Image files, decoded into one array."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

MAX_VALUES = 10**9  # images x channels x height x width: 4 GB as float32

# Pillow knows more formats, but hands some of them to other programs.
_FORMATS = {
    "PNG": (".png",),
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "BMP": (".bmp",),
    "GIF": (".gif",),
    "TIFF": (".tif", ".tiff"),
    "PPM": (".pbm", ".pgm", ".pnm", ".ppm"),
    "WEBP": (".webp",),
}
SUFFIXES = tuple(suffix for suffixes in _FORMATS.values() for suffix in suffixes)


def read_images(
    paths: list[Path], size: int | None, folder: Path, notes: list[str]
) -> NDArray[Any]:
    """(images, channels, height, width) from 0 to 255, with one channel if all are grey."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="PIL")  # on metadata, which is not used
        channels, is_deep = _survey(paths, size, folder, notes)
        for row, path in enumerate(paths):
            pixels = _decode(path, size)
            if not row:
                shape = (len(paths), channels, *pixels.shape[1:])
                images = np.empty(shape, np.float32 if is_deep else np.uint8)
            if pixels.shape[1:] != shape[2:]:
                raise ValueError(
                    f"the images differ in size: {paths[0]} is {shape[3]} x {shape[2]}, and {path} "
                    f"is {pixels.shape[2]} x {pixels.shape[1]}. Add --image-size 32, or another "
                    "number of pixels, to resize and crop them all"
                )
            images[row] = pixels
    return images


def _survey(
    paths: list[Path], size: int | None, folder: Path, notes: list[str]
) -> tuple[int, bool]:
    """From the headers: the channels, and whether any image has more than 8 bits."""
    channels, area, first_of = 1, (size or 0) ** 2, dict[str, Path]()
    for path in paths:
        with _opened(path) as image:
            channels = channels if _is_grey(image) else 3
            area = area or image.width * image.height
            first_of.setdefault(image.mode[0] if _is_deep(image) else "bytes", path)
            if _has_alpha(image):
                first_of.setdefault("alpha", path)
            if getattr(image, "is_animated", False):
                first_of.setdefault("frames", path)
            elif image.format == "PNG":
                image.verify()  # decoding skips the checksums
        if (values := len(paths) * channels * area) > MAX_VALUES:
            raise ValueError(
                f"{folder} is too large: {len(paths):,} images of {area:,} pixels make {values:,} "
                f"values, and the limit is {MAX_VALUES:,}. Use fewer images, or --image-size "
                f"{int((MAX_VALUES / 3 / len(paths)) ** 0.5)} or less"
            )
    if "F" in first_of and (other := first_of.get("bytes") or first_of.get("I")):
        raise ValueError(f"{first_of['F']} holds floats, which have no common scale with {other}")
    if "alpha" in first_of:
        notes.append(f"{folder}: transparent pixels become white, if {first_of['alpha']} has any")
    if "frames" in first_of:
        notes.append(f"{folder}: of files like {first_of['frames']}, only the first frame is used")
    return channels, "I" in first_of or "F" in first_of


def _decode(path: Path, size: int | None) -> NDArray[Any]:
    """(1 or 3, height, width), upright."""
    with _opened(path) as image:
        if size:
            image.draft(image.mode, (4 * size, 4 * size))  # a JPEG decodes faster at a part size
        image = ImageOps.exif_transpose(image)
        mode = "L" if _is_grey(image) else "RGB"
        if _is_deep(image):
            values = np.asarray(image, np.float32) / (1 if image.mode == "F" else 65535 / 255)
            if not np.isfinite(values).all():
                raise ValueError("it holds NaN or infinity")
            image = Image.fromarray(values)
        elif _has_alpha(image):
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA")).convert(mode)
        else:
            image = image.convert(mode)
        if size:
            image = ImageOps.fit(image, (size, size), Image.Resampling.BILINEAR)
        return np.moveaxis(np.atleast_3d(np.asarray(image)), 2, 0)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    if not path.is_file():
        raise ValueError(f"{path} is a broken link, or not a regular file")
    try:
        with Image.open(path, formats=list(_FORMATS)) as image:
            yield image
    except UnidentifiedImageError:
        raise ValueError(f"{path} is damaged, or is none of {', '.join(_FORMATS)}") from None
    except (MemoryError, PermissionError):
        raise
    except Image.DecompressionBombError as cause:
        raise ValueError(f"{path} is too large: {cause}") from None
    except Exception as cause:  # each of Pillow's decoders fails in ways of its own
        raise ValueError(f"{path} is damaged: {cause}") from None


def _is_deep(image: Image.Image) -> bool:
    return image.mode[0] in "IF"


def _is_grey(image: Image.Image) -> bool:
    return _is_deep(image) or image.mode in ("1", "L", "LA")


def _has_alpha(image: Image.Image) -> bool:
    return image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info
