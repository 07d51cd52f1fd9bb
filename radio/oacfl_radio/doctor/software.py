"""Python and the libraries on this computer."""

import json
import platform
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import oacfl
from oacfl_radio.deploy.release import minor_release
from oacfl_radio.doctor import probe
from oacfl_radio.doctor.findings import Finding, Status

#: A test holds these to pyproject.toml.
FLOWER = "flwr>=1.31,<2"
TORCH = "torch>=2.2"
PYLIBIIO = "0.25"
RADIO_EXTRA = ("grpcio", "grpcio-health-checking", "pyadi-iio", "pylibiio", "sigmf", "tomlkit")

_OLDEST_LIBIIO = (0, 24)
_JETSON_RELEASE = Path("/etc/nv_tegra_release")
# JetPack 7, the first for whose GPU there is a torch that oacfl can use.
_FIRST_WITH_GPU = 38
# A Jetson Nano reads torch from an SD card.
_TIMEOUT_S = 180

Found = dict[str, Any]


def check_software(radios: bool) -> Iterator[Finding]:
    """With `radios`, the radio extra is needed; otherwise its absence is only a warning."""
    yield check_python()
    with ThreadPoolExecutor(2) as pool:
        found = {name: pool.submit(run_probe, name) for name in probe.PROBES}
        yield check_flower(found["flower"].result())
        yield check_torch(found["torch"].result())
        yield check_numerics(found["numerics"].result())
        yield check_radio_extra(found["radio-extra"].result(), radios)
        yield check_libiio(found["libiio"].result())


def run_probe(name: str) -> Found:
    # -P keeps this folder's modules from hiding others of the same name.
    command = [sys.executable, "-P", probe.__file__, name]
    try:
        result = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        return {"error": f"it was still loading after {_TIMEOUT_S} s"}
    if result.returncode < 0:
        return {"error": f"it killed Python ({signal.strsignal(-result.returncode)})"}
    try:
        return dict(json.loads(result.stdout.splitlines()[-1]))
    except (ValueError, TypeError, IndexError):
        return {"error": f"it ended Python with status {result.returncode}"}


def check_python() -> Finding:
    detail = (
        f"{platform.python_version()} on {platform.machine()}, with oacfl {oacfl.__version__} "
        f"({sys.executable})"
    )
    if sys.version_info.releaselevel != "final":
        remedy = "this is a pre-release, as Ubuntu 22.04's python3.11 is; install a final release"
        return Finding("python", "warning", detail, _or_installer(remedy))
    return Finding("python", "ok", detail)


def check_flower(found: Found) -> Finding:
    if "error" in found:
        return _unusable("flower", "flwr", found, FLOWER)
    if not minor_release(FLOWER) <= minor_release(found["version"]) < (2, 0):
        detail = f"{found['version']} is installed, and oacfl needs {FLOWER}"
        return Finding("flower", "failed", detail, _pip(f"'{FLOWER}'"))
    return Finding("flower", "ok", found["version"])


def check_torch(found: Found) -> Finding:
    if "error" in found:
        return _unusable("torch", "torch", found, TORCH)
    if minor_release(found["version"]) < minor_release(TORCH):
        detail = f"{found['version']} is installed, and oacfl needs {TORCH}"
        return Finding("torch", "failed", detail, _or_installer(_pip(f"'{TORCH}'")))
    return _judge_device(found)


def _judge_device(found: Found) -> Finding:
    version, gpu = found["version"], found["gpu"]
    if fault := found.get("gpu_fault"):
        remedy = (
            "install a torch that was built for this GPU (on a Jetson: deploy/install.sh --torch), "
            "or hide the GPU with: export CUDA_VISIBLE_DEVICES="
        )
        return Finding("torch", "failed", f"{version} cannot train on {gpu}: {fault}", remedy)
    if gpu:
        return Finding("torch", "ok", f"{version}, with a forward and backward pass on {gpu}")
    if _jetson_linux() < _FIRST_WITH_GPU:
        return Finding("torch", "ok", f"{version}, on the CPU")
    if found.get("cuda"):
        detail = f"{version} does not find this Jetson's GPU, and trains on the CPU"
        remedy = "join the groups video and render, and log in again; unset CUDA_VISIBLE_DEVICES"
    else:
        detail = f"{version} was built without CUDA, so this Jetson's GPU stays idle"
        remedy = _or_installer("")
    return Finding("torch", "warning", detail, remedy)


def _jetson_linux() -> int:
    """The release of a Jetson's system, and 0 on other computers."""
    try:
        found = re.match(rb"# R(\d+) ", _JETSON_RELEASE.read_bytes())
    except OSError:
        return 0
    return int(found[1]) if found else 0


def check_numerics(found: Found) -> Finding:
    if "error" in found:
        return _unusable("numerics", "numba", found, "numba")
    return Finding("numerics", "ok", found["version"])


def check_radio_extra(found: Found, needed: bool) -> Finding:
    versions = {name: _installed(name) for name in RADIO_EXTRA}
    remedy = f"in oacfl's folder, {_pip(repr('.[radio]'))}"
    if missing := [name for name, version in versions.items() if version is None]:
        status: Status = "failed" if needed else "warning"
        detail = f"not installed: {', '.join(missing)}. Radios, real or virtual, need them"
        return Finding("radio-extra", status, detail, remedy)
    if "error" in found:
        return _unusable("radio-extra", "grpc", found, "grpcio-health-checking")
    if versions["pylibiio"] != PYLIBIIO:
        detail = f"pylibiio is {versions['pylibiio']}, and the driver needs {PYLIBIIO}"
        return Finding("radio-extra", "failed", detail, remedy)
    detail = f"pyadi-iio {versions['pyadi-iio']}, grpcio {found['version']}"
    return Finding("radio-extra", "ok", detail)


def check_libiio(found: Found) -> Finding:
    remedy = (
        "on Debian 12, Ubuntu 24.04 or later, run: sudo apt install libiio0. On a Jetson or an "
        "older system, oacfl's deploy/install.sh builds it"
    )
    if found.get("missing") == "iio":
        return Finding("libiio", "skipped", "radios need it, after the radio extra", remedy)
    if "error" in found:
        # Without the library, pylibiio looks for its first function in Python itself.
        symbol = re.search(r"(\S*libiio\S*): undefined symbol: (\w+)", found["error"])
        if symbol:
            detail = f"{symbol[1]} lacks {symbol[2]}: it is too old, or it is libiio 1.x"
        elif re.search(r"undefined symbol|symbol not found|NoneType", found["error"]):
            detail = "the library libiio is not installed; only its Python binding is"
        else:
            detail = f"it cannot be loaded: {found['error']}"
        return Finding("libiio", "failed", detail, remedy)
    detail = f"{found['version']}, with the backends {', '.join(found['backends'])}"
    if "ip" not in found["backends"]:
        return Finding("libiio", "failed", f"{detail}, cannot open a radio at ip:", remedy)
    if minor_release(found["version"]) < _OLDEST_LIBIIO:
        return Finding("libiio", "warning", f"{detail}, is older than the tested 0.24", remedy)
    return Finding("libiio", "ok", detail)


def _unusable(check: str, module: str, found: Found, requirement: str) -> Finding:
    if found.get("missing") == module:
        remedy = _or_installer(_pip(f"'{requirement}'"))
        return Finding(check, "failed", f"{module} is not installed", remedy)
    remedy = _or_installer(_pip(f"--force-reinstall '{requirement}'"))
    # The glibc of a Jetson Nano has little room for the thread-local data of late libraries.
    if late := re.search(r"(/\S+): cannot allocate memory in static TLS", found["error"]):
        remedy = f"load that library first, with: export LD_PRELOAD={late[1]}"
    return Finding(check, "failed", f"it cannot be used: {found['error']}", remedy)


def _pip(arguments: str) -> str:
    return f"run: {sys.executable} -m pip install {arguments}"


def _or_installer(remedy: str) -> str:
    """On a Jetson, pip alone would fetch a torch that the board cannot run."""
    return "in oacfl's folder, run: sudo deploy/install.sh" if _JETSON_RELEASE.exists() else remedy


def _installed(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None
