"""The seal on every command, by which a node knows that it is new and from its own fusion node."""

import hmac
import struct
import time

from oacfl_radio.protocol.counter import Counter

_COUNTER_BYTES = 7
_WAIT = struct.Struct(">H")
_TAG_BYTES = 8
#: What a seal adds to a command.
SEAL_BYTES = _COUNTER_BYTES + _WAIT.size + _TAG_BYTES
MIN_KEY_BYTES = 16


def _checked(key: bytes | None) -> bytes:
    if key is not None and (not isinstance(key, bytes) or len(key) < MIN_KEY_BYTES):
        raise ValueError(f"key must be at least {MIN_KEY_BYTES} bytes, or None for no key")
    return key or b""


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, b"oacfl command " + message, "sha256")[:_TAG_BYTES]


class Signer:
    """The fusion node's half. With a key, its counter is kept across restarts.

    >>> key = bytes(range(16))
    >>> verifier, sealed = Verifier(key), Signer(key).seal(b"command", 0.05)
    >>> verifier.open(sealed)
    (b'command', 0.05)
    >>> verifier.open(sealed)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    ValueError: it is not newer than the last one: it is a replay, or ...
    """

    def __init__(self, key: bytes | None) -> None:
        self._key = _checked(key)
        self._counter = Counter(kept=bool(self._key))

    def seal(self, payload: bytes, wait_s: float) -> bytes:
        """`wait_s` is the time from the command to the trigger that it announces."""
        number = self._counter.next(time.time_ns() // 1000).to_bytes(_COUNTER_BYTES)
        message = payload + number + _WAIT.pack(round(wait_s * 1e3))
        return message + _tag(self._key, message)


class Verifier:
    """A node's half. Without a key it obeys any fusion node that has none either."""

    def __init__(self, key: bytes | None) -> None:
        self._key, self._counter = _checked(key), 0

    def open(self, sealed: bytes) -> tuple[bytes, float]:
        """Return the payload and the wait. Raises ValueError, with the reason, if it is refused."""
        message, tag = sealed[:-_TAG_BYTES], sealed[-_TAG_BYTES:]
        if len(sealed) < SEAL_BYTES or not hmac.compare_digest(tag, _tag(self._key, message)):
            raise ValueError(
                "it is not from this testbed, or the fusion node has another command key or version"
            )
        counter = int.from_bytes(sealed[-SEAL_BYTES:][:_COUNTER_BYTES])
        if self._key and counter <= self._counter:
            raise ValueError(
                "it is not newer than the last one: it is a replay, or from a new fusion "
                "host whose clock is behind; set that clock, or restart the nodes"
            )
        self._counter = counter
        return sealed[:-SEAL_BYTES], _WAIT.unpack(message[-_WAIT.size :])[0] / 1e3
