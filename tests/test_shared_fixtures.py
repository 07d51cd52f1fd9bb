"""The root conftest.py replaces shared fixtures after a failure, and only then."""

import shutil
import subprocess
import sys
from pathlib import Path

SUITE = """
import pytest

def tracked(name):
    print(f"\\n@build-{name}")
    yield []
    print(f"\\n@close-{name}")

@pytest.fixture(scope="session")
def room():
    yield from tracked("room")

@pytest.fixture(scope="module")
def testbed(room):
    yield from tracked("testbed")

@pytest.fixture
def damage(request, testbed, room):
    testbed.append("stopped")
    room.append("dark")
    assert request.param != "setup"
    yield request.param
    assert request.param != "teardown"

@pytest.mark.parametrize("damage", ["{phase}"], indirect=True)
def test_fails(damage):
    assert damage != "call"

def test_the_next_starts_afresh(testbed, room):
    assert testbed == room == []
    testbed.append("used")

def test_a_pass_keeps_them(testbed):
    assert testbed == ["used"]
"""


def test_a_failure_in_any_phase_does_not_reach_the_next_test(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "conftest.py", tmp_path)
    for phase in ("setup", "call", "teardown"):
        (tmp_path / f"test_{phase}.py").write_text(SUITE.replace("{phase}", phase))
    command = [sys.executable, "-m", "pytest", "-qs", "--tb=no", "-rfE", "--rootdir", tmp_path]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    lines = result.stdout.splitlines()

    faults = [line.split()[:2] for line in lines if line.startswith(("FAILED", "ERROR"))]
    assert faults == [
        ["FAILED", "test_call.py::test_fails[call]"],
        ["ERROR", "test_setup.py::test_fails[setup]"],
        ["ERROR", "test_teardown.py::test_fails[teardown]"],
    ], result.stdout + result.stderr
    # Each of the three files builds once for the test that fails, and once for the other two.
    for name in ("room", "testbed"):
        assert lines.count(f"@build-{name}") == lines.count(f"@close-{name}") == 6
