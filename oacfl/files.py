"""Reading the text that people type, and writing files so that a crash cannot damage them."""

import codecs
import os
import shutil
import sys
import tomllib
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONGEST_TEXT = 1 << 20
_STREAMS = (Path("/dev"), Path("/dev/fd"))  # redirected, these lead to a file that is still in use


def read_text(path: Path) -> str:
    """A file of at most 1 MiB in UTF-8, or as its byte-order mark says, with plain newlines."""
    with path.open("rb") as file:
        data = file.read(_LONGEST_TEXT + 1)
    if len(data) > _LONGEST_TEXT:
        raise ValueError(f"{path} is larger than 1 MiB, the limit for a settings file")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as cause:
        line = data[: cause.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as cause:
        raise ValueError(f"{path} is not valid TOML: {cause}") from None


def describe_error(error: object) -> str:
    """An error as one message; that of a file starts with its name."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "the memory ran out" + f" ({error})" * bool(str(error)) + "; try less data at a time"
    return str(error)


def resolve(path: Path) -> Path:
    """The absolute path, with links followed, or a ValueError if they form a loop."""
    try:
        return path.resolve()
    except RuntimeError as cause:
        raise ValueError(f"the path {path} cannot be followed: {cause}") from None


def free_name(stem: str, suffix: str) -> Path:
    """The first of stem, stem-2, ... with this suffix that the working folder does not hold."""
    names = (Path(f"{stem}{suffix}" if n == 1 else f"{stem}-{n}{suffix}") for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace the file that `path` leads to in one step. If anything fails, its old content stays.

    A pipe or a device, such as /dev/stdout, is written to and not replaced.
    """
    data = content.encode() if isinstance(content, str) else content
    if path.is_fifo() or path.is_char_device() or path.parent in _STREAMS:
        sys.stdout.flush()
        with path.open("ab") as stream:
            stream.write(data)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.partial")
    try:
        with draft.open("wb") as file:
            with suppress(OSError):  # no old file, or a file system without permissions
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as cause:
        raise OSError(cause.errno, f"cannot be written: {cause.strerror}", str(path)) from cause
    finally:
        draft.unlink(missing_ok=True)
