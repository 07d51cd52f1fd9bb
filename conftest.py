"""Settings for every test, doctests included. They must be in place before Flower is imported."""

import atexit
import os
import shutil
import tempfile
from types import SimpleNamespace

import pytest
from hypothesis import settings

_flower_home = tempfile.mkdtemp(prefix="oacfl-flower-")
atexit.register(shutil.rmtree, _flower_home, ignore_errors=True)
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    FLWR_HOME=_flower_home,
    XDG_STATE_HOME=_flower_home,
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

_FAILED = pytest.StashKey[bool]()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        item.stash[_FAILED] = True
    return report


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_teardown(item):
    """After a failure, tear down the shared fixtures too, so that the next test gets new ones.

    A test that fails halfway may leave a service stopped or a radio unplugged.
    """
    clean = False
    try:
        result = yield
        clean = _FAILED not in item.stash
        return result
    finally:
        if not clean:
            # pytest has no public call for this. tests/test_shared_fixtures.py watches over it.
            item.session._setupstate.teardown_exact(None)


@pytest.fixture
def oacfl_cli(capsys):
    """Call the `oacfl` command in this process; the result has `code`, `out` and `err`."""
    from oacfl.cli import main
    from oacfl.core.jit import COMPILING
    from oacfl.notices import notify

    notify(COMPILING)  # it is said once, and which test compiles first is a matter of chance

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=out, err=err)

    return call
