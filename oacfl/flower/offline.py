"""Flower reports its use, and looks for updates and packages, unless it is told not to."""

import os


def stay_offline() -> None:
    """Flower reads these when it is imported."""
    os.environ.update(
        FLWR_TELEMETRY_ENABLED="0",
        FLWR_DISABLE_UPDATE_CHECK="1",
        FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    )
