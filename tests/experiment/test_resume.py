import errno
import os
import signal
import subprocess
import sys

import pytest

from oacfl.experiment.config import RunConfig
from oacfl.experiment.folder import claim_folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "options",
    [
        "--strategy fedadam --error-feedback --partition dirichlet --model cnn",
        "--strategy fedavgm --channel rayleigh --aggregator median --attackers 1 --attack noise",
        "--strategy fedavgm --channel wired --model cnn",
        "--strategy fedyogi --channel analog",
        "--compression low-rank:4 --sample 2 --aggregator median --strategy fedadam",
        "--airtime 0.5 --sample 2",
        "--sample 2 --error-feedback --attackers 1 --attack ipm --attack-strength 0.5",
    ],
)
def test_an_extended_run_equals_an_uninterrupted_one(train, oacfl_cli, options):
    options = [*options.split(), "--clients", 3]
    whole, part = (train(*options, "--rounds", rounds)["folder"] for rounds in (4, 2))
    assert oacfl_cli("run", "--resume", "--out", part, "--rounds", 4).code == 0
    assert contents(part) == contents(whole)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_ends_as_if_it_had_not_been(train, oacfl_cli, tmp_path, stop):
    options = ["--rounds", "25", "--local-steps", "10", "--clients", "4", "--error-feedback"]
    folder = tmp_path / "stopped"
    with subprocess.Popen(
        [sys.executable, "-m", "oacfl", "run", *options, "--out", folder],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        assert any(line.startswith("round 2/") for line in process.stdout)
        process.send_signal(stop)
        errors = process.communicate(timeout=60)[1]
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert "oacfl run --resume --out" in errors
        assert "Traceback" not in errors
    assert not (folder / "summary.json").exists()
    assert "Resuming after round" in oacfl_cli("run", *options, "--out", folder, "--resume").out
    assert contents(folder) == contents(train(*options)["folder"])


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:9000] + b"????" + b[9004:]]
)
def test_a_damaged_checkpoint_destroys_nothing(train, refused, damage):
    folder = train("--rounds", 1)["folder"]
    checkpoint = folder / "checkpoint.npz"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    before = contents(folder)
    assert "is damaged" in refused("run", "--resume", "--out", folder, "--rounds", 2)
    assert contents(folder) == before


def test_a_full_disk_destroys_nothing(train, oacfl_cli, refused, monkeypatch):
    folder = train("--rounds", 1)["folder"]
    before, sync = contents(folder), os.fsync

    def full(descriptor):
        if os.fstat(descriptor).st_size > 10_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        message = refused("run", "--resume", "--out", folder, "--rounds", 3)
    assert "No space left on device" in message
    assert "up to round 1 is saved" in message
    assert contents(folder)["checkpoint.npz"] == before["checkpoint.npz"]
    assert oacfl_cli("run", "--resume", "--out", folder).code == 0
    assert contents(folder) == contents(train()["folder"])


def test_a_run_is_not_resumed_as_something_else(train, refused):
    folder = train()["folder"]
    resume = ("run", "--resume", "--out", folder)
    assert "has snr = 10.0 and cannot be resumed with 3.0" in refused(*resume, "--snr", 3)
    assert "3 rounds already" in refused(*resume, "--rounds", 2)
    assert "add --resume" in refused("run", "--out", folder)
    with claim_folder(RunConfig(out=str(folder), resume=True)):
        assert "another run is working" in refused(*resume)
