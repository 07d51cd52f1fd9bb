from dataclasses import replace

import numpy as np
import pytest

from oacfl import Constellation, Function, SimulatedChannel
from oacfl.analysis.cer import sweep
from oacfl.channel.packing import pack
from oacfl.channel.uplink import Transmission, UplinkError
from oacfl.receiver import groups
from oacfl.receiver.receiver import Receiver
from oacfl.schemes import as_scheme

SYMBOLS = np.random.default_rng(0).integers(4, size=(11, 5003)).astype(np.uint8)


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(groups, "_WINDOW_ENTRIES", 8192)


def listen(uplink, symbols=SYMBOLS, scheme=None, **receiver):
    """The blocks, what was detected, and the senders (M, K) of each symbol."""
    scheme = as_scheme(scheme, Constellation(4))
    sent = Transmission(scheme.constellation, symbols.shape[1], round=1, scheme=scheme)
    payloads = [pack(row, 4) for row in symbols]
    heard = Receiver(**{"group_size": 4, **receiver}).listen(uplink, sent, payloads, lambda *b: b)
    blocks, detected = zip(*heard, strict=True)
    assert [b.start for b in blocks] == np.cumsum([0, *map(len, detected[:-1])]).tolist()
    active = np.concatenate([block.per_symbol(block.active) for block in blocks])
    return blocks, np.concatenate(detected), active


def histograms(active):
    return (np.eye(4, dtype=int)[SYMBOLS.T] * active[..., None]).sum(axis=1)


class Released:
    """An uplink that ignores windows, sizes its bursts by the group, and loses some nodes."""

    def __init__(self, lost=(), fatal=()):
        self.lost, self.fatal = ([pack(SYMBOLS[k], 4) for k in nodes] for nodes in (lost, fatal))
        self.sizes = []

    def receive(self, transmission, payloads, consume):
        if set(payloads) & set(self.fatal):
            raise UplinkError("nobody answers")
        self.sizes.append(len(payloads))
        there = np.array([payload not in self.lost for payload in payloads])
        dropped = {int(k): "no sync" for k in np.flatnonzero(~there)}

        def widen(block):
            active = np.tile(there, (len(block.active), 1))
            return consume(replace(block, active=active, gains=None, audit=None, dropped=dropped))

        channel = SimulatedChannel(np.inf, burst_length=100 + 7 * len(payloads))
        kept = [payload for payload in payloads if payload not in self.lost]
        return channel.receive(replace(transmission, window=None), kept, widen)


def test_histograms_audit_and_airtime_add_up_under_fading():
    # Inversion takes 2.6 dB of the SNR.
    channel = SimulatedChannel(2 + 2.6, "measured", fading="rayleigh", burst_length=24)
    blocks, counts, active = listen(channel, screen=True)
    truth, alphabet = histograms(active), np.arange(4.0)
    assert 0.85 < active.mean() < 0.95
    np.testing.assert_array_equal(counts.sum(axis=1), active.sum(axis=1))
    wrong = np.count_nonzero(counts @ alphabet != truth @ alphabet)
    assert 10 < wrong < 500
    audited = [
        b.audit(0, counts[b.start : b.start + len(b.received)], [Function.named("sum")], alphabet)
        for b in blocks
    ]
    assert np.sum(audited) == wrong
    assert sum(block.channel_uses for block in blocks) == channel.channel_uses
    assert 3 <= channel.channel_uses / (4 * 5003) < 3.1


def test_sums_add_up():
    _, sums, _ = listen(SimulatedChannel(30), scheme="sumcomp")
    np.testing.assert_array_equal(sums, SYMBOLS.sum(axis=0))


def test_each_group_has_its_own_noise_even_with_the_same_symbols():
    blocks, _, _ = listen(SimulatedChannel(0), np.zeros((12, 5003), np.uint8))
    received = np.concatenate([block.received for block in blocks])
    assert received.var(axis=0).mean() == pytest.approx(3, rel=0.03)  # 9 if it were shared


def test_the_order_of_the_payloads_does_not_matter():
    order = np.random.default_rng(1).permutation(11)
    _, counts, active = listen(SimulatedChannel(0, "measured", fading="rayleigh"))
    _, again, shuffled = listen(SimulatedChannel(0, "measured", fading="rayleigh"), SYMBOLS[order])
    np.testing.assert_array_equal(again, counts)
    np.testing.assert_array_equal(shuffled, active[:, order])


def test_an_uplink_without_windows_hears_each_group_once():
    blocks, counts, active = listen(uplink := Released(lost=[7]))
    assert uplink.sizes == [4, 4, 3]
    assert np.flatnonzero(~active.all(axis=0)).tolist() == [7]
    assert blocks[0].dropped == {7: "no sync"}
    np.testing.assert_array_equal(counts, histograms(active))
    assert sum(block.channel_uses for block in blocks) == 3 * 4 * 5003


def test_a_group_that_fails_is_dropped_unless_all_do():
    blocks, counts, active = listen(Released(fatal=[2]))
    assert blocks[0].dropped[2] == "nobody answers"
    assert sorted(blocks[0].dropped) == np.flatnonzero(~active.any(axis=0)).tolist()
    assert len(blocks[0].dropped) <= 4
    np.testing.assert_array_equal(counts, histograms(active))
    with pytest.raises(UplinkError, match="nobody answers"):
        listen(Released(fatal=range(11)))


def test_a_hundred_nodes_in_screened_groups():
    receiver = Receiver(screen=True, group_size=20)
    settings = {"trials": 20_000, "impairment": "measured"}
    (point,) = sweep(Constellation(4), 100, [20], receiver=receiver, **settings)
    assert point.errors <= 2  # all at once, and screened, there would be 38
    assert 5 < point.airtime_factor < 7.5
