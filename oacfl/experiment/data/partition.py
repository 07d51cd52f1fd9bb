"""Sharing the training rows out among the clients."""

from typing import Any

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
    if dataset.is_regression and config.partition in ("dirichlet", "classes"):
        raise ValueError(
            f"the partition {config.partition} needs classes, and a regression has none; use "
            "--partition iid or shards"
        )
    rng = np.random.default_rng([config.seed, 1])
    if config.partition == "shards":
        return _shards(dataset.train_y, clients, config.shards_per_client, rng)
    if config.partition == "classes":
        return _classes(dataset, clients, config.classes_per_client, rng)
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


def _shards(labels: NDArray[Any], clients: int, each: int, rng: np.random.Generator) -> list[Rows]:
    """Sort by label, cut into equal shards, and deal them at random (McMahan et al. 2017)."""
    rows, shards = len(labels), clients * each
    if shards > rows:
        raise ValueError(
            f"{clients} clients with {each} shards each need {shards} training rows, and there "
            f"are {rows}; lower --clients or --shards-per-client"
        )
    sizes = rows // shards + (np.arange(shards) < rows % shards)
    by_label = np.argsort(labels.reshape(rows, -1)[:, 0], kind="stable")
    owner_of = np.empty(rows, np.int64)
    owner_of[by_label] = np.repeat(rng.permutation(shards) // each, sizes)
    return _rows_of_each(owner_of)


def _classes(dataset: Dataset, clients: int, each: int, rng: np.random.Generator) -> list[Rows]:
    """Each client holds `each` classes, and the holders of a class share its rows equally."""
    labels, sizes = np.unique(dataset.train_y, return_counts=True)
    count, places = len(labels), clients * each
    if each > count:
        raise ValueError(
            f"classes-per-client must be at most {count}, the classes in the training rows; "
            f"got {each}"
        )
    if places < count:
        raise ValueError(
            f"{clients} clients with {each} classes each cover only {places} of the {count} "
            f"classes; use --clients {-(-count // each)} or --classes-per-client "
            f"{-(-count // clients)}, or more"
        )
    holders = np.full(count, places // count)
    holders[_largest(sizes, places % count, rng)] += 1
    if (holders > sizes).any():
        short = int(np.argmax(holders - sizes))
        raise ValueError(
            f"with {clients} clients and {each} classes per client, {holders[short]} clients hold "
            f"the class {dataset.classes[labels[short]]!r}, but its training rows number "
            f"{sizes[short]}; lower --clients or --classes-per-client"
        )
    holds = np.zeros((count, clients), bool)
    for client in rng.permutation(clients):
        # Taking the classes with the most places left never leaves a client with one class twice.
        chosen = _largest(holders, each, rng)
        holds[chosen, client] = True
        holders[chosen] -= 1
    owner_of = np.empty(len(dataset.train_y), np.int64)
    for label, held_by in zip(labels, holds, strict=True):
        members = rng.permutation(np.flatnonzero(dataset.train_y == label))
        owner_of[members] = np.resize(rng.permutation(np.flatnonzero(held_by)), len(members))
    return _rows_of_each(owner_of)


def _largest(counts: NDArray[Any], number: int, rng: np.random.Generator) -> Rows:
    """The positions of the largest whole numbers, with ties broken at random."""
    return np.argsort(rng.random(len(counts)) - counts)[:number]


def _rows_of_each(owners: Rows) -> list[Rows]:
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
