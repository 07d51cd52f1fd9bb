"""`oacfl sweep --scheduler`, on a real scheduler with two workers."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from oacfl.experiment.sweep import figures, parcel
from tests.experiment.dask_cluster import Cluster

EXAMPLES = Path(__file__).parents[2] / "examples"
MODEL = """
import json
from pathlib import Path
from torch import nn
from layers import hidden

def build(shape, classes):
    width = json.loads(Path(__file__).with_name("width.json").read_text())
    return nn.Sequential(*hidden(shape[0], width), nn.Linear(width, classes))
"""
LAYERS = "from torch import nn\ndef hidden(m, n): return nn.Linear(m, n), nn.Dropout(), nn.ReLU()"
SWEEP = (
    *("--model", "lab/net.py:build", "--data", "lab/data.npz", "--input", "lab/width.json"),
    *("--grid", "scheme=generic,simplex", "--grid", "snr=-15,-5,5,15"),
    *("--rounds", "3", "--local-steps", "5", "--clients", "3"),
)


@pytest.fixture
def cluster(tmp_path_factory):
    with contextlib.closing(Cluster(tmp_path_factory.mktemp("dask"))) as running:
        yield running


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "draw", lambda plot, *kinds: [b""] * len(kinds))
    (folder := tmp_path / "lab").mkdir()
    for name, text in {"net.py": MODEL, "layers.py": LAYERS, "width.json": "12"}.items():
        (folder / name).write_text(text)
    inputs = np.random.default_rng(0).normal(size=(300, 5))
    np.savez(folder / "data.npz", x=inputs, y=inputs[:, :3].argmax(1))
    return folder


def start_sweep(*options):
    command = [sys.executable, "-m", "oacfl", "sweep", *options]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_24_runs_give_the_local_results_whoever_is_killed(oacfl_cli, cluster, lab, tmp_path):
    cluster.add_worker()
    cluster.add_worker()
    assert oacfl_cli("sweep", *SWEEP, "--jobs", 1, "--out", "local").code == 0
    cluster.wait_for_workers()
    with start_sweep(*SWEEP, "--scheduler", cluster.address, "--out", "far") as sweep:
        try:
            assert any("24 runs in far, 2 at a time" in line for line in sweep.stderr)
            lab.rename(tmp_path / "hidden")  # the workers must do without this disk
            assert any(line.startswith("run 8/24") for line in sweep.stderr)
            orphans = psutil.Process(cluster.workers[0].pid).children()
            cluster.workers[0].kill()
            assert any(line.startswith("run 14/24") for line in sweep.stderr)
        finally:
            sweep.kill()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("far/runs/*/summary.json")}
    assert len(finished) >= 14
    wait_until(lambda: not psutil.Process(cluster.workers[1].pid).children())
    wait_until(lambda: not any(cluster.folder.glob("worker-1/**/data.npz")))
    with contextlib.suppress(psutil.NoSuchProcess):
        wait_until(lambda: all(orphan.status() == psutil.STATUS_ZOMBIE for orphan in orphans))

    (tmp_path / "hidden").rename(lab)
    result = oacfl_cli("sweep", "--resume", "--out", "far", "--scheduler", cluster.file)
    assert result.code == 0, result.err
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    for path in (tmp_path / "local").rglob("*"):
        if path.suffix in (".csv", ".toml", ".json", ".pt"):
            twin = tmp_path / "far" / path.relative_to(tmp_path / "local")
            assert twin.read_bytes() == path.read_bytes(), path
    assert oacfl_cli("run", "--resume", "--out", next(iter(finished)).parent).code == 0


def test_an_app_and_its_files_reach_a_worker_that_joins_later(
    oacfl_cli, cluster, lab, tmp_path, monkeypatch
):
    code = (EXAMPLES / "legacy" / "legacy_app.py").read_text()
    code = code.replace(
        "    zeros =",
        "    from pathlib import Path\n"
        "    for key in ('near', 'far', 'linked', 'home'):\n"
        "        assert Path(context.run_config[key]).expanduser().read_text() == '12'\n"
        "    open('written.txt', 'w').write('by the app')\n    zeros =",
    )
    shutil.copytree(EXAMPLES / "legacy", app := lab / "app")
    (app / "legacy_app.py").write_text(code)
    for name in ("other.json", "behind.json", "mine.json"):
        shutil.copy(lab / "width.json", lab / name)
    (tmp_path / "link").symlink_to(lab)
    monkeypatch.setenv("HOME", str(lab))
    with (app / "pyproject.toml").open("a") as project:
        project.write(f"near = 'lab/width.json'\nfar = '{lab / 'other.json'}'\n")
        project.write("linked = 'link/behind.json'\nhome = '~/mine.json'\n")
    options = ("--app", "lab/app", "--grid", "snr=0,10", "--rounds", "2", "--seeds", "2")
    assert oacfl_cli("sweep", *options, "--jobs", 1, "--out", "local").code == 0
    with start_sweep(*options, "--scheduler", cluster.address, "--out", "far") as sweep:
        try:
            assert any("has no worker yet" in line for line in sweep.stderr)
            lab.rename(tmp_path / "hidden")
            cluster.add_worker("--nthreads", 2, "--nanny")
            errors = sweep.communicate(timeout=200)[1]
        finally:
            sweep.kill()
    assert sweep.returncode == 0, errors
    assert Path("far/results.csv").read_text() == Path("local/results.csv").read_text()
    assert len(list(tmp_path.glob("far/runs/*/app/written.txt"))) == 4
    summary = json.loads(next(tmp_path.glob("far/runs/*/summary.json")).read_text())
    assert summary["config"]["run-config: far"] == str(lab / "other.json")


def test_what_is_too_large_to_send_is_named(lab, monkeypatch):
    monkeypatch.setattr(parcel, "MOST_BYTES", 1000)
    notes = []
    _, packed = parcel.pack([lab / "data.npz", lab / "net.py"], notes.append)
    assert packed == {lab / "net.py"}
    assert len(notes) == 1
    assert notes[0].startswith(f"{lab / 'data.npz'} would take the inputs past")


def test_a_bad_scheduler_is_refused(refused, lab, monkeypatch):
    from oacfl.experiment.sweep import cluster

    def message(scheduler, *options):
        return refused("sweep", "--seeds", 1, "--scheduler", scheduler, *options)

    for address in ("", "inproc://x", "127.0.0.1"):
        assert "scheduler must be an address" in message(address)
    assert "names no address" in message(lab / "width.json")
    assert "one testbed" in message("tcp://127.0.0.1:1", "--channel", "radio")
    monkeypatch.setattr(cluster, "_PATIENCE", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert f"no Dask scheduler answers at {address}" in message(address)
    assert not Path("sweeps").exists()
