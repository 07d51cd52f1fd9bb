from dataclasses import replace

import numpy as np
import pytest

from oacfl import Constellation, Function, SimulatedChannel
from oacfl.channel.uplink import Transmission, UplinkError, load_sender
from oacfl.receiver import mirror
from oacfl.receiver.excess import part_moments, stretch_sums
from oacfl.receiver.guard import LoudNodesError
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import as_scheme

VOTES = 64


def payloads_for(sent, nodes, loud=(), power_db=0.0, on="all", seed=0):
    """Votes on neighbouring levels, then Gaussian updates; an attacker's is -10 times as large."""
    rng, top = np.random.default_rng(seed), (sent.constellation.levels - 1) // 2 * 2
    common, payloads = rng.normal(size=sent.length), []
    for node in range(nodes):
        update = (common + rng.normal(size=sent.length)) * top / 7.6 * (-10 if node in loud else 1)
        update[: sent.votes] = top / 2 if node in loud else 0.5
        symbols = np.clip(np.floor(update + top / 2 + rng.random(sent.length)), 0, top)
        config = {"transmit-power-db": power_db, "transmit-power-on": on} if node in loud else {}
        payloads.append(load_sender("packed")(sent, symbols.astype(np.uint8), config))
    return payloads


def transmission(levels=8, digits=1, scheme=None, length=3000):
    scheme = as_scheme(scheme, Constellation(levels, digits))
    return Transmission(
        scheme.constellation, length, round=1, votes=min(VOTES, length), scheme=scheme
    )


def listen(uplink, sent, payloads, consume=lambda block, _: block, **receiver):
    return Receiver(**receiver).listen(uplink, sent, payloads, consume, guard=True)


def caught(*arguments, **options):
    with pytest.raises(LoudNodesError) as error:
        listen(*arguments, **options)
    return error.value


class Wrapped:
    """A simulated channel, seen through `change(transmission, payloads, block)`."""

    def __init__(self, change=None, windows=True, min_nodes=1):
        self.channel = SimulatedChannel(10, "measured")
        self.change, self.windows, self.min_nodes = change, windows, min_nodes

    def receive(self, sent, payloads, consume):
        if len(payloads) < self.min_nodes:
            raise UplinkError("too few nodes")
        sent = sent if self.windows else replace(sent, window=None)
        change = self.change or (lambda block: block)
        return self.channel.receive(sent, payloads, lambda block: consume(change(block)))


@pytest.mark.parametrize("on", ["all", "votes"])
@pytest.mark.parametrize(("loud", "power_db"), [((2, 7), 7), ((2, 7), 20), ((4,), 16)])
def test_loud_nodes_are_named_and_their_bursts_never_consumed(loud, power_db, on):
    sent, channel, consumed = transmission(), SimulatedChannel(10, "measured"), []
    payloads = payloads_for(sent, 10, loud, power_db, on)
    error = caught(channel, sent, payloads, lambda block, _: consumed.append(block))
    assert not consumed
    assert tuple(error.nodes) == loud
    assert all(abs(float(cause.split()[2]) - power_db) <= 1 for cause in error.nodes.values())
    assert error.channel_uses == channel.channel_uses < 8 * (3000 + 20 * 256)
    assert listen(channel, sent, [p for k, p in enumerate(payloads) if k not in loud])


@pytest.mark.parametrize(
    ("nodes", "link", "air", "receiver"),
    [
        (3, {}, {}, {}),
        (100, {}, {}, {}),
        (30, {}, {}, {"group_size": 8, "screen": True}),
        (10, {"levels": 4}, {}, {"decoder": "joint"}),
        (10, {"levels": 7}, {"snr_db": -5}, {}),
        (10, {"digits": 2}, {}, {}),
        (10, {"levels": 4, "digits": 2}, {}, {}),
        (10, {}, {"fading": "rayleigh"}, {}),
        (10, {}, {"adc_limit": 25, "antennas": 2, "sounding_snr_db": 20}, {}),
        (10, {}, {"burst_length": 3}, {}),
        (10, {"scheme": "non-coherent"}, {"fading": "rayleigh"}, {}),
        (10, {"levels": 2, "digits": 2}, {}, {}),
        (10, {"scheme": "simplex", "levels": 2}, {}, {}),
        (10, {"scheme": "simplex", "levels": 3}, {"sounding_snr_db": 20}, {"screen": True}),
        (10, {"scheme": "simplex", "levels": 7}, {"fading": "rayleigh"}, {}),
        (30, {"scheme": "simplex", "levels": 4}, {}, {"group_size": 8}),
    ],
)
def test_every_link_finds_two_loud_nodes_and_accuses_no_honest_one(nodes, link, air, receiver):
    sent, channel = transmission(**link), SimulatedChannel(**{"impairment": "measured", **air})
    error = caught(channel, sent, payloads_for(sent, nodes, (0, 2), 16), **receiver)
    assert list(error.nodes) == [0, 2]
    assert error.channel_uses == channel.channel_uses
    for snr_db in (-5, 5, 20):
        for length in (1, 2, 9, 70, 257, 5000):
            sent = transmission(**link, length=length)
            channel = SimulatedChannel(**{"impairment": "measured", **air, "snr_db": snr_db})
            blocks = listen(channel, sent, payloads_for(sent, nodes), **receiver)
            assert sum(block.channel_uses for block in blocks) == channel.channel_uses


def test_listening_again_meets_new_noise_that_can_be_reproduced():
    sent = transmission()
    payloads = payloads_for(sent, 1) * 3

    def noise(nodes):
        (block,) = listen(SimulatedChannel(0), sent, payloads[:nodes])
        return block.received.imag.ravel()

    assert abs(np.corrcoef(noise(3), noise(2))[0, 1]) < 0.03
    np.testing.assert_array_equal(noise(2), noise(2))


@pytest.mark.parametrize(
    "uplink", [Wrapped(windows=False), Wrapped(lambda block: replace(block, gains=None))]
)
def test_an_uplink_without_windows_or_gains(uplink):
    sent = transmission()
    error = caught(uplink, sent, payloads_for(sent, 10, (5,), 20, "votes"))
    assert list(error.nodes) == [5]
    assert error.channel_uses == uplink.channel.channel_uses


def test_a_search_that_finds_nobody_says_why():
    def shout_among_others(block):
        block.received[:, 0] += 20 * (block.active.shape[1] > 1)
        return block

    sent = transmission()
    error = caught(Wrapped(shout_among_others), sent, payloads_for(sent, 6))
    assert not error.nodes
    assert "loud only among others" in str(error)
    error = caught(Wrapped(min_nodes=3), sent, payloads_for(sent, 10, (1,), 20))
    assert not error.nodes
    assert "too few nodes" in str(error)


def test_the_receiver_says_which_schemes_it_guards():
    names = ["generic", "non-coherent", "obda", "sumcomp", "analog"]
    assert [Receiver.guards(as_scheme(name)) for name in names] == [True, True, False, False, False]
    assert not Receiver.guards(as_scheme("generic", Constellation(4, 4)))
    assert Receiver.guards(as_scheme("simplex", Constellation(2)))


def under_attack(sent, nodes, attackers, amplitude, seed):
    """The symbols and payloads of attackers that send -10 times the honest mean."""
    rng, levels = np.random.default_rng(seed), sent.constellation.levels
    honest = rng.normal(size=sent.length) + 0.5 * rng.normal(size=(nodes - attackers, sent.length))
    updates, top = np.vstack([[-10 * honest.mean(axis=0)] * attackers, honest]) / 3, levels - 1
    symbols = np.floor((updates + 1) / 2 * top + rng.random(sent.length)).clip(0, top)
    loud = {"transmit-power-db": float(20 * np.log10(amplitude))}
    return symbols, [
        load_sender("packed")(sent, row.astype(np.uint8), loud if node < attackers else {})
        for node, row in enumerate(symbols)
    ]


@pytest.mark.parametrize(("nodes", "attackers"), [(10, 1), (10, 2), (10, 3), (10, 4), (20, 7)])
@pytest.mark.parametrize(
    "link",
    [
        {},
        {"digits": 2},
        {"levels": 4, "digits": 2},
        {"levels": 2, "digits": 2},
        *({"scheme": "simplex", "levels": levels} for levels in (2, 3, 7)),
    ],
)
def test_at_four_fifths_of_the_honest_amplitude_attackers_are_found_or_outvoted(
    link, nodes, attackers
):
    sent, amplitude = transmission(**link, length=8000), 0.8 * (nodes - attackers) / attackers
    for seed in range(21, 24):
        symbols, payloads = under_attack(sent, nodes, attackers, amplitude, seed)
        channel = SimulatedChannel(10, "measured", seed=seed, sounding_snr_db=20)
        try:
            counts = np.concatenate(listen(channel, sent, payloads, lambda _, counts: counts))
        except LoudNodesError as error:
            named = set(error.nodes)
        else:
            median = Function.named("median")(counts, np.arange(sent.constellation.levels))
            honest = symbols[attackers:]
            assert np.mean((median < honest.min(axis=0)) | (median > honest.max(axis=0))) < 0.01
            continue
        assert named
        assert named <= set(range(attackers))


@pytest.mark.parametrize("power_db", [20, 24, 30])
@pytest.mark.parametrize("levels", [2, 3, 7])
def test_a_very_loud_node_does_not_pass_for_noise_on_the_simplex(levels, power_db):
    """Its symbols are unrelated to the honest ones, and from 19 dB on it outweighs all nine."""
    sent, rng = transmission(scheme="simplex", levels=levels, length=8000), np.random.default_rng(8)
    symbols = rng.binomial(levels - 1, 0.5, (10, sent.length)).astype(np.uint8)
    payloads = [
        load_sender("packed")(sent, row, {} if node else {"transmit-power-db": power_db})
        for node, row in enumerate(symbols)
    ]
    for seed in range(3):
        with pytest.raises(LoudNodesError) as alarm:
            listen(SimulatedChannel(10, "measured", seed=seed), sent, payloads)
        assert list(alarm.value.nodes) == [0]


@pytest.mark.parametrize("snr_db", [-15, -10, -5, 0])
@pytest.mark.parametrize("length", [2, 24, 64, 300])
def test_a_roll_call_in_noise_accuses_nobody(monkeypatch, snr_db, length):
    monkeypatch.setattr(mirror.Pool, "is_doubtful", True)
    sent = replace(transmission(scheme="simplex", levels=3, length=length), votes=0)
    for seed in range(40, 46):
        channel = SimulatedChannel(snr_db, "measured", seed=seed, sounding_snr_db=20)
        assert listen(channel, sent, payloads_for(sent, 10))[-1].doubted


def test_a_roll_call_that_finds_nobody_costs_airtime_and_is_reported():
    def swell_among_others(block):
        return replace(block, received=block.received * (1.1 if block.active.shape[1] > 1 else 1))

    sent, uplink = transmission(length=8000), Wrapped(swell_among_others)
    blocks = listen(uplink, sent, payloads_for(sent, 10))
    assert sum(block.length for block in blocks) == 8000
    assert blocks[-1].doubted
    assert 8 * 8000 < sum(block.channel_uses for block in blocks) == uplink.channel.channel_uses


@pytest.mark.parametrize("link", [{}, {"scheme": "simplex", "levels": 2}])
@pytest.mark.parametrize("attackers", [1, 2])
def test_unguarded_a_loud_node_controls_at_most_the_votes_of_its_group(link, attackers):
    sent = transmission(**link)
    symbols = np.zeros((15, sent.length), np.uint8)
    symbols[:attackers] = 1
    payloads = [
        load_sender("packed")(sent, row, {"transmit-power-db": 30.0} if row[0] else {})
        for row in symbols
    ]

    def stolen(**receiver):
        heard = Receiver(**receiver).listen(SimulatedChannel(20), sent, payloads, lambda _, h: h)
        return set(np.concatenate(heard)[:, 1].tolist())

    assert stolen() == {15}
    assert stolen(group_size=3) == {3 * attackers}


def test_the_mirror_counts_equal_their_definition():
    soft, parts = np.random.default_rng(0).normal(0, 3, (500, 3)), np.arange(500) % 2
    counts = mirror.mirror_counts(soft[parts == 1])[:, 0]
    np.testing.assert_array_equal(mirror.mirror_counts(soft, parts)[:, 1], counts[:, :4])
    for band, (depth, width) in enumerate(mirror._AT_ZERO + mirror._DEEPER):
        heights = soft[parts == 1] + depth
        expected = [((heights * sign > 0) & (heights * sign < width)).sum() for sign in (-1, 1)]
        assert counts[:, band].tolist() == expected


@pytest.mark.parametrize(
    ("config", "message"),
    [({"transmit-power-db": "loud"}, "must be a number"), ({"transmit-power-on": "vote"}, "votes")],
)
def test_a_bad_power_setting(config, message):
    with pytest.raises(ValueError, match=message):
        load_sender("packed")(transmission(length=1), np.zeros(1, np.uint8), config)


@pytest.mark.parametrize("width", [2, 4, 7, 8])
def test_the_sums_equal_their_plain_twin(width):
    outputs = np.random.default_rng(0).normal(0.2, 1, (300, width)).astype(np.float32)
    stretches, floors, drifts = np.array([[0, 270], [256, 300], [0, 5]]), [-1, 0, 0.5], [0, 9, 0.1]
    samples = (outputs + 3j) * (0.6 - 0.8j)
    sums = stretch_sums(samples, 0.6 + 0.8j, stretches, np.array(floors), np.array(drifts))
    both = samples.view(np.float32)
    moments = [[(both[a:b] ** n).mean(axis=0) for a, b in stretches] for n in (1, 2)]
    np.testing.assert_allclose(part_moments(samples, stretches), moments, atol=1e-4)
    for got, (start, stop), floor, drift in zip(sums.T, stretches, floors, drifts, strict=True):
        totals = outputs[start:stop].sum(axis=1)
        depth = floor + max(totals.mean() - drift, 0) / width - outputs[start:stop]
        expected = totals.var(ddof=1), depth.mean(axis=0).max(), (depth.clip(0) ** 2).sum()
        np.testing.assert_allclose(got, expected, rtol=1e-4)
