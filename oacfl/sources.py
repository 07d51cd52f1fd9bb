"""The Python files that a user's file imports from beside itself, found without running it."""

import ast
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import invalidate_caches
from pathlib import Path


def is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def package_of(file: Path) -> tuple[str, ...]:
    """The parts of the name of the package that a file lies in; none if it stands alone."""
    folder, parts = file.parent, list[str]()
    # A package needs no __init__.py, so a file's imports may be all that tells.
    names, has_twin = _imported(file), (folder / f"{folder.name}.py").is_file()
    is_member = "" in names or (folder.name in names and not has_twin)
    while folder.name and (is_member or (folder / "__init__.py").is_file()):
        parts.insert(0, folder.name)
        folder, is_member = folder.parent, False
    return tuple(parts)


def source_files(file: Path) -> list[Path]:
    """The file, and then every module and package of the user's that it leads to."""
    if is_installed(file):
        return [file]
    found, roots = {file}, _roots(file)
    waiting, seen = {*package_of(file)[:1], *_imported(file)}, {"", "oacfl", "oacfl_radio"}
    while waiting := waiting - seen:
        seen.add(name := waiting.pop())
        for root in roots:
            paths = [root / f"{name}.py", *files_in(root / name)]
            for path in (path for path in paths if path.suffix == ".py" and path.is_file()):
                found.add(path)
                waiting |= _imported(path)
    return [file, *sorted(found - {file})]


def files_in(folder: Path, skip: Callable[[Path], bool] = lambda _: False) -> Iterator[Path]:
    """In a fixed order, without hidden ones, caches, virtual environments and what to `skip`."""
    seen: set[str] = set()
    for at, folders, names in os.walk(folder, followlinks=True):
        is_other = seen and ("pyvenv.cfg" in names or skip(Path(at)))
        if (real := os.path.realpath(at)) in seen or is_other:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(n for n in folders if not n.startswith(".") and n != "__pycache__")
        paths = (Path(at, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(Path.is_file, paths)


@contextmanager
def importable(file: Path) -> Iterator[None]:
    """Meanwhile the file's imports work as under `python FILE` or `python -m`.

    Afterwards its modules are forgotten, since the next file may have others of the same names.
    """
    roots, before = [str(root) for root in _roots(file)], set(sys.modules)
    own = set(map(str, source_files(file)))
    sys.path[:0] = roots
    invalidate_caches()
    # A cached module goes by its file's size and second, and could be one of before an edit.
    caches, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = caches
        for root in roots:
            sys.path.remove(root)
        new = sys.modules.keys() - before
        tops = {name.partition(".")[0] for name in new if _file_of(name) in own} & new
        for name in new:
            if name.partition(".")[0] in tops:
                del sys.modules[name]


def _file_of(module: str) -> object:
    return getattr(sys.modules[module], "__dict__", {}).get("__file__")


def _roots(file: Path) -> list[Path]:
    return list(dict.fromkeys([file.parents[len(package_of(file))], file.parent]))


def _imported(file: Path) -> set[str]:
    """The first part of each name that it imports, which is empty for a relative import."""
    names: set[str] = set()
    with suppress(OSError, SyntaxError, ValueError, RecursionError):  # running it will say so
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add("" if node.level else node.module or "")
    return {name.partition(".")[0] for name in names}
