"""A run's progress: a bar on a terminal, and a line per round in a log."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from oacfl.cli.shared import print_notes
from oacfl.experiment.watcher import Watcher

if TYPE_CHECKING:
    from oacfl.experiment.config import RunConfig
    from oacfl.experiment.history import RoundRecord


class RunProgress(Watcher):
    def __init__(self) -> None:
        self.folder: Path | None = None
        self.rounds_done = self._rounds = 0
        self._wired: RunProgress | None = None
        columns = ("round", MofNCompleteColumn(), BarColumn(), TimeRemainingColumn())
        console = Console()
        self._bar = Progress(
            *columns,
            TextColumn("{task.description}"),
            console=console,
            disable=not console.is_terminal,
        )

    def note(self, text: str) -> None:
        print_notes([text])

    def begin(self, config: RunConfig, folder: Path, rounds_done: int) -> None:
        self.folder, self.rounds_done, self._rounds = folder, rounds_done, config.rounds
        print(
            f"Training {Path(config.model).name} on {Path(config.data).name} with "
            f"{config.clients} clients: {config.aggregator} over the channel {config.channel}",
            flush=True,
        )
        if rounds_done:
            print(f"Resuming after round {rounds_done}", flush=True)
        self._task = self._bar.add_task("", total=config.rounds, completed=rounds_done)
        if not self._bar.disable:
            self._bar.start()

    def advance(self, record: RoundRecord) -> None:
        from oacfl.experiment.history import format_cer
        from oacfl.experiment.report.metrics import show_metric

        self.rounds_done = record.round
        status = f"RMSE {show_metric('rmse', record.metrics.get('rmse'))}"
        if record.accuracy is not None:
            status = f"accuracy {record.accuracy:.1%}"
        if record.cer is not None and record.ranges:
            status += f"  CER {format_cer(record.cer)}"
        self._bar.update(self._task, completed=record.round, description=status)
        if self._bar.disable:
            print(f"round {record.round}/{self._rounds}  {status}", flush=True)

    def wired(self) -> Watcher:
        self.close()
        self._wired = RunProgress()
        return self._wired

    def close(self) -> None:
        if self._wired:
            self._wired.close()
        if self._bar.live.is_started:
            self._bar.stop()
