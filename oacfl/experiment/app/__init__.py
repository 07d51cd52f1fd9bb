"""`oacfl run --app`: a user's Flower app in this process, on the link that the options name."""

from oacfl.experiment.app.runner import AppError, AppRun, run_app

__all__ = ["AppError", "AppRun", "run_app"]
