"""Sharing the training rows out among the clients."""

import numpy as np
from numpy.typing import NDArray

from oacfl.experiment.config import DEFAULT_CLIENTS, RunConfig
from oacfl.experiment.data import Dataset

Rows = NDArray[np.int64]


def partition(dataset: Dataset, config: RunConfig) -> list[Rows]:
    """Each client's rows; every client has at least one."""
    if dataset.owners is not None:
        owners = int(dataset.owners.max()) + 1
        if config.clients not in (None, owners) or config.partition != "iid":
            raise ValueError(
                f"the data's client column shares it out among {owners} clients; "
                "leave out clients and partition"
            )
        return _rows_of_each(dataset.owners)
    clients, rows = config.clients or DEFAULT_CLIENTS, len(dataset.train_y)
    if clients > rows:
        raise ValueError(f"clients must be at most {rows}, the training rows; got {clients}")
    rng = np.random.default_rng([config.seed, 1])
    order = rng.permutation(rows)
    if config.partition == "iid":
        return np.array_split(order, clients)
    owner_of = np.empty(rows, np.int64)
    for label in range(len(dataset.classes)):
        members = order[dataset.train_y[order] == label]
        counts = rng.multinomial(len(members), rng.dirichlet(np.full(clients, config.alpha)))
        owner_of[members] = np.repeat(np.arange(clients), counts)
    owner_of[order[:clients]] = np.arange(clients)
    return _rows_of_each(owner_of)


def _rows_of_each(owners: Rows) -> list[Rows]:
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
