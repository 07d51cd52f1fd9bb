"""A sweep's figures, its remarks, and sweeps of apps."""

import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oacfl.experiment.report import charts
from oacfl.experiment.sweep import figures
from oacfl.experiment.sweep.app_settings import as_run_config
from oacfl.experiment.sweep.measures import Measure
from oacfl.experiment.sweep.plots import Plot, Point
from oacfl.experiment.sweep.processes import KilledError, ProcessPool
from oacfl.flower.internals import parse_overrides

EXAMPLES = Path(__file__).parents[2] / "examples"
QUICK = ("--rounds", 2, "--local-steps", 2, "--clients", 3)
T_975 = 4.303  # Student's t with two degrees of freedom, from a printed table
SETTINGS = "rate = 0.3\nname = 'plain'\nfails = false\ndata = 'scale.txt'\nopt.steps = 1\n"


def rows_of(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sweep(oacfl_cli, tmp_path, monkeypatch):
    """Into the folder s, without drawing."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(charts, "render", lambda *arguments, **options: b"")
    monkeypatch.setattr(figures, "draw", lambda plot, *kinds: [b""] * len(kinds))
    return lambda *options: oacfl_cli("sweep", *options, "--jobs", 1, "--out", "s")


@pytest.fixture
def app(tmp_path):
    """examples/legacy with more settings and metrics, and a data file in the working folder."""
    shutil.copytree(EXAMPLES / "legacy", folder := tmp_path / "app")
    own = "context.run_config"
    metrics = f'{{"<b>cer": {own}["rate"] * float(open({own}["data"]).read()), "cer": 7.0}}'
    code = (folder / "legacy_app.py").read_text().replace("(2000,", "(300,")
    fault = f'assert not ({own}["fails"] and server_round == 2), "on purpose"'
    code = code.replace("return loss, {}", f"{fault}\n        return loss, {metrics}")
    (folder / "legacy_app.py").write_text(code)
    with (folder / "pyproject.toml").open("a") as project:
        project.write(SETTINGS)
    (tmp_path / "scale.txt").write_text("10")
    return ("--app", "app", "--rounds", 2, "--clients", 2)


def test_each_metric_is_plotted_against_each_swept_number(sweep):
    grid = ("--grid", "compression=none,low-rank:1,low-rank:4", "--grid", "snr=10,-10")
    assert sweep(*QUICK, *grid).code == 0
    stems = {
        f"{metric}-by-{number}"
        for metric in ("accuracy", "loss", "cer", "uses-per-parameter")
        for number in ("snr", "compression-low-rank")
    } | {"accuracy-by-round", "accuracy-by-total-airtime"}
    assert {path.name for path in Path("s/figures").iterdir()} == {
        f"{s}.{end}" for s in stems for end in ("pdf", "csv")
    }

    results = {(row["compression"] or "none", row["snr"]): row for row in rows_of("s/results.csv")}
    points = rows_of("s/figures/accuracy-by-snr.csv")
    assert [point["snr"] for point in points] == ["-10.0", "10.0"] * 3
    for point in points:
        row = results[point["compression"], point["snr"]]
        seeds = [float(row[f"accuracy_seed_{seed}"]) for seed in range(3)]
        expected = np.mean(seeds), T_975 * np.std(seeds, ddof=1) / 3**0.5, min(seeds), max(seeds)
        found = [float(point[name]) for name in ("mean", "ci95", "lowest", "highest")]
        assert found == pytest.approx(expected, rel=1e-3)
    by_rank = rows_of("s/figures/loss-by-compression-low-rank.csv")
    assert [point["compression-low-rank"] for point in by_rank] == ["", "", *["1.0", "4.0"] * 2]

    Path("s/figures/mine-by-hand.csv").write_text("a,b")
    assert sweep("--resume", "--snr", 10).code == 0
    assert Path("s/figures/mine-by-hand.csv").exists()
    assert not list(Path("s/figures").glob("*-by-snr.*"))


def test_named_cases_that_differ_in_one_number_form_a_line(sweep):
    cases = "".join(f"[cases.{name}]\nsnr = {snr}\n" for name, snr in (("far", 0), ("near", 20)))
    Path("plan.toml").write_text(f"seeds = 1\n{cases}")
    sweep("plan.toml", *QUICK)
    points = rows_of("s/figures/accuracy-by-snr.csv")
    assert [(point["snr"], point["ci95"]) for point in points] == [("0.0", ""), ("20.0", "")]


@pytest.mark.parametrize("kind", ["option", "round", "airtime", "energy"])
@pytest.mark.parametrize(
    ("lines", "means"), [(1, [0.0]), (3, [0.0, 1e-6, 0.5]), (40, [-3.0, 2.0, 1e9])]
)
def test_a_pdf_fits_a_column_and_embeds_its_fonts(kind, lines, means):
    points = [Point(10.0**x, mean, 0.1, mean, mean, 3) for x, mean in enumerate(means)]
    named = {f"_${'long name ' * at}": points for at in range(lines)}
    named["wired"] = [Point(None, means[0], None, means[0], means[0], 1)]
    (pdf,) = figures.draw(Plot(kind, Measure("m", "m", "$m^", len), "x", "x", named), "pdf")
    width, height = map(float, re.search(rb"/MediaBox \[ 0 0 (\S+) (\S+) \]", pdf).groups())
    assert width == 3.5 * 72  # IEEE's column
    assert height < 9 * 72
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_the_page_names_the_data_and_folds_what_repeats(sweep):
    result = sweep(*QUICK, "--grid", "snr=-24,-22,-20,10", "--seeds", 2)
    page = Path("s/report.html").read_text()
    assert "4 cases of mlp on scikit-learn&#39;s digits over simulated air" in page
    kind = "such as: noise has spoilt"
    assert sum(kind in row["remarks"] for row in rows_of("s/results.csv")) >= 2
    for text in (result.out, Path("s/results.md").read_text(), re.sub("</summary>\n.*", "", page)):
        assert text.count(kind) == 1
    assert "a parameter" not in result.out + page


def test_a_regression_is_swept_by_its_error(sweep):
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    np.savez("d.npz", x=inputs, y=inputs.sum(1))
    options = ("--data", "d.npz", "--task", "regression", "--at-round", 1, "--tensorboard")
    result = sweep(*QUICK, *options, "--grid", "learning-rate=0.001,0.1", "--seeds", 2, "--json")
    slow, quick = json.loads(result.out)
    assert quick["rmse"] < quick["rmse_at_round_1"] < slow["rmse"]
    assert Path("s/figures/r2-by-learning-rate.pdf").exists()
    assert len(list(Path("s").glob("runs/*/tensorboard/*"))) == 4


def test_an_apps_settings_and_metrics_are_swept_with_the_link(sweep, app, oacfl_cli):
    grid = ("--grid", "rate=0.5,2", "--grid", "compression=none,low-rank:2")
    result = sweep(*app, *grid, "--run-config", "name='a b'", "--snr", 3, "--seeds", "4,", "--json")
    rows = json.loads(result.out)  # what the app prints has gone to its log
    assert [(row["rate"], row["<b>cer"], row["metric_cer"]) for row in rows] == [
        *[(0.5, 5, 7)] * 2,
        *[(2, 20, 7)] * 2,
    ]
    assert [row["uses_per_parameter"] > 8 for row in rows] == [True, False] * 2
    assert "<b>" not in Path("s/report.html").read_text()
    assert [point["mean"] for point in rows_of("s/figures/b-cer-by-rate.csv")][:2] == [
        "5.0",
        "20.0",
    ]

    folder = Path("s", rows[1]["folders"])
    assert "round 2: loss" in (folder / "log.txt").read_text()
    assert oacfl_cli("run", folder / "config.toml", "--out", "again", "--run-config",
                     f"data='{Path('scale.txt').resolve()}'").code == 0  # fmt: skip
    assert json.loads(Path("again/summary.json").read_text())["metrics"]["loss"] == rows[1]["loss"]


def test_a_sweep_of_an_app_resumes_and_notices_its_inputs(sweep, app):
    def runs(*options):
        result = sweep(*options)
        return len(re.findall(r"^run \d", result.err, re.MULTILINE)), result

    count, first = runs(*app, "--grid", "fails=false,true", "--seeds", 1)
    assert (count, first.code) == (2, 1)
    assert "AssertionError: on purpose" in first.out
    assert runs("--resume")[0] == 1  # an app that crashed halfway has not finished
    assert runs("--resume", "--run-config", "fails=false")[0] == 0
    Path("scale.txt").write_text("20")
    assert runs("--resume")[0] == 1
    Path("app/table.csv").write_text("1")
    assert "table.csv is newer than the finished runs" in runs("--resume")[1].err
    assert runs("--resume", "--input", "app/table.csv")[0] == 1
    with Path("app/legacy_app.py").open("a") as code:
        code.write("# edited\n")
    assert runs("--resume")[0] == 1


def test_a_sweep_within_its_apps_folder_keeps_its_runs(sweep, app, monkeypatch):
    """The folder looks like a sweep's own, and a setting happens to name the sweep's."""
    shutil.move("scale.txt", "app")
    monkeypatch.chdir("app")
    Path("runs").mkdir()
    Path("sweep.toml").write_text("seeds = 1\n[options]\napp = '.'\nname = 's'")
    assert sweep("sweep.toml", *app[2:]).code == 0
    again = sweep("--resume").err
    assert ("1 are done already" in again, "newer" in again) == (True, False)
    with Path("legacy_app.py").open("a") as code:
        code.write("# edited\n")
    assert "done already" not in sweep("--resume").err


def test_a_stated_default_reaches_an_app(sweep, app):
    code = Path("app/legacy_app.py").read_text()
    Path("app/legacy_app.py").write_text(code.replace("(wired,", "(wired, scheme='simplex',"))
    Path("plan.toml").write_text("seeds = 1\n[cases.own]\n[cases.stated]\nscheme = 'generic'\n")
    own, stated = json.loads(sweep("plan.toml", *app, "--json").out)
    assert (own["scheme"], stated["scheme"]) == ("the app's", "generic")
    assert own["channel_uses"] / stated["channel_uses"] == pytest.approx(3.5 / 8, rel=0.1)


@pytest.mark.parametrize(
    "table", ["opt.steps = [1, 2]", "'opt.steps' = [1, 2]", "run-config.opt.steps = [1, 2]"]
)
def test_a_file_names_an_apps_settings(sweep, app, table):
    Path("plan.toml").write_text(f"seeds = 1\n[options]\napp = 'app'\nrate = 1\n[grid]\n{table}")
    assert sweep("plan.toml", *app[2:]).code == 0
    assert [(r["opt.steps"], r["<b>cer"]) for r in rows_of("s/results.csv")] == [
        ("1", "10.0"),
        ("2", "10.0"),
    ]
    assert "2 are done already" in sweep("--resume").err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--grid rat=1,2", "did you mean 'rate'"),
        ("--grid run-config.snr=1,2", "unknown key 'snr'"),
        ("--grid rate=fast", "rate must be a number; got 'fast'"),
        ("--grid fails=0", "must be true or false"),
        ("--grid rate=1,2 --run-config rate=3", "both as a flag and in --grid"),
        ("--grid num-server-rounds=1,2", "rounds and run-config.num-server-rounds set the same"),
        ("--grid local-steps=1,2", "this app has no such setting"),
        ("--grid scheme=simplx", "did you mean 'simplex'"),
        ("--seeds 1 --input absent.csv", "there is no file or folder"),
    ],
)
def test_bad_options_for_an_app(sweep, app, options, message):
    result = sweep(*app, *options.split())
    assert (result.code, message in result.err) == (2, True), result.err
    assert not Path("s").exists()


@given(st.text() | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False) | st.booleans())
def test_any_setting_survives_flowers_run_config(value):
    settings = {"a.b": value, "c": "x.toml"}
    assert parse_overrides(as_run_config(settings)) == settings


def test_a_process_that_dies_is_replaced_once(tmp_path):
    pool = ProcessPool(tmp_path, print)
    try:
        os.kill(first := pool.call(os.getpid), 9)
        assert pool.call(os.getpid) != first
        with pytest.raises(KilledError, match="ended twice, with the status 3"):
            pool.call(os._exit, 3)
    finally:
        pool.close()
