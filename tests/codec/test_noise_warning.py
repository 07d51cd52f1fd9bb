"""The warning of noise is silent on healthy links, and advises only what is not yet done."""

import re

import numpy as np
import pytest

from oacfl import SimulatedChannel


def warnings(nodes, count, rounds, common=0.1, examples=None, size=3000):
    """Late in training the updates have little in `common`, so their mean is small."""
    rng = np.random.default_rng(11)
    for _ in range(rounds):
        nodes.aggregate(common * rng.normal(size=size) + rng.normal(size=(count, size)), examples)
    return [text for report in nodes.reports for text in report.warnings]


@pytest.mark.parametrize("aggregator", ["mean", "median"])
@pytest.mark.parametrize(
    ("count", "options"),
    [
        (30, {}),
        (100, {}),
        (30, {"levels": 4, "digits": 2}),
        (10, {"scheme": "simplex", "levels": 2}),
        (30, {"scheme": "simplex", "levels": 3}),
    ],
)
def test_the_default_channel_gets_none(federation, aggregator, count, options):
    nodes = federation(aggregator, SimulatedChannel(10, "measured", seed=4), **options)
    assert not warnings(nodes, count, 12)


@pytest.mark.parametrize(
    ("options", "examples"),
    [
        ({"scheme": "analog"}, None),
        ({"scheme": "analog"}, [3, 40, 8, 15, 100, 2, 60, 25, 9, 30]),
        ({"scheme": "simplex", "levels": 2}, None),
    ],
)
def test_nor_does_one_bad_burst_in_a_long_run(federation, options, examples):
    nodes = federation(channel=SimulatedChannel(10, "measured", seed=5), **options)
    assert not warnings(nodes, 10, 150, examples=examples, size=500)


def test_a_link_that_turns_bad_is_reported_within_four_rounds(federation):
    nodes = federation(channel=SimulatedChannel(10, "measured"), scheme="analog")
    assert not warnings(nodes, 10, 25)
    nodes.channel = SimulatedChannel(-20, "measured")
    assert any("noise has spoilt" in text for text in warnings(nodes, 10, 4))


@pytest.mark.parametrize(("snr_db", "scheme"), [(-9, None), (-15, None), (-15, "analog")])
def test_the_share_that_is_quoted_is_the_true_one(federation, snr_db, scheme):
    """What the noisy link adds to the error of a clean one, for updates of unit size."""
    noisy = federation(channel=SimulatedChannel(snr_db, "measured"), scheme=scheme)
    clean, rng, added = federation(scheme=scheme), np.random.default_rng(3), []
    for updates in rng.normal(size=(10, 10, 4000)):
        ours, least = (np.var(one.aggregate(updates) - updates.mean(0)) for one in (noisy, clean))
        added.append(ours - least)
    true, quoted = (
        np.mean(added) ** 0.5,
        re.findall(r"about (\d+)%", str(noisy.reports[-1].warnings)),
    )
    assert [int(share) / 100 for share in quoted] == [pytest.approx(true, rel=0.25)] * int(
        true > 0.3
    )


@pytest.mark.parametrize(
    ("count", "options", "advised", "absent"),
    [
        (10, {}, ["set screen"], ["group_size", "one digit", "ADC"]),
        (10, {"screen": True, "digits": 2}, ["one digit"], ["screen"]),
        (10, {"scheme": "analog"}, ["Raise the SNR"], ["screen", "digit"]),
        (24, {}, ["set group_size"], []),
        (48, {"group_size": 24}, ["lower group_size"], ["set group_size"]),
        (24, {"group_size": 12}, [], ["group_size"]),
    ],
)
def test_the_remedies_apply(federation, count, options, advised, absent):
    nodes = federation(channel=SimulatedChannel(-30, "measured"), **options)
    (text, *_) = (text for text in warnings(nodes, count, 1) if "spoilt" in text)
    assert all(remedy in text for remedy in advised)
    assert not any(remedy in text for remedy in absent)


@pytest.mark.parametrize(("snr_db", "warns"), [(-24, False), (-30, True)])
def test_a_vote_that_would_hide_one_client_is_named(federation, snr_db, warns):
    nodes = federation(channel=SimulatedChannel(snr_db, "measured"))
    assert (
        any("hides single clients" in text for text in warnings(nodes, 150, 8, size=500)) == warns
    )
