"""The server's inverse of `oacfl.channel.packing`, for all nodes' payloads in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from oacfl.channel.packing import bits_per_symbol
from oacfl.core.jit import kernel
from oacfl.core.quantiser import Symbols


@dataclass(frozen=True)
class PackedSymbols:
    """`length` symbols of K nodes from `start` on, which is a multiple of eight.

    Attributes:
        places: Each payload's address and size, shape (K, 2). Copying the payloads would take half
            as long as unpacking them, and a call for each would keep threads waiting for the GIL.
    """

    payloads: tuple[bytes, ...]
    places: NDArray[np.int64]
    bits: int
    start: int
    length: int

    @classmethod
    def of(cls, payloads: Sequence[bytes], levels: int, length: int) -> PackedSymbols:
        kept = tuple(map(bytes, payloads))  # immutable, so the addresses hold as long as this does
        places = [(np.frombuffer(one, np.uint8).ctypes.data, len(one)) for one in kept]
        table = np.array(places, np.int64).reshape(-1, 2)
        return cls(kept, table, bits_per_symbol(levels), 0, length)

    def between(self, start: int, stop: int) -> PackedSymbols:
        return replace(self, start=self.start + start, length=stop - start)

    @cached_property
    def unpacked(self) -> Symbols:
        """Shape (K, length)."""
        words = np.empty((len(self.places), (self.length + 7) // 8), np.uint64)
        unpack_into(self.places, self.bits, self.start, words)
        return np.ascontiguousarray(words.view(np.uint8)[:, : self.length])


@kernel
def unpack_into(
    places: NDArray[np.int64], bits: int, start: int, words: NDArray[np.uint64]
) -> None:
    """Give each symbol from `start` on a byte of `words` (K, G). Beyond a payload they are zero."""
    one, width = np.uint64(1), np.uint64(bits)
    two, four = width + width, np.uint64(4 * bits)
    halves = (one << four) - one
    quarters = ((one << two) - one) * np.uint64(0x0000000100000001)
    eighths = ((one << width) - one) * np.uint64(0x0001000100010001)
    for node in range(len(words)):
        address, size = places[node, 0] + start // 8 * bits, places[node, 1] - start // 8 * bits
        own = words[node]
        inside = min(max((size - 8) // bits + 1, 0), len(own))  # words that can be read whole
        for i in range(inside):
            own[i] = _read(address + i * bits, numba.uint64)
        for i in range(inside, len(own)):
            own[i] = 0
            for byte in range(min(bits, size - i * bits)):
                own[i] |= np.uint64(_read(address + i * bits + byte, numba.uint8)) << np.uint64(
                    8 * byte
                )
        for i in range(len(own)):
            word = own[i]
            word = (word & halves) | (((word >> four) & halves) << np.uint64(32))
            word = (word & quarters) | (((word >> two) & quarters) << np.uint64(16))
            own[i] = (word & eighths) | (((word >> width) & eighths) << np.uint64(8))


@intrinsic
def _read(typing_context: Any, address: Any, kind: Any) -> Any:
    """The integer at an address, wherever that lies."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(signature.return_type.bitwidth).as_pointer()
        return builder.load(builder.inttoptr(arguments[0], pointer), align=1)

    return kind.instance_type(types.int64, kind), generate
