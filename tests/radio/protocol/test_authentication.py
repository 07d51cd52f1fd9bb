"""Who can make a node send. The other fusion node and its recordings are emulated too."""

import time
from contextlib import contextmanager

import pytest
from oacfl_radio.protocol import FusionController, NodeAgent, run_job
from oacfl_radio.protocol.authentication import Signer, Verifier
from oacfl_radio.virtual import VirtualTestbed

from oacfl import Constellation

KEY, OTHER_KEY = b"k" * 32, b"o" * 32
EIGHT = Constellation(8)


@contextmanager
def holding(testbed, ticket):
    with NodeAgent(0, testbed.settings(0), key=KEY) as agent:
        agent.load("round 1", [3] * 50, EIGHT, ticket=ticket)
        yield agent


def test_any_changed_bit_breaks_the_seal():
    sealed = Signer(KEY).seal(b"command", 0.05)
    for bit in range(8 * len(sealed)):
        changed = (int.from_bytes(sealed) ^ 1 << bit).to_bytes(len(sealed))
        with pytest.raises(ValueError, match="not from this testbed"):
            Verifier(KEY).open(changed)


def test_a_restarted_fusion_node_is_obeyed_and_its_earlier_commands_are_not():
    verifier, earlier = Verifier(KEY), Signer(KEY).seal(b"earlier", 0)
    assert verifier.open(Signer(KEY).seal(b"later", 0.25)) == (b"later", 0.25)
    with pytest.raises(ValueError, match="replay"):
        verifier.open(earlier)


def test_a_fusion_host_that_restarts_in_1970_is_obeyed_and_replays_are_not(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with VirtualTestbed(1) as testbed, holding(testbed, 0) as agent:
        for boot_ns in (time.time_ns(), time.time_ns() - 3600 * 10**9, 0, 0):
            monkeypatch.setattr(time, "time_ns", lambda now=boot_ns: now)
            recorded = Signer(KEY).seal(b"recorded", 0)
            with FusionController(testbed.settings(), key=KEY) as fusion:
                assert fusion.synchronise([0]) == (0,)
            with pytest.raises(ValueError, match="replay"):
                agent._verifier.open(recorded)


def test_the_counter_outlasts_a_power_cut_that_loses_its_last_writes(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    now, file, verifier, signer = (
        time.time_ns(),
        tmp_path / "oacfl/command-counter",
        Verifier(KEY),
        Signer(KEY),
    )
    verifier.open(signer.seal(b"", 0))
    on_disk = file.read_bytes()
    monkeypatch.setattr(time, "time_ns", lambda: now + 30 * 10**9)
    verifier.open(signer.seal(b"", 0))
    file.write_bytes(on_disk)
    monkeypatch.setattr(time, "time_ns", lambda: 0)
    assert verifier.open(Signer(KEY).seal(b"after the cut", 0))[0] == b"after the cut"


def test_a_counter_that_cannot_be_kept_is_warned_of_once(monkeypatch, tmp_path, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "file"))
    signer, verifier = Signer(KEY), Verifier(KEY)
    assert [verifier.open(signer.seal(b"x", 0))[0] for _ in range(2)] == [b"x", b"x"]
    assert caplog.text.count("set XDG_STATE_HOME") == 1


def test_a_short_key_is_refused():
    with pytest.raises(ValueError, match="at least 16 bytes"):
        Signer(b"secret")


@pytest.mark.parametrize("key", [None, OTHER_KEY])
def test_a_node_stays_silent_for_another_testbed(key):
    with (
        VirtualTestbed(1) as testbed,
        holding(testbed, 0) as agent,
        FusionController(testbed.settings(), key=key) as stranger,
    ):
        assert stranger.aggregate([0], "round 1", 50, EIGHT).absent == (0,)
        assert agent.status.commands == 0
        assert "not from this testbed" in agent.status.error


def test_a_recorded_command_is_refused_even_by_a_node_that_has_restarted(monkeypatch):
    with VirtualTestbed(1) as testbed, FusionController(testbed.settings(), key=KEY) as fusion:
        signer, recorded = fusion._downlink._signer, []
        seal = signer.seal
        monkeypatch.setattr(signer, "seal", lambda *a: recorded.append(seal(*a)) or recorded[-1])

        def replay():
            monkeypatch.setattr(signer, "seal", lambda *_: recorded[-1])
            burst = fusion.aggregate([0], "round 1", 50, EIGHT)
            assert abs(burst.sounded_gains[0]) < 0.01

        with holding(testbed, 11) as agent:
            (burst,) = run_job(fusion, [0], "round 1", 50, EIGHT, tickets={0: 11})
            assert EIGHT.decode(burst.received, 1)[:, 3].all()
            replay()
            assert "replay" in agent.status.error
        with holding(testbed, 12) as agent:
            replay()
            assert "lacks the ticket" in agent.status.error
