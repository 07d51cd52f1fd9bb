"""The partitions shards and classes."""

import numpy as np
import pytest

from oacfl.experiment.config import RunConfig
from oacfl.experiment.data import Dataset
from oacfl.experiment.data.partition import partition


def share(labels, kind, clients, each=2, seed=0):
    classes = [] if labels.ndim == 2 else [f"c{n}" for n in range(labels.max() + 1)]
    inputs = np.zeros((len(labels), 1), np.float32)
    options = {"shards_per_client": each, "classes_per_client": each, "seed": seed}
    config = RunConfig(partition=kind, clients=clients, **options)
    shares = partition(Dataset(inputs, labels, inputs, labels, classes), config)
    assert len(shares) == clients
    assert sorted(np.concatenate(shares)) == list(range(len(labels)))
    return [rows.tolist() for rows in shares]


def shuffled(sizes):
    return np.random.default_rng(1).permutation(np.repeat(np.arange(len(sizes)), sizes))


def test_the_shards_of_mcmahan_et_al():
    """Their MNIST setting: 200 shards of 300 rows, and two for each of 100 clients."""
    labels = shuffled([6000] * 10)
    counts = [sorted(filter(None, np.bincount(labels[r]))) for r in share(labels, "shards", 100)]
    assert all(count in ([300, 300], [600]) for count in counts)
    assert 75 < counts.count([300, 300]) < 100  # two shards differ with a chance of 180 / 199


def test_shards_of_a_regression_follow_the_first_target():
    rank = np.random.default_rng(0).permutation(62)
    targets = np.column_stack([rank / 9 - 3, np.arange(62)]).astype(np.float32)
    starts = [0, 6, 12, *range(17, 63, 5)]  # 62 rows make two shards of 6 and ten of 5
    for rows in share(targets, "shards", 4, 3):
        assert len({sum(rank[row] >= start for start in starts) for row in rows}) == 3


@pytest.mark.parametrize(("clients", "each"), [(7, 1), (4, 2), (10, 3), (3, 7), (20, 6), (1, 7)])
def test_each_client_has_exactly_its_number_of_classes(clients, each):
    labels = shuffled([40, 25, 0, 33, 18, 60, 21, 19])  # one class has no training rows
    for seed in range(5):
        shares = share(labels, "classes", clients, each, seed)
        counts = np.array([np.bincount(labels[rows], minlength=8) for rows in shares])
        counts = np.delete(counts, 2, axis=1)
        assert ((counts > 0).sum(1) == each).all()
        assert np.ptp((counts > 0).sum(0)) <= 1
        assert all(np.ptp(column[column > 0]) <= 1 for column in counts.T)


def test_a_spare_holder_goes_to_a_class_with_the_rows_for_it():
    for seed in range(5):
        assert sorted(map(len, share(shuffled([1, 1, 4]), "classes", 4, 1, seed))) == [1, 1, 2, 2]


@pytest.mark.parametrize("kind", ["shards", "classes"])
def test_the_seed_fixes_the_partition(kind):
    first, again, other = (share(shuffled([20] * 5), kind, 5, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("kind", "clients", "each", "message"),
    [
        ("shards", 10, 5, "need 50 training rows, and there are 43"),
        ("classes", 2, 6, "at most 5, the classes in the training rows; got 6"),
        ("classes", 2, 2, "only 4 of the 5 classes; use --clients 3 or --classes-per-client 3"),
        ("classes", 10, 2, "4 clients hold the class 'c1', but its training rows number 3"),
    ],
)
def test_impossible_requests(kind, clients, each, message):
    with pytest.raises(ValueError, match=message):
        share(shuffled([10, 3, 10, 10, 10]), kind, clients, each)


@pytest.mark.parametrize("kind", ["dirichlet", "classes"])
def test_a_regression_has_no_classes_to_share_by(kind):
    with pytest.raises(ValueError, match=f"the partition {kind} needs classes"):
        share(np.zeros((20, 1), np.float32), kind, 2)
