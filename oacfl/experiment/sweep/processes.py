"""Processes that do one run at a time, on this machine or beneath a Dask worker.

A run changes what a whole process shares: its folder, its modules, torch's threads and the global
generators. Dask's workers have several threads, and as daemons they cannot use `multiprocessing`.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from oacfl.flower.offline import stay_offline
from oacfl.notices import following_notices

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TRIES = 2


class KilledError(OSError):
    """The process ended in the middle of a call, and so did the one that tried again."""


class ProcessPool:
    """Each thread that calls at the same time gets a process. They end with the pool, or with us.

    Args:
        folder: Where the processes work.
        notify: Gets their notices.
    """

    def __init__(self, folder: Path, notify: Callable[[str], None]) -> None:
        self._folder, self._notify, self._lock = folder, notify, threading.Lock()
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []
        self.is_closed = False

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        for _ in range(_TRIES):
            process = self._take()
            assert process.stdin and process.stdout
            try:
                _send(process.stdin, pickle.dumps((function, arguments)))
                while (answer := pickle.load(process.stdout))[0] == "notice":
                    self._notify(answer[1])
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                _end(process)
                continue
            self._idle.append(process)
            if answer[0] == "error":
                raise RuntimeError(f"a worker raised:\n{answer[1]}")
            return answer[1]
        raise KilledError(
            f"its process ended twice, with the status {process.returncode}; if memory ran out, "
            "use fewer --jobs"
        )

    def close(self) -> None:
        with self._lock:
            self.is_closed = True
        for process in self._all:
            _end(process)  # every run's checkpoint is whole at any moment

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self.is_closed:
                raise KilledError("the sweep has ended")
            if self._idle:
                return self._idle.pop()
            path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                cwd=self._folder,
                env=_ONE_THREAD | os.environ | {"PYTHONPATH": path},
                start_new_session=True,  # Ctrl-C is for the sweep alone
            )
            self._all.append(process)
            return process


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def _serve() -> None:
    stay_offline()
    # The pipes are ours alone, whatever a user's code reads or prints.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                calls.put(pickle.load(requests))
        os._exit(1)  # the pool's process is gone

    threading.Thread(target=listen, daemon=True).start()
    with following_notices(lambda text: _send(answers, ("notice", text))):
        while True:
            try:
                function, arguments = pickle.loads(calls.get())
                _send(answers, ("result", function(*arguments)))
            except Exception:
                _send(answers, ("error", traceback.format_exc()))


if __name__ == "__main__":
    _serve()
