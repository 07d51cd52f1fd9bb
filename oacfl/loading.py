"""Code that users name in text: `NAME`, `file.py:Class` or `package.module:Class`.

Each form may end in `:ARGUMENT`, as `truncated:0.1` does.
"""

import inspect
import re
import sys
import traceback
import zlib
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from importlib import import_module, util
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from oacfl.core.checks import unknown
from oacfl.sources import package_of, source_files

Factory = Callable[..., Any]

_IN_FILE = re.compile(r"(.+\.py)(?::(.*))?", re.DOTALL)
_IN_MODULE = re.compile(r"[A-Za-z_][\w.]*:[A-Za-z_]\w*(:.*)?")


def file_of(text: str) -> str | None:
    """The Python file that a name points into, if any.

    >>> file_of("lab/policy.py:Mine:3"), file_of("truncated:0.1")
    ('lab/policy.py', None)
    """
    match = _IN_FILE.fullmatch(text)
    return match[1] if match else None


def module_of(text: str) -> str | None:
    """The module that a name points into, if it has that form.

    >>> module_of("lab.nets:build"), module_of("nets.py:build")
    ('lab.nets', None)
    """
    return text.partition(":")[0] if _IN_MODULE.fullmatch(text) and not file_of(text) else None


def find(
    kind: str, text: str, known: Mapping[str, Any], group: str | None = None
) -> tuple[Factory, tuple[Any, ...]]:
    """What `text` names, and the argument that it gives, if any.

    Args:
        kind: The option's name, for messages.
        known: The built-in ones by name.
        group: The entry points that add further names.
    """
    name, _, rest = (part.strip() for part in text.partition(":"))
    if match := _IN_FILE.fullmatch(text):
        return _member(kind, _run_file(kind, Path(match[1])), match[1], match[2] or "")
    if name in known:
        return known[name], _argument(rest)
    plugins = {entry.name: entry for entry in entry_points(group=group)} if group else {}
    if name in plugins:
        return plugins[name].load(), _argument(rest)
    if group and module_of(text) and util.find_spec(name.partition(".")[0]):
        return find_in_module(kind, text)
    own = ", or a class of your own as file.py:Class" * bool(group)
    raise ValueError(unknown(kind, name, [*known, *sorted(plugins)]) + own)


def find_in_module(kind: str, text: str) -> tuple[Factory, tuple[Any, ...]]:
    """As `find`, for `package.module:NAME`."""
    name, _, rest = text.partition(":")
    try:
        return _member(kind, import_module(name), name, rest)
    except ImportError as cause:
        raise ValueError(f"{kind} {text}: {cause}") from cause


def build(kind: str, text: str, factory: Factory, arguments: tuple[Any, ...], **named: Any) -> Any:
    """Call what `find` found. Arguments that it cannot take are the user's mistake."""
    try:
        inspect.signature(factory).bind(*arguments, **named)
    except TypeError as cause:
        raise ValueError(f"{kind} {text} cannot be built: {cause}") from None
    return factory(*arguments, **named)


def describe_failure(cause: BaseException, files: Collection[str]) -> str:
    """An error, after the last line of these files that it passed through, if there is one."""
    places = [(f.filename, f.lineno) for f in traceback.extract_tb(cause.__traceback__)]
    text = str(cause)
    if isinstance(cause, SyntaxError) and cause.filename in files:
        places, text = [(str(cause.filename), cause.lineno)], cause.msg
    where = [f"{file}, line {line}: " for file, line in places if file in files]
    return f"{''.join(where[-1:])}{type(cause).__name__}: {text}"


def _argument(text: str) -> tuple[Any, ...]:
    for number in (int, float):
        with suppress(ValueError):
            return (number(text),)
    return (text,) if text else ()


def _member(
    kind: str, module: ModuleType, where: str, text: str
) -> tuple[Factory, tuple[Any, ...]]:
    name, _, rest = text.partition(":")
    if not callable(member := getattr(module, name, None)):
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        what = "function" if kind == "model" else "class"
        lacks = f"has no {what} {name!r}" if name else f"must be followed by a colon and a {what}"
        raise ValueError(f"{kind}: {where} {lacks}; it defines {', '.join(own) or 'none'}")
    return member, _argument(rest)


def _run_file(kind: str, path: Path) -> ModuleType:
    if not path.is_file():
        raise ValueError(f"{kind}: there is no file {path}")
    source = path.read_bytes()
    name = f"oacfl_user_{zlib.crc32(source, zlib.crc32(bytes(path.resolve()))):08x}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)  # dataclasses and pickle look it up there
        module.__file__, module.__package__ = str(path), ".".join(package_of(path))
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as cause:
            del sys.modules[name]
            files = tuple(map(str, source_files(path)))
            text = describe_failure(cause, files)
            where = "" if text.startswith(files) else f"{path}: "
            raise ValueError(f"{kind}: {where}{text}") from cause
    return sys.modules[name]
