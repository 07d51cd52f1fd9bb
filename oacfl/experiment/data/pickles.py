"""A pickled dictionary of lists and arrays, read without running any code that it names.

The few globals by which NumPy pickles an array lead to stand-ins, which only keep what they are
given. So a pickle never gets hold of a NumPy object, let alone an array of Python objects.
"""

import io
import pickle
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _RefusedError(Exception):
    """The pickle may be sound, but it holds more than plain data."""


def read_pickled_dict(data: bytes, where: object) -> dict[str, Any]:
    """The entries under text keys. Python 2's strings come as bytes. Errors start with `where`."""
    try:
        entries = _Unpickler(io.BytesIO(data), encoding="bytes").load()
        if not isinstance(entries, dict):
            raise _RefusedError("it holds no dictionary")
        return {
            _text(key): value.build() if isinstance(value, _Array) else value
            for key, value in entries.items()
        }
    except _RefusedError as cause:
        raise ValueError(f"{where} is refused: {cause}") from None
    except EOFError:
        raise ValueError(f"{where} is damaged: it ends early, after {len(data):,} bytes") from None
    except Exception:  # a damaged pickle can fail in any way, and none tells the user more
        raise ValueError(f"{where} is damaged, or is not a pickle") from None


def _text(value: Any) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


class _Dtype:
    def __init__(self, code: Any, *flags: Any) -> None:
        self.code, self.byte_order = _text(code), "="

    def __setstate__(self, state: Any) -> None:
        self.byte_order = _text(state[1])

    def build(self) -> np.dtype[Any]:
        if not re.fullmatch(r"[<>|=][biufSU]\d+", code := self.byte_order + self.code):
            raise _RefusedError(f"it holds an array of objects or records (type {self.code!r})")
        return np.dtype(code)


class _Array:
    def __init__(self, data: Any = b"", dtype: Any = None, shape: Any = (), order: Any = "C"):
        self.data, self.dtype, self.shape, self.order = data, dtype, shape, order

    def __setstate__(self, state: Any) -> None:
        self.shape, self.dtype, is_fortran, self.data = state[-4:]
        self.order = "F" if is_fortran else "C"

    def build(self) -> NDArray[Any]:
        values = np.frombuffer(self.data, _Dtype.build(self.dtype))
        return values.reshape(self.shape, order=self.order)


_STAND_INS: dict[str, Callable[..., Any]] = {
    "numpy.ndarray": lambda: None,  # only ever an argument of _reconstruct
    "numpy.dtype": _Dtype,
    "numpy.core.multiarray._reconstruct": lambda *empty_array: _Array(),
    "numpy.core.multiarray.scalar": lambda dtype, data: _Array(data, dtype).build().item(),
    "numpy.core.numeric._frombuffer": _Array,
    "_codecs.encode": lambda text, codec: str.encode(text, "latin-1"),  # bytes, in protocol 2
}


# The unpickler in C sizes a table by an index in the file, so one wrong byte can cost gigabytes.
class _Unpickler(pickle._Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        stand_in = _STAND_INS.get(f"{module}.{name}".replace("numpy._core.", "numpy.core."))
        if stand_in is None:
            raise _RefusedError(
                f"it names {f'{module}.{name}'[:80]!r}, and oacfl runs no code from a data file"
            )
        # A pickle can set attributes on what it is handed, so that is a new function each time.
        return lambda *arguments: stand_in(*arguments)
