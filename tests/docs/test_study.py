"""how-to/study.md, run as it stands."""

import csv
import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "how-to" / "study.md").read_text()
COMMANDS = [shlex.split(line) for line in re.findall(r"^oacfl (sweep .*)", PAGE, re.MULTILINE)]


@pytest.mark.parametrize("out", ["own", "quickstart", "legacy"])
def test_one_command_gives_the_figure(oacfl_cli, tmp_path, monkeypatch, out):
    monkeypatch.chdir(tmp_path)
    Path("my_model.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1])
    shutil.copytree(ROOT / "examples", "examples")
    (command,) = [words for words in COMMANDS if words[-1] == out]
    result = oacfl_cli(*command)
    assert result.code == 0, result.err

    figure = Path(re.search(rf"`({out}/figures/\S+\.pdf)`", PAGE)[1])
    assert figure.read_bytes().startswith(b"%PDF")
    with figure.with_suffix(".csv").open(encoding="utf-8-sig") as file:
        points = list(csv.DictReader(file))
    assert all(point["seeds"] == "3" and point["ci95"] for point in points)
    means = {(point["scheme"], float(point["snr"])): float(point["mean"]) for point in points}
    better = min if out == "legacy" else max
    for scheme in ("generic", "simplex", "non-coherent"):
        assert better(means[scheme, -20], means[scheme, 0]) != means[scheme, -20]
    assert better(means["non-coherent", -20], means["generic", -20]) != means["non-coherent", -20]
