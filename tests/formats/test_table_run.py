"""Runs that earlier releases began on a table. Only the table's path in them was made relative."""

import json
import shutil
from pathlib import Path


def test_it_goes_on_with_the_inputs_that_it_had(oacfl_cli, tmp_path):
    run = shutil.copytree(Path(__file__).parent / "v1/table-run", tmp_path / "run")
    before = json.loads((run / "summary.json").read_text())
    assert {"patient_id", "year", "ward=", "ward=NA"} <= set(before["scaling"]["features"])
    for rounds in (3, 4):  # the first resume rewrites the options in today's format
        result = oacfl_cli("run", "--resume", "--out", run, "--rounds", rounds)
        assert result.code == 0, result.err
        assert "read as by oacfl 0.1.0" in result.err
    after = json.loads((run / "summary.json").read_text())
    assert (after["scaling"], after["classes"]) == (before["scaling"], ["?", "ill", "well"])
    assert [r["loss"] for r in after["history"][:2]] == [r["loss"] for r in before["history"]]

    table = run / "visits.csv"
    assert (
        "skipped 'patient_id'"
        in oacfl_cli("run", "--data", table, "--rounds", 1, "--out", tmp_path / "new").err
    )
    table.write_text(table.read_text().replace("1003", "1103"))
    assert "files have changed" in oacfl_cli("run", "--resume", "--out", run, "--rounds", 5).err


def test_a_run_of_the_second_release_goes_on_with_its_inputs(oacfl_cli, tmp_path):
    run = shutil.copytree(Path(__file__).parent / "v3/table-run", tmp_path / "run")
    before = json.loads((run / "summary.json").read_text())
    doors = ["doors=2", "doors=4", "doors=unknown"]
    assert before["scaling"]["features"] == ["RecNum", "fog", "wind", *doors]
    for rounds in (3, 4):  # the first resume rewrites the options in today's format
        result = oacfl_cli("run", "--resume", "--out", run, "--rounds", rounds)
        assert result.code == 0, result.err
    after = json.loads((run / "summary.json").read_text())
    assert after["scaling"] == before["scaling"]
    assert [r["loss"] for r in after["history"][:2]] == [r["loss"] for r in before["history"]]

    new = tmp_path / "new"
    assert oacfl_cli("run", "--data", run / "cars.csv", "--rounds", 1, "--out", new).code == 0
    features = json.loads((new / "summary.json").read_text())["scaling"]["features"]
    assert features == ["year", "doors", "wind", "fog=1", "fog=(gap)"]
