import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from oacfl.experiment import client, data, job
from oacfl.experiment.report import charts

QUICK = ("--rounds", 3, "--local-steps", 2, "--clients", 3)
T_975 = 4.303  # Student's t with two degrees of freedom, from a printed table


@pytest.fixture
def sweep(oacfl_cli, tmp_path, monkeypatch):
    """A sweep in this process and without pictures; the result also has the CSV file's rows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments, **options: b"")

    def run(*arguments):
        result = oacfl_cli("sweep", *arguments, "--jobs", 1, "--out", "s")
        result.rows = read_rows(tmp_path / "s")
        return result

    return run


def read_rows(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        return {row["case"]: row for row in csv.DictReader(file)}


def test_a_grid_gives_the_means_and_intervals_of_single_runs(sweep, train, tmp_path, monkeypatch):
    singles = [train(*QUICK, "--snr", 0, "--levels", 4, "--seed", seed) for seed in range(3)]
    loads, load = [], data.load_dataset
    monkeypatch.setattr(data, "load_dataset", lambda config: loads.append(1) or load(config))
    budget = max(sum(r["channel_uses"] for r in s["history"][:2]) for s in singles)
    grid = ("--grid", "snr=0,10", "--grid", "levels=4,16")
    result = sweep(*QUICK, *grid, "--at-airtime", f"{budget},1e9", "--at-round", 1, "--json")
    assert list(result.rows) == [f"snr={s}, levels={q}" for s in (0, 10) for q in (4, 16)]
    assert len(loads) == 1

    row, accuracies = result.rows["snr=0, levels=4"], [single["accuracy"] for single in singles]
    assert [float(row[f"accuracy_seed_{seed}"]) for seed in range(3)] == accuracies
    margin = T_975 * np.std(accuracies, ddof=1) / np.sqrt(3)
    assert float(row["accuracy_ci95"]) == pytest.approx(margin, rel=1e-3)
    by_round = np.mean([[r["accuracy"] for r in s["history"]] for s in singles], axis=0)
    columns = ("accuracy_at_round_1", f"accuracy_at_{budget}_uses", "accuracy")
    assert [float(row[column]) for column in columns] == pytest.approx(by_round)
    assert result.rows["snr=0, levels=16"][columns[1]] == ""  # its first round takes longer
    assert json.loads(result.out)[0]["accuracy"] == float(row["accuracy"])

    cell = f"{100 * by_round[-1]:.2f} ± {100 * float(row['accuracy_ci95']):.2f}"
    markdown = (tmp_path / "s" / "results.md").read_text()
    assert f"| case | levels=4 | levels=16 |\n|---|---|---|\n| snr=0 | {cell} |" in markdown
    assert f"| {cell} † |" in markdown
    assert cell in (tmp_path / "s" / "report.html").read_text()


def test_named_cases_refusals_and_names_that_stay_text(sweep, tmp_path):
    (tmp_path / "plan.toml").write_text(
        'seeds = [5]\n[options]\nchannel = "wired"\n[grid]\naggregator = ["mean", "max"]\n'
        '[cases.floats]\n[cases."=<b>|x"]\naggregator = "median"\nsample = "none"\n'
    )
    result = sweep("plan.toml", *QUICK, "--sample", 2)
    assert result.code == 0
    assert [(name, row["status"], row["sample"]) for name, row in result.rows.items()] == [
        ("floats, aggregator=mean", "done", "2"),
        ("floats, aggregator=max", "refused", "2"),
        ("'=<b>|x", "done", ""),
    ]
    assert "Flower's own strategies" in result.rows["floats, aggregator=max"]["remarks"]
    assert result.err.index("is refused") < result.err.index("run 1/2")
    assert "<b>" not in (tmp_path / "s" / "report.html").read_text()
    assert r"| =\<b\>\|x |" in (tmp_path / "s" / "results.md").read_text()


def test_a_resumed_sweep_does_only_what_is_missing_or_changed(sweep, tmp_path, monkeypatch):
    def write_data(seed):
        inputs = np.random.default_rng(seed).normal(size=(60, 3))
        np.savez(tmp_path / "mine.npz", x=inputs, y=(inputs[:, 0] > 0).astype(int))

    write_data(0)
    evaluations, evaluate = [], client.evaluate

    def failing_once(*arguments):
        evaluations.append(1)
        if len(evaluations) == 6:
            raise MemoryError("no room")
        return evaluate(*arguments)

    monkeypatch.setattr(job, "evaluate", failing_once)
    first = sweep(*QUICK, "--data", "mine.npz", "--channel", "wired", "--seeds", 2)
    (row,) = first.rows.values()
    assert (first.code, row["status"], row["seeds"]) == (1, "failed", "1")
    assert "seed 1 failed: MemoryError: no room" in first.out
    assert "(1 of 2 seeds)" in first.out
    assert (sweep("--resume").code, len(evaluations)) == (0, 6 + 1)
    assert (sweep("--resume", "--seeds", 3).code, len(evaluations)) == (0, 7 + 3)
    assert "add --resume" in sweep("--seeds", 1).err
    write_data(1)
    assert (sweep("--resume").code, len(evaluations)) == (0, 10 + 9)


def test_interrupted_workers_end_and_their_sweep_resumes(oacfl_cli, tmp_path):
    options = [*map(str, QUICK), "--rounds", "12", "--channel", "wired", "--seeds", "3"]
    with subprocess.Popen(
        [sys.executable, "-m", "oacfl", "sweep", *options, "--jobs", "2", "--out", tmp_path / "a"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any("2 at a time" in line for line in process.stderr)
        while process.poll() is None and not any(tmp_path.glob("a/runs/*/checkpoint.npz")):
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        errors = process.communicate(timeout=60)[1]  # ends when no worker holds the pipe
    assert process.returncode == 130
    assert "oacfl sweep --resume --out" in errors
    assert "Traceback" not in errors
    assert oacfl_cli("sweep", "--resume", "--jobs", 1, "--out", tmp_path / "a").code == 0
    assert oacfl_cli("sweep", *options, "--jobs", 1, "--out", tmp_path / "b").code == 0
    assert read_rows(tmp_path / "a") == read_rows(tmp_path / "b")
    assert (tmp_path / "a" / "accuracy.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "say what to sweep"),
        ("--grid snr", "as in snr=0,10"),
        ("--grid snrr=1", "did you mean 'snr'"),
        ("--grid snr=0,loud", "snr must be a valid number; got 'loud'"),
        ("--grid snr=1,1.0", "lists a value twice"),
        ("--grid snr=0,1 --snr 2", "both as a flag and in --grid"),
        ("--grid seed=0,1", "use seeds"),
        ("--grid aggregator=medain,mena", "every case is refused; aggregator=medain: unknown"),
        ("--grid snr=0,1 --seeds 6000", "12,000 runs"),
        ("--seeds 0", "seeds must be a count"),
        ("--seeds 1 --at-airtime lots", "at-airtime takes numbers"),
        ("--seeds 1 --jobs 0", "jobs must be at least 1"),
        ("--resume --out nowhere", "no sweep to resume"),
    ],
)
def test_bad_flags_are_refused(refused, tmp_path, options, message):
    assert message in refused("sweep", "--jobs", 1, *options.split())
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 3", "format_version 3"),
        ("", "names nothing to sweep"),
        ("snr = 3", "snr belongs under [options]"),
        ("[grids]", "did you mean 'grid'"),
        ("[grid]\nsnr = []", "no value for snr"),
        ("[[cases]]\nsnr = 1", "[cases.NAME]"),
        ("[cases.a]\nrounds = 0", "case 'a': rounds must be greater"),
        ("[cases.a]\nround = 1", "[cases.a]: unknown key 'round'"),
        ("at-round = 1.5", "at-round must be a valid integer"),
    ],
)
def test_a_bad_file_is_refused(refused, tmp_path, text, message):
    (tmp_path / "plan.toml").write_text(text)
    assert message in refused("sweep", "plan.toml")


def test_under_a_budget_a_stated_default_is_a_case_of_its_own(sweep, tmp_path):
    cases = "[cases.open]\n[cases.stated]\nscheme = 'generic'\n"
    (tmp_path / "plan.toml").write_text(f"seeds = 1\n[options]\nairtime = 1.2\n{cases}")
    assert sweep("plan.toml", *QUICK).code == 0
    summaries = (path.read_text() for path in tmp_path.glob("s/runs/*/summary.json"))
    schemes = sorted(json.loads(text)["config"]["scheme"] for text in summaries)
    assert schemes == ["generic", "simplex"]
