"""A message on the wire: the length of its JSON, the JSON, and the raw bytes of its arrays.

Messages are dataclasses. Their type annotations are the schema, and fields that a reader does not
know are ignored, so a later version may add some.
"""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from oacfl.core.constellation import Constellation
from oacfl.core.simplex import SimplexConstellation

T = TypeVar("T")

_PREFIX = 4
_LONGEST_JSON = 1 << 20


def encode(message: object) -> bytes:
    """Serialise dataclasses of numbers, text, tuples, arrays and constellations.

    >>> decode(encode((7, np.arange(3))), tuple[int, np.ndarray])
    (7, array([0, 1, 2]))
    """
    blobs: list[bytes] = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            offset = sum(map(len, blobs))
            blobs.append(value.tobytes())
            return {"$array": [value.dtype.str, value.shape, offset]}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, SimplexConstellation):
            return {"$simplex": value.levels}
        if isinstance(value, Constellation):
            return {"$constellation": [value.levels, np.array(value.basis, complex)]}
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        raise TypeError(f"{type(value).__name__} cannot be sent to a service")

    text = json.dumps(message, default=describe).encode()
    return b"".join([len(text).to_bytes(_PREFIX), text, *blobs])


def decode(data: bytes, kind: type[T]) -> T:
    """Raise ValueError unless `data` is a well-formed `kind`. Its arrays are read-only."""
    start = _PREFIX + int.from_bytes(data[:_PREFIX])

    def restore(entry: dict[str, Any]) -> Any:
        if "$array" in entry:
            name, shape, offset = entry["$array"]
            dtype = np.dtype(name)
            if dtype.kind not in "biufc" or min(offset, *shape, 0) < 0:
                raise ValueError("an array must hold numbers")
            return np.frombuffer(data, dtype, math.prod(shape), start + offset).reshape(shape)
        if "$simplex" in entry:
            return SimplexConstellation(entry["$simplex"])
        if "$constellation" in entry:
            levels, basis = entry["$constellation"]
            return Constellation(levels, len(basis), basis=basis)
        return entry

    try:
        if start > min(len(data), _LONGEST_JSON):
            raise ValueError("its length is wrong")
        content = json.loads(data[_PREFIX:start], object_hook=restore)
        return cast(T, _adapter(cast(Any, kind)).validate_python((content,))[0])
    except ValidationError as failure:
        error = failure.errors()[0]
        where = ".".join(map(str, error["loc"][1:]))
        raise ValueError(f"malformed message: {where}: {error['msg']}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as cause:
        raise ValueError(f"malformed message: {cause}") from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # pydantic takes no settings for a bare dataclass, but hands those of a tuple down to it.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))
