"""A server of libiio's text protocol (iiod 0.x) in front of one emulated board."""

import errno
import math
import os
import socket
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from oacfl_radio.virtual.clock import Clock
from oacfl_radio.virtual.description import CLOCK, REGISTER_ACCESS, context_xml
from oacfl_radio.virtual.environment import Environment, HostTimes
from oacfl_radio.virtual.gated_dma import GatedDma
from oacfl_radio.virtual.host_time import HostTime
from oacfl_radio.virtual.tdd import TDD
from oacfl_radio.virtual.transceiver import ADC, CALIBRATION, DAC, SLOW

_MAX_LINE = 1024
_MAX_ATTRIBUTE_BYTES = 1 << 16
_MAX_BUFFER_SAMPLES = 1 << 22
_SAMPLE_BYTES = 4
_BOTH_RAILS = "00000003"
# To stop the core twice, close the buffer and arm the core again.
_REBUILDING_REQUESTS = 14
_KERNEL_BUFFERS, _MAX_KERNEL_BUFFERS = 4, 64


class Server:
    """Listens on 127.0.0.1, by default on a free port, with a thread for each connection."""

    def __init__(
        self,
        place: int,
        clock: Clock,
        environment: Environment,
        random: np.random.Generator,
        port: int = 0,
    ) -> None:
        self.board, self.host = clock.medium.boards[place], clock.hosts[place]
        self.clock = clock
        self.times, self.between_rounds_s = HostTimes.of(environment), environment.between_rounds_s
        self._random = random
        #: When the host stalls, and for how long.
        self.stalls: list[tuple[float, float]] = []
        self.sessions: set[_Session] = set()
        #: The session that holds each device's buffer.
        self.owners: dict[str, _Session] = {}
        #: The session that last said that its host takes part in the protocol.
        self.attendant: HostTime | None = None
        # As in iiod, these belong to the radio, not to a connection.
        self.timeout_s: float | None = 1.0
        self.kernel_buffers: dict[str, int] = defaultdict(lambda: _KERNEL_BUFFERS)
        self.register_address = 0
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as cause:
            why = os.strerror(cause.errno) if cause.errno else cause
            raise OSError(f"an emulated radio cannot listen on 127.0.0.1:{port}: {why}") from None
        self.uri = f"ip:127.0.0.1:{self._listener.getsockname()[1]}"
        self._closing = False
        self._thread = threading.Thread(target=self._accept, name="oacfl-iiod", daemon=True)
        self._thread.start()

    def draw_request(self) -> float:
        """Return the time that the host's next request takes."""
        stalled = sum(seconds for when, seconds in self.stalls if when <= self.host.time)
        self.stalls = [stall for stall in self.stalls if stall[0] > self.host.time]
        return self.times.draw_request(self._random) + stalled

    def disconnect(self) -> None:
        """Cut every connection. The caller holds the lock."""
        for session in list(self.sessions):
            session.end()

    def close(self) -> None:
        self._closing = True
        # Closing a socket does not wake a thread that waits in accept on every system.
        with suppress(OSError):
            socket.create_connection(self._listener.getsockname(), timeout=1).close()
        self._thread.join()
        self._listener.close()
        with self.clock.lock:
            self.disconnect()

    def _accept(self) -> None:
        while not self._closing:
            try:
                connection, _ = self._listener.accept()
            except ConnectionError:
                continue
            with self.clock.lock:
                if self._closing or not self.board.powered:
                    connection.close()
                    continue
                session = _Session(self, connection)
                self.sessions.add(session)
            threading.Thread(target=session.serve, name="oacfl-iiod", daemon=True).start()


class _Session:
    """One connection. libiio opens one for attributes, and one more for each buffer."""

    def __init__(self, server: Server, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._server = server
        self._board = server.board
        self._clock = server.clock
        self._medium = server.clock.medium
        self._host = server.host
        self._connection = connection
        self._input = connection.makefile("rb")
        self._buffer_samples = 0
        self._time = HostTime(server)
        self._commands: dict[str, Callable[..., bytes]] = {
            "VERSION": lambda: b"0.25.oacfl  \n",
            "PRINT": lambda: _text(context_xml(self._board.release)),
            "GETTRIG": lambda _: _number(-errno.ENOENT),
            "TIMEOUT": self._timeout,
            "SET": self._set,
            "READ": self._read,
            "WRITE": self._write,
            "OPEN": self._open,
            "CLOSE": self._close,
            "READBUF": self._read_buffer,
            "WRITEBUF": self._write_buffer,
        }

    def serve(self) -> None:
        try:
            while line := self._input.readline(_MAX_LINE):
                words = line.decode("ascii", "replace").split()
                if words == ["EXIT"]:
                    break
                if words:
                    self._connection.sendall(self._answer(words))
        except OSError:
            pass
        finally:
            with self._clock.lock:
                self.end()
            self._input.close()
            self._connection.close()

    def end(self) -> None:
        """Free what this connection holds. The caller holds the lock."""
        for device in (ADC, DAC):
            self._release(device)
        self._server.sessions.discard(self)
        self._time.end()
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def _answer(self, words: list[str]) -> bytes:
        try:
            return self._commands[words[0]](*words[1:])
        except (KeyError, TypeError, ValueError):
            return _number(-errno.EINVAL)
        except ConnectionError:
            raise
        except OSError as error:
            return _number(-(error.errno or errno.EIO))

    def _payload(self, size: int, limit: int) -> bytes:
        # Past the limit the stream cannot be followed any more, so the connection ends.
        data = self._input.read(size) if 0 <= size <= limit else b""
        if len(data) != size:
            raise ConnectionError
        return data

    def _timeout(self, milliseconds: str) -> bytes:
        self._server.timeout_s = min(max(int(milliseconds), 0), 1 << 31) / 1000 or None
        return _number(0)

    def _set(self, device: str, name: str, count: str) -> bytes:
        if name != "BUFFERS_COUNT" or device not in (ADC, DAC) or int(count) < 1:
            raise ValueError(name)
        self._server.kernel_buffers[device] = min(int(count), _MAX_KERNEL_BUFFERS)
        return _number(0)

    def _read(self, *path: str) -> bytes:
        key, board = " ".join(path), self._board

        def value() -> str:
            if key == REGISTER_ACCESS:
                return f"{board.read_register(self._server.register_address):#X}"
            if path[0] == TDD and isinstance(board.dma, GatedDma):
                return board.dma.counter.read(key, board.dma.position)
            return board.transceiver.read(key)

        with self._clock.lock:
            if path[:1] == (CLOCK,):
                now = self._host.time if self._host.attending else self._medium.now
                return _text(f"{float(now)!r}\0")
            return _text(self._time.request(value) + "\0")

    def _write(self, *path: str) -> bytes:
        key, data = " ".join(path[:-1]), self._payload(int(path[-1]), _MAX_ATTRIBUTE_BYTES)
        text = data.decode("ascii").rstrip("\0\n")

        def store() -> None:
            board, times = self._board, self._server.times
            if key == REGISTER_ACCESS:
                self._server.register_address, *value = (int(word, 0) for word in text.split())
                if value:
                    board.write_register(self._server.register_address, *value)
            elif path[0] == TDD and isinstance(board.dma, GatedDma):
                board.dma.counter.write(key, text, board.dma.position)
            else:
                busy = times.dc_calibration if key == CALIBRATION else times.retuning
                busy *= key in SLOW and self._host.attending
                board.transceiver.write(key, text, self._medium.now + busy)
                self._host.time += busy

        with self._clock.lock:
            if path[0] == CLOCK:
                self._time.tell(path[1], float(text))
            else:
                self._time.request(store)
        return _number(len(data))

    def _open(self, device: str, samples: str, mask: str, *cyclic: str) -> bytes:
        if cyclic:
            raise OSError(errno.ENOSYS, "cyclic buffers are not emulated")
        if device not in (ADC, DAC) or mask != _BOTH_RAILS:
            raise ValueError(device)
        if not 0 < int(samples) <= _MAX_BUFFER_SAMPLES:
            raise OSError(errno.ENOMEM, "buffer")
        owners, blocks = self._server.owners, self._server.kernel_buffers[device]

        def start() -> None:
            # A host that died in a read still holds the buffer, since nothing has been sent to it.
            if device in owners:
                owners[device].end()
            owners[device], self._buffer_samples = self, int(samples)
            if device == ADC:
                self._board.dma.open_rx(int(samples), blocks, self._medium.now)
            else:
                self._board.transceiver.select_source(tones=False)

        with self._clock.lock:
            self._time.request(start, self._opening_s(device, int(samples)))
        return _number(0)

    def _opening_s(self, device: str, samples: int) -> float:
        """Each buffer also has a connection of its own to set up."""
        times, blocks = self._server.times, self._server.kernel_buffers[device]
        return times.request + (times.mapping + times.allocation * samples) * blocks

    def _close(self, device: str) -> bytes:
        with self._clock.lock:
            self._time.request(lambda: self._release(device))
        return _number(0)

    def _release(self, device: str) -> None:
        if self._server.owners.get(device) is not self:
            return
        del self._server.owners[device]
        if device == ADC and not self._host.restarts:
            self._board.listening = None
        if device == DAC:
            self._board.close_tx()
        else:
            self._board.dma.open_rx(0, 0, self._medium.now)
        self._medium.notice(self._board)

    def _read_buffer(self, device: str, size: str) -> bytes:
        samples, board, host, times = (
            int(size) // _SAMPLE_BYTES,
            self._board,
            self._host,
            self._server.times,
        )

        def collect() -> bytes:
            host.time += samples * times.transfer
            host.computing = times.capture + samples * times.demodulation
            board.listening = None
            return board.dma.lend_block().astype("<i2", copy=False).tobytes()

        with self._clock.lock:
            if device != ADC or self._server.owners.get(ADC) is not self:
                raise OSError(errno.EBADF, device)
            if samples != self._buffer_samples:
                raise ValueError(size)
            self._time.request(board.dma.return_block)
            # Real time ends a wait, but the rebuilding that follows it is placed by the clock.
            if host.attending and not host.restarts and (timeout_s := self._server.timeout_s):
                rebuilding_s = _REBUILDING_REQUESTS * times.request + self._opening_s(ADC, samples)
                board.listening = host.time, timeout_s, rebuilding_s
            data = self._time.transfer(board.dma.block_due, collect)
        return _number(len(data)) + f"{_BOTH_RAILS}\n".encode() + data

    def _write_buffer(self, device: str, size: str) -> bytes:
        if device != DAC or self._server.owners.get(DAC) is not self:
            raise OSError(errno.EBADF, device)
        self._connection.sendall(_number(0))
        data = self._payload(int(size), self._buffer_samples * _SAMPLE_BYTES)
        samples, board = np.frombuffer(data, "<i2").astype(np.int16).reshape(-1, 2), self._board

        def free() -> float:
            full = board.dma.unsent_blocks() >= self._server.kernel_buffers[DAC]
            return math.inf if full else self._medium.now

        with self._clock.lock:
            times, prepared, self._host.prepared = self._server.times, self._host.prepared, False
            # The command has a round trip of its own, before the samples.
            each = times.transfer + times.modulation * (not prepared)
            work = times.request + len(samples) * each
            self._time.request(lambda: board.dma.push(samples), work)
            # A push returns when the kernel has a free buffer for the next one.
            if free() == math.inf:
                self._time.transfer(free, lambda: None)
        return _number(len(data))


def _number(value: int) -> bytes:
    return b"%d\n" % value


def _text(text: str) -> bytes:
    return _number(len(text)) + text.encode("ascii") + b"\n"
