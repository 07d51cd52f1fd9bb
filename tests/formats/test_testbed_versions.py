"""Version 2 of the testbed file adds the command key, and version 3 the firmware and times."""

from pathlib import Path

import pytest
from oacfl_radio.protocol import Times
from oacfl_radio.service import read_testbed

STORED = Path(__file__).parent


@pytest.mark.parametrize(("version", "key"), [("v1", None), ("v2", "tls/command.secret")])
def test_every_host_knows_the_command_key_if_there_is_one(version, key):
    testbed = read_testbed(STORED / version / "testbed.toml")
    files = {host.command_key_file for host in (testbed.fusion, *testbed.nodes)}
    assert files == {key and STORED / version / key}


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_older_file_means_our_firmware_at_the_assumed_times(version):
    testbed = read_testbed(STORED / version / "testbed.toml")
    assert (testbed.firmware, testbed.times) == ("oacfl", Times())


def test_version_3_has_the_firmware_and_the_times():
    testbed = read_testbed(STORED / "v3" / "testbed.toml")
    assert {host.radio.firmware for host in (testbed.fusion, *testbed.nodes)} == {"stock"}
    assert (testbed.spreading, testbed.turnaround_s) == (4, 0.047)
    assert testbed.times == Times(retune_s=0.051, sample_s=6.1e-7, burst_s=0.0028)
