"""The models of the built-in job: its own, and the user's."""

from oacfl.experiment.models.built_in import build_model, choose_device

__all__ = ["build_model", "choose_device"]
