"""Transmissions through the services. The expected histograms are counted from what was sent."""

import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from oacfl_radio.service import NodeClient, RadioChannel, ServiceError
from oacfl_radio.service.progress import ProgressLines

from oacfl import Constellation
from oacfl.channel.uplink import Transmission, UplinkError, load_sender
from oacfl.core.simplex import SimplexConstellation
from oacfl.receiver.guard import LoudNodesError
from oacfl.receiver.receiver import Receiver

LENGTH = 4000  # several bursts
_rounds = itertools.count(1)


class Round:
    """Three clients have handed random symbols to their nodes."""

    def __init__(self, virtual, length=LENGTH, constellation=None, run=7, number=None):
        number = number or next(_rounds)
        self.testbed = virtual.testbed
        self.transmission = Transmission(constellation or Constellation(8), length, run, number)
        self.levels = self.transmission.constellation.levels
        self.symbols = np.random.default_rng([run, number]).integers(self.levels, size=(3, length))
        self.receipts = [self.send(node, self.symbols[node]) for node in range(3)]

    def send(self, partition, symbols, **more):
        config = {"testbed": str(self.testbed.path), "partition-id": partition, **more}
        return load_sender("radio")(self.transmission, symbols.astype(np.uint8), config)

    def hear(self, clients=(0, 1, 2), receiver=None, guard=False, **options):
        channel, receipts = RadioChannel(self.testbed, **options), self.receipts
        heard = (receiver or Receiver()).listen(
            channel,
            self.transmission,
            [receipts[c] for c in clients],
            lambda *both: both,
            guard=guard,
        )
        self.blocks, histograms = zip(*heard, strict=True)
        return np.concatenate(histograms)

    def is_sum_of(self, nodes, histograms):
        """A symbol error in a thousand is allowed; a wrong set of nodes would spoil nearly all."""
        truth = (self.symbols[list(nodes), :, None] == np.arange(self.levels)).sum(axis=0)
        return histograms.shape == truth.shape and (histograms != truth).any(axis=1).mean() <= 1e-3


def test_the_server_hears_the_sum_and_pays_for_all_airtime(virtual, operator):
    current, before = Round(virtual), operator.status().airtime
    assert current.is_sum_of([0, 1, 2], current.hear())
    assert len(current.blocks) > 2
    assert {len(receipt) for receipt in current.receipts} == {18}
    state = operator.status()
    # 192 subcarriers in each 320 samples, at 5 Msps.
    uses = (state.airtime - before).seconds * 5e6 * 192 / 320
    assert sum(b.channel_uses for b in current.blocks) == pytest.approx(uses, rel=1e-4)
    assert (state.round.run, state.round.done, state.round.state) == (7, LENGTH, "finished")
    assert state.activity == "idle"
    assert operator.last_burst().progress == state.round


def test_some_clients_in_any_order_with_two_digits_and_the_joint_decoder(virtual):
    current = Round(virtual, 500, Constellation(8, 2))
    assert current.is_sum_of([0, 2], current.hear([2, 0], Receiver("joint", joint_nodes=1)))
    np.testing.assert_allclose(current.blocks[0].gains, [[1, 1]], atol=0.2)


@pytest.mark.parametrize("levels", [2, 3, 6])
def test_the_simplex_is_heard_whole_and_in_parts(virtual, levels):
    current = Round(virtual, 30_001, SimplexConstellation(levels))
    assert current.is_sum_of([0, 1, 2], current.hear())
    current.transmission = replace(current.transmission, window=(101, 1700))
    current.symbols = current.symbols[:, 101:1700]
    assert current.is_sum_of([0, 2], current.hear([0, 2]))


def test_a_transmission_can_be_heard_again_in_parts_and_from_some_of_its_nodes(virtual):
    current = Round(virtual, 3000)
    whole, symbols = current.transmission, current.symbols
    for clients, (start, stop) in [([0, 2], (100, 1700)), ([1], (2990, 3000)), ([0, 1, 2], (0, 5))]:
        current.transmission = replace(whole, window=(start, stop))
        current.symbols = symbols[:, start:stop]
        assert current.is_sum_of(clients, current.hear(clients))
        assert current.blocks[0].start == start
    with pytest.raises(UplinkError, match="1 nodes can send, and min_nodes is 2"):
        current.hear([1], min_nodes=2)


def test_the_radio_time_of_a_round_is_the_sum_of_its_transmissions(virtual, operator):
    current, lines = Round(virtual, 100), []
    report, seconds = ProgressLines(lines.append), 0
    for clients in ([0, 1], [2]):
        current.hear(clients, on_progress=report)
        seconds += operator.status().round.seconds
    number = current.transmission.round
    assert report.seconds == {number: pytest.approx(seconds)}
    assert lines[-1] == (
        f"radio: 100 symbols from 1 node; round {number} has taken {seconds:.2f} s of radio time"
    )


@pytest.mark.parametrize(("scope", "rest_db"), [("all", 6), ("votes", 0)])
def test_an_attacker_is_loud_in_the_sum_and_nowhere_else(virtual, scope, rest_db):
    current = Round(virtual, 600)
    current.transmission = replace(current.transmission, votes=200)
    attack = {"transmit-power-db": 6.0, "transmit-power-on": scope}
    current.receipts = [
        current.send(node, current.symbols[node], **attack if node == 1 else {})
        for node in range(3)
    ]
    current.hear()
    (block,), sent = current.blocks, Constellation(8).matrix.T[current.symbols]
    for part, power_db in [(slice(200), 6), (slice(200, 600), rest_db)]:
        heard = block.received[part].ravel()
        fitted = np.linalg.lstsq(sent[:, part].reshape(3, -1).T, heard, rcond=None)[0]
        assert 20 * np.log10(abs(fitted / block.gains[0])) == pytest.approx(
            [0, power_db, 0], abs=0.5
        )


def test_the_guard_names_a_loud_node_and_passes_the_others(virtual):
    current = Round(virtual, 300)
    current.receipts[1] = current.send(1, current.symbols[1], **{"transmit-power-db": 10.0})
    with pytest.raises(LoudNodesError) as caught:
        current.hear(guard=True)
    assert list(caught.value.nodes) == [1]
    assert current.is_sum_of([0, 2], current.hear([0, 2], guard=True))


def test_groups_add_up_to_the_histograms_of_all_nodes(virtual):
    current = Round(virtual, 1500)
    assert current.is_sum_of([0, 1, 2], current.hear(receiver=Receiver(group_size=2), guard=True))


def test_runs_and_rounds_are_never_mixed(virtual):
    first, other_run = Round(virtual, 200, number=900), Round(virtual, 200, run=8, number=900)
    assert first.is_sum_of([0, 1, 2], first.hear())
    later = Round(virtual, 200, number=901)
    held = NodeClient(virtual.testbed.nodes[0]).status().jobs
    assert held[-2:] == ("run 8, round 900, transmission 0", "run 7, round 901, transmission 0")
    assert "run 7, round 900, transmission 0" not in held
    first.send(0, first.symbols[0])  # a late client must not displace the present round
    for current in (other_run, later):
        assert current.is_sum_of([0, 1, 2], current.hear())
    for stale in (first, other_run):
        with pytest.raises(ValueError, match="another run, round or model"):
            RadioChannel(virtual.testbed).check(later.transmission, stale.receipts[0])

    # A node that has a receipt, but by now holds only an older round, stays out of the sum.
    virtual.stop(1)
    virtual.start(1)
    first.send(1, first.symbols[1])
    assert later.is_sum_of([0, 2], later.hear())


def test_bad_receipts_and_node_configs_name_their_cause(virtual, monkeypatch):
    current, channel = Round(virtual, 10), RadioChannel(virtual.testbed)
    for payload, cause in [
        (b"", "not a receipt"),
        (b"\2" + current.receipts[0][1:], "not a receipt"),
        (b"\1\11" + current.receipts[0][2:], "names node 9"),
    ]:
        with pytest.raises(ValueError, match=cause):
            channel.check(current.transmission, payload)
    monkeypatch.delenv("OACFL_TESTBED", raising=False)
    with pytest.raises(ValueError, match="--node-config"):
        load_sender("radio")(current.transmission, current.symbols[0], {"partition-id": 0})


def test_two_clients_on_one_radio_are_both_left_out(virtual):
    current = Round(virtual, 100)
    assert current.is_sum_of([2], current.hear([0, 0, 2]))
    assert current.blocks[0].dropped == dict.fromkeys(
        [0, 1], "the radio of ada has a second client"
    )
    with pytest.raises(UplinkError, match="same partition-id"):
        current.hear([0, 0])


def test_a_missed_trigger_costs_nothing(virtual, mid_round):
    current = Round(virtual)
    mid_round(lambda: virtual.radios.deafen(1, 3, after=1))
    assert current.is_sum_of([0, 1, 2], current.hear())


def test_a_killed_service_costs_its_node_until_it_is_back(virtual, mid_round):
    virtual.stop(2)
    command = ["-m", "oacfl", "testbed", "node", "grace", "--testbed", virtual.testbed.path]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE) as process:
        try:
            assert b"grace is listening" in process.stdout.readline()
            current = Round(virtual)
            mid_round(process.kill)
            assert current.is_sum_of([0, 1], current.hear())
        finally:
            process.kill()
    assert all(block.active.tolist() == [[True, True, False]] for block in current.blocks)
    assert current.blocks[0].dropped == {2: "the radio of grace was not heard, or not in sync"}
    with pytest.raises(ServiceError, match="is 'oacfl testbed node 2' running"):
        Round(virtual, 100)

    virtual.start(2)
    current = Round(virtual, 100)
    assert current.is_sum_of([0, 1, 2], current.hear())


def test_an_unplugged_radio_costs_its_node_until_it_is_back(virtual, mid_round, wait_until):
    current = Round(virtual)
    mid_round(lambda: virtual.radios.unplug(0))
    assert current.is_sum_of([1, 2], current.hear())
    with pytest.raises(UplinkError, match="the job needs 3"):
        current.hear(min_nodes=3)
    with pytest.raises(ServiceError, match="no answer from the radio"):
        Round(virtual, 100)

    virtual.radios.plug(0)
    wait_until(lambda: NodeClient(virtual.testbed.nodes[0]).status().connected)
    current = Round(virtual, 100)
    assert current.is_sum_of([0, 1, 2], current.hear())


def test_losing_the_fusion_radio_costs_one_transmission(virtual, operator, mid_round):
    current = Round(virtual)
    mid_round(lambda: virtual.radios.unplug(None))
    with pytest.raises(UplinkError, match="no answer from the radio"):
        current.hear()
    assert operator.status().round.state == "failed"
    virtual.radios.plug(None)
    current = Round(virtual, 100)
    assert current.is_sum_of([0, 1, 2], current.hear())


def test_a_transmission_past_its_deadline_frees_the_radio(virtual, operator, wait_until):
    current = Round(virtual, 2_000_000)
    with pytest.raises(UplinkError, match="did not answer within 1 s"):
        current.hear(timeout_s=1)
    wait_until(lambda: operator.status().activity == "idle")
    assert operator.status().round.error == "it was cancelled"
