"""The uplinks of other packages, such as the radios."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from oacfl.channel.uplink import Uplink
from oacfl.experiment.config import RunConfig
from oacfl.link import UPLINK_GROUP

#: An uplink, and what to add to each client's node config.
Opened = tuple[Uplink, Sequence[Mapping[str, Any]] | None]


def open_plugin(config: RunConfig, clients: int) -> AbstractContextManager[Opened]:
    """Start the channel that `config` names. Only the radios are told of a firmware."""
    testbed = Path(config.testbed) if config.testbed else None
    has_radios = config.firmware and config.channel in ("radio", "virtual")
    more = {"firmware": config.firmware} if has_radios else {}
    start = entry_points(group=UPLINK_GROUP)[config.channel].load()
    opened: AbstractContextManager[Opened] = start(clients, config.seed, testbed, **more)
    return opened
