import os
import re
import subprocess
import sys

import pytest

from oacfl.experiment.config import RunConfig


@pytest.mark.parametrize("command", ["new", "cer", "reproduce", "doctor", "testbed deploy"])
def test_help_has_plain_brackets(oacfl_cli, command):
    text = oacfl_cli(*command.split(), "--help").out
    assert any(note in text for note in ("[default:", "[required]", "[env var:"))
    assert "\\" not in text


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_the_options_of_a_run_stand_by_stage_with_the_common_ones_first(oacfl_cli, command):
    text = oacfl_cli(command, "--help").out
    sections = re.findall(r"^(\w[\w ]*)[^\n]*:$", text, re.MULTILINE)
    stages = ["Common options", "Data", "Training", "Attack", "Encoding", "Channel"]
    assert [title for title in sections if title in stages] == stages
    flags = re.findall(r"^  --([\w-]+)", text, re.MULTILINE)
    assert len(flags) == len(set(flags))
    assert flags.index("data") < flags.index("snr") < flags.index("levels") < flags.index("columns")
    absent = {name.replace("_", "-") for name in RunConfig.model_fields} - set(flags)
    assert absent == ({"seed", "with-wired"} if command == "sweep" else set())


def test_compiling_is_announced_while_it_happens_and_only_then(tmp_path):
    program = (
        "import numpy, oacfl\n"
        "from oacfl.channel.unpacking import unpack\n"
        "from oacfl.notices import following_notices\n"
        "with following_notices(print):\n"
        "    unpack([bytes(3)], 8, 0, 8)\n"
        "    print('done')"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
        for _ in range(2)
    )
    assert re.fullmatch("compiling the signal kernels.*\ndone\n", cold)
    assert warm == "done\n"


def test_running_out_of_memory_is_one_line(oacfl_cli, monkeypatch):
    from oacfl.experiment import job

    monkeypatch.setattr(job, "load_dataset", lambda config: bytearray(1 << 60))
    result = oacfl_cli("run")
    assert (result.code, result.err.count("\n")) == (2, 1)
    assert "the memory ran out" in result.err
