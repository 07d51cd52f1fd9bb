"""The one way in which oacfl compiles its kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from oacfl.notices import notify

F = TypeVar("F", bound=Callable[..., Any])
COMPILING = "compiling the signal kernels, which can take 40 s; later runs find them in a cache"


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba has this event only for what its cache lacks."""

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"].py_func.__module__.startswith("oacfl"):
            notify(COMPILING)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL so that threads run in parallel."""
    return _compile(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose floating-point sums may be added in any order, so that they vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def _compile(function: F, fastmath: set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # a read-only installation with no writable cache folder
        return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """A part of kernels that is compiled into each caller, with the caller's constants."""
    return cast(F, numba.njit(inline="always")(function))
