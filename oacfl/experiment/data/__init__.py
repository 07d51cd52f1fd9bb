"""The data of the built-in job: reading it, and sharing it out among the clients."""

from oacfl.experiment.data.dataset import Dataset, load_dataset

__all__ = ["Dataset", "load_dataset"]
