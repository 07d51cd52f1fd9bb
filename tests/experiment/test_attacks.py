"""Sampling and attacks, seen in the models that the clients return."""

from collections import Counter

import numpy as np
import pytest

from oacfl.experiment import client, job
from oacfl.experiment.config import RunConfig
from oacfl.experiment.sampling import sample_clients


@pytest.fixture
def updates(monkeypatch):
    """By round and client, the flat update that it returned."""
    seen, reply = {}, client._Trainer.reply

    def spy(self, number, server_round, start):
        state, loss = reply(self, number, server_round, start)
        flat = np.concatenate([(state[name] - start[name]).numpy().ravel() for name in start])
        seen.setdefault(server_round, {})[number] = flat
        return state, loss

    monkeypatch.setattr(client._Trainer, "reply", spy)
    return seen


def test_wired_and_air_train_the_same_sample(train, updates):
    samples = []
    for options in (["--channel", "wired"], [], ["--channel", "wired", "--seed", 1]):
        updates.clear()
        summary = train("--clients", 20, "--sample", 3, *options)
        assert [record["clients"] for record in summary["history"]] == [3, 3, 3]
        samples.append([frozenset(clients) for clients in updates.values()])
    assert samples[0] == samples[1] != samples[2]
    assert len(set(samples[0])) == 3


def test_every_client_is_sampled_equally_often():
    config = RunConfig(sample=3)
    counts = Counter(c for number in range(1000) for c in sample_clients(config, 10, number))
    assert all(abs(counts[c] - 300) < 4 * (1000 * 0.3 * 0.7) ** 0.5 for c in range(10))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["alie"], lambda honest: honest.mean(0) + 1.5 * honest.std(0, ddof=1)),
        (["ipm"], lambda honest: -2 * honest.mean(0)),
        (["ipm", "--attack-strength", 0.1], lambda honest: -0.1 * honest.mean(0)),
    ],
)
def test_omniscient_attackers_use_the_honest_updates_of_their_round(
    train, updates, monkeypatch, options, expected
):
    trainings, descend = [], client.descend
    monkeypatch.setattr(client, "descend", lambda *a: trainings.append(1) or descend(*a))
    train("--clients", 8, "--sample", 6, "--attackers", 3, "--attack", *options)
    honest_replies = 0
    for returned in updates.values():
        honest = np.array([update for number, update in returned.items() if number >= 3])
        honest_replies += len(honest)
        assert 3 <= len(honest) < 6
        for number in returned.keys() & {0, 1, 2}:
            np.testing.assert_allclose(returned[number], expected(honest), atol=1e-6)
    assert len(trainings) == honest_replies


def test_omniscient_attackers_without_honest_clients_use_their_own_updates(train):
    assert train("--attackers", 10, "--attack", "ipm", "--channel", "wired")["accuracy"] < 0.3


def test_only_the_attackers_transmit_louder(train, monkeypatch):
    seen, run_local = [], job.run_local

    def spy(*arguments, node_configs):
        seen.extend(node_configs)
        return run_local(*arguments, node_configs=node_configs)

    monkeypatch.setattr(job, "run_local", spy)
    loud = ("--attack-power-db", 3, "--attack-power-on", "votes")
    train("--clients", 3, "--attackers", 1, "--rounds", 1, *loud)
    assert seen == [{"transmit-power-db": 3.0, "transmit-power-on": "votes"}, {}, {}]
