"""Federated learning by digital over-the-air computation.

update -> quantise -> symbols -> constellation -> air -> decode -> histogram -> function -> model
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from oacfl.moved import Forwarder

if TYPE_CHECKING:
    from oacfl.analysis.compute import compute
    from oacfl.channel.models.base import ChannelModel
    from oacfl.channel.models.cell import Cell
    from oacfl.channel.simulated import SimulatedChannel
    from oacfl.core.constellation import Constellation
    from oacfl.core.functions import Function
    from oacfl.experiment.report.strategy import write_report
    from oacfl.flower.local import run_local
    from oacfl.flower.mod import over_the_air_mod
    from oacfl.flower.strategy import OverTheAir
    from oacfl.schemes import Scheme

__version__ = "0.3.0"
__all__ = [
    "Cell",
    "ChannelModel",
    "Constellation",
    "Function",
    "OverTheAir",
    "Scheme",
    "SimulatedChannel",
    "compute",
    "over_the_air_mod",
    "run_local",
    "write_report",
]

# Flower starts a new client process for every message, so each name is imported on first use.
_MODULES = {
    "Cell": "oacfl.channel.models.cell",
    "ChannelModel": "oacfl.channel.models.base",
    "Constellation": "oacfl.core.constellation",
    "Function": "oacfl.core.functions",
    "OverTheAir": "oacfl.flower.strategy",
    "Scheme": "oacfl.schemes",
    "SimulatedChannel": "oacfl.channel.simulated",
    "compute": "oacfl.analysis.compute",
    "over_the_air_mod": "oacfl.flower.mod",
    "run_local": "oacfl.flower.local",
    "write_report": "oacfl.experiment.report.strategy",
}

sys.meta_path.append(Forwarder())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'oacfl' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_MODULES[name]), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
