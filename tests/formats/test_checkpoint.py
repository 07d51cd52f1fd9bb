"""Checkpoints as each version stored them. They must open for ever, so never edit them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from oacfl.codec.state import CodecState
from oacfl.experiment.checkpoint import Checkpoint

STORED = Path(__file__).parent


def test_version_1_keeps_its_ranges_and_example_counts():
    path = STORED / "v1" / "run" / "checkpoint.npz"
    stored = json.loads(np.load(path)["state"].tobytes())["ranges"]
    ranges = CodecState.from_dict(Checkpoint.load(path).codec).ranges
    assert ranges.limits == stored["limits"] != {}
    assert sorted(ranges.examples.values()) == sorted(stored["examples"].values())


def test_version_3_goes_on_in_its_cell_with_each_clients_totals(oacfl_cli, tmp_path):
    run = shutil.copytree(STORED / "v3" / "run", tmp_path / "run")
    before = json.loads((run / "summary.json").read_text())
    assert oacfl_cli("run", "--resume", "--out", run, "--rounds", 3).code == 0
    after = json.loads((run / "summary.json").read_text())
    np.testing.assert_allclose(after["positions"], before["positions"])
    assert sum(after["joules"]) == pytest.approx(sum(r["joules"] for r in after["history"]))
    assert [share == 0 for share in after["participation"]] == [
        share == 0 for share in before["participation"]
    ]


def test_version_2_goes_on_with_its_bases_and_residuals(oacfl_cli, tmp_path):
    run = shutil.copytree(STORED / "v2" / "compressed-run", tmp_path / "run")
    before = Checkpoint.load(run / "checkpoint.npz")
    assert len(before.residuals) == 2
    assert oacfl_cli("run", "--resume", "--out", run, "--rounds", 3).code == 0
    *_, second, third = json.loads((run / "summary.json").read_text())["history"]
    assert second["accuracy"] == before.history[1].accuracy < third["accuracy"]
    assert "1.weight (A)" in third["ranges"]  # a new basis would have no such part yet
