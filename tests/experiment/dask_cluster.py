"""A real Dask scheduler and its workers, on loopback alone and without a dashboard."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

_LOOPBACK = ("--host", "127.0.0.1", "--protocol", "tcp", "--no-dashboard")


class Cluster:
    def __init__(self, folder):
        self.folder, self.file, self.workers = folder, folder / "scheduler.json", []
        self.scheduler = self._start("scheduler", "--port", 0)
        self._wait(self._is_up)

    def add_worker(self, *options):
        """One thread and no nanny, unless the options say otherwise."""
        local = self.folder / f"worker-{len(self.workers)}"
        options = ("--nthreads", 1, "--no-nanny", "--local-directory", local, *options)
        self.workers.append(self._start("worker", *options))

    def wait_for_workers(self):
        count = len(self.workers)
        self._wait(lambda: (self.folder / "log").read_text().count("Registered to") >= count)

    def close(self):
        for process in (*self.workers, self.scheduler):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _start(self, command, *options):
        # Even without a dashboard, Dask serves its health over HTTP.
        options += ("--scheduler-file", self.file, "--dashboard-address", "127.0.0.1:0")
        with (self.folder / "log").open("a") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "dask", command, *_LOOPBACK, *map(str, options)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                start_new_session=True,
            )

    def _is_up(self):
        with contextlib.suppress(OSError, ValueError):
            self.address = json.loads(self.file.read_text())["address"]
            return True

    def _wait(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, (self.folder / "log").read_text()
            time.sleep(0.05)
