"""`oacfl run --app`: a user's Flower app in this process, on the link that the options name."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oacfl.experiment.app.runner import AppError, AppRun, run_app

__all__ = ["AppError", "AppRun", "run_app"]


def __getattr__(name: str) -> Any:
    """On demand, so that planning a sweep of an app does not load Flower."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.runner"), name)
