"""A run's rounds as TensorBoard's scalars."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from oacfl.experiment.history import RoundRecord

FOLDER = "tensorboard"
_LINK = ("cer", "channel_uses", "clients", "receive_snr_db", "seconds_on_air", "joules")


def check_installed() -> None:
    if find_spec("tensorboard") is None:
        raise ValueError("tensorboard is not installed; add it with: pip install tensorboard")


@contextmanager
def open_board(
    run: Path, history: Sequence[RoundRecord]
) -> Iterator[Callable[[RoundRecord], None]]:
    """Log the rounds so far in the run's folder, and give what logs a further one."""
    from torch.utils.tensorboard import SummaryWriter

    # The checkpoint says which rounds count. An earlier log may lack the last, or have one more.
    for earlier in (run / FOLDER).glob("events.out.tfevents.*.oacfl"):
        earlier.unlink()
    with SummaryWriter(str(run / FOLDER), purge_step=0, filename_suffix=".oacfl") as writer:

        def log(record: RoundRecord) -> None:
            scalars = {f"test/{name}": value for name, value in record.tested.items()}
            scalars |= {f"link/{name}": getattr(record, name) for name in _LINK}
            for tag, value in scalars.items():
                if value is not None and math.isfinite(value):
                    writer.add_scalar(tag, value, record.round)
            writer.flush()

        for record in history:
            log(record)
        yield log


def write_board(run: Path, history: Sequence[RoundRecord]) -> None:
    with open_board(run, history):
        pass
