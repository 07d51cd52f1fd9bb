#!/usr/bin/env bash
# Installs the system packages that the tests need and this machine lacks.
set -euo pipefail

missing=()
need() { "${@:2}" >/dev/null 2>&1 || missing+=("$1"); }
need iverilog command -v iverilog
need tcl command -v tclsh
need chromium command -v chromium
need systemd command -v systemd-analyze
need openssl command -v openssl
need dataset-fashion-mnist test -d /usr/share/datasets/fashion-mnist
need libiio0 "${PYTHON:-python3}" -c 'import ctypes.util as u; assert u.find_library("iio")'
# cocotb embeds Python in the simulator, and Debian keeps its Python's library in a package apart.
if [ "$(command -v "${PYTHON:-python3}" | xargs dirname)" = /usr/bin ]; then
    version=$("${PYTHON:-python3}" -c 'import sysconfig; print(sysconfig.get_python_version())')
    need "libpython$version" "${PYTHON:-python3}" -c "import ctypes; ctypes.CDLL('libpython$version.so.1.0')"
fi
[ ${#missing[@]} -eq 0 ] && exit 0

if ! command -v apt-get >/dev/null; then
    echo "The tests need these, by their Debian names: ${missing[*]}. Install them and try again." >&2
    exit 1
fi
echo "Installing what the tests need: ${missing[*]}"
as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" -eq 0 ] || as_root=(sudo "${as_root[@]}")
"${as_root[@]}" apt-get -qq update
"${as_root[@]}" apt-get -qq install --yes --no-install-recommends "${missing[@]}" >/dev/null
