"""Sweep files and a sweep's folder as each version stored them. Never edit those files."""

import csv
import json
import shutil
from pathlib import Path

from oacfl.experiment.sweep.plan import build_sweep, read_sweep

STORED = Path(__file__).resolve().parent


def test_version_1():
    sweep = build_sweep(read_sweep(STORED / "v1" / "sweep.toml"))
    assert (sweep.seeds, sweep.at_airtime, sweep.at_round) == ([0, 4], [200_000], [1])
    assert {case.name: case.options for case in sweep.expand()} == {
        "wired, sample=none": {"rounds": 2, "channel": "wired"},
        "wired, sample=2": {"rounds": 2, "channel": "wired", "sample": 2},
        "four levels": {"rounds": 2, "levels": 4, "sample": 3},
    }


def test_version_2():
    sweep = build_sweep(read_sweep(STORED / "v2" / "sweep.toml"))
    shared = {
        "app": str(STORED.parents[1] / "examples" / "quickstart"),
        "run-config.learning-rate": 0.05,
        "run-config.local-epochs": 2,
    }
    assert sweep.inputs == [str(STORED / "v2" / "testbed.toml")]
    assert {case.name: case.options for case in sweep.expand()} == {
        f"compression={name}, local-epochs=2": shared | {"compression": name}
        for name in ("none", "low-rank:4")
    }


def test_a_folder_of_the_second_release_goes_on_with_its_runs_and_its_inputs(oacfl_cli, tmp_path):
    """Of its two runs one has finished, and the other has only its checkpoint."""
    folder = shutil.copytree(STORED / "v3", tmp_path / "v3") / "table-sweep"
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        before = list(csv.DictReader(file))
    options = ("--resume", "--out", folder, "--jobs", 1, "--grid", "snr=0,10,20")
    result = oacfl_cli("sweep", *options)
    assert (result.code, "1 are done already" in result.err) == (0, True), result.err
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        after = list(csv.DictReader(file))
    assert [{name: row[name] for name in before[0]} for row in after[:2]] == before
    summaries = [json.loads(path.read_text()) for path in folder.glob("runs/*/summary.json")]
    assert [summary["scaling"] for summary in summaries] == [summaries[0]["scaling"]] * 3
