"""A measurement campaign from the client's side, with its files."""

import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from oacfl.files import free_name
from oacfl_radio.protocol import Measurement
from oacfl_radio.service.fusion_client import Heard
from oacfl_radio.service.requirements import require_extra
from oacfl_radio.service.results import gains_csv, write_sigmf


@dataclass
class Survey:
    """Collects trials. Its paths are checked before anything is measured.

    Attributes:
        gains: The CSV file; by default the first of gains.csv, gains-2.csv, ... that is free.
        named: Whether the user chose that file. Only then may it replace another.
        captures: A new or empty folder for each trial's IQ samples, or None.
    """

    gains: Path
    named: bool
    captures: Path | None
    trials: list[Measurement] = field(default_factory=list)

    @classmethod
    def prepare(cls, gains: Path | None, captures: Path | None) -> "Survey":
        named, gains = gains is not None, gains or free_name("gains", ".csv")
        if gains.is_dir() or gains.suffix.lower() != ".csv":
            raise ValueError(f"out must name a .csv file; got {gains}")
        if not gains.parent.is_dir() or not os.access(gains.parent, os.W_OK):
            raise ValueError(f"{gains} cannot be written: {gains.parent} is not a writable folder")
        if gains.exists() and not os.access(gains, os.W_OK):
            raise ValueError(f"{gains} is read-only")
        if captures is not None:
            require_extra("sigmf")
            if captures.exists() and (not captures.is_dir() or any(captures.iterdir())):
                raise ValueError(f"captures must name a new or empty folder; got {captures}")
            captures.mkdir(parents=True, exist_ok=True)
        return cls(gains, named, captures)

    def collect(self, campaign: Iterable[Heard], source: str, advance: Callable[[], None]) -> None:
        """Each trial is written as it arrives, so even a process that is killed loses none."""
        with ExitStack() as stack:
            for trial, heard in enumerate(campaign):
                assert heard.measurement is not None
                header, rows = gains_csv(heard.measurement, first_trial=trial).split("\n", 1)
                if trial == 0:  # an earlier file stays until there is something to replace it with
                    file = stack.enter_context(self._create())
                    rows = f"{header}\n{rows}"
                file.write(rows.encode())
                self.trials.append(heard.measurement)
                file.flush()
                if self.captures and heard.recordings and heard.recordings.received:
                    nodes = ", ".join(map(str, heard.burst.nodes))
                    description = f"Trial {trial} of nodes {nodes}, as received on {source}"
                    stem = self.captures / f"trial-{trial:06}"
                    write_sigmf(stem, heard.recordings.received, description)
                advance()

    def _create(self) -> BinaryIO:
        while True:
            try:
                return self.gains.open("wb" if self.named else "xb")
            except FileExistsError:  # another measurement took the name meanwhile
                self.gains = free_name("gains", ".csv")
