#!/usr/bin/env bash
# Install what pip cannot: gmsh's libraries, and the compiler and headers that FFCx uses at run time.
# Usage: system_packages.sh PYTHON. Without the right to install, print the command and fail.
set -euo pipefail
python=$1
apt=() dnf=()
need() { apt+=("$1"); dnf+=("$2"); }

while read -r library debian fedora; do
    need "$debian" "$fedora"
done < <("$python" -c '
import ctypes, sys
for line in sys.stdin:
    try:
        ctypes.CDLL(line.split()[0])
    except OSError:
        print(line, end="")
' <<'LIBRARIES'
libGLU.so.1        libglu1-mesa   mesa-libGLU
libGL.so.1         libgl1         mesa-libGL
libXrender.so.1    libxrender1    libXrender
libXcursor.so.1    libxcursor1    libXcursor
libXfixes.so.3     libxfixes3     libXfixes
libXft.so.2        libxft2        libXft
libfontconfig.so.1 libfontconfig1 fontconfig
libXinerama.so.1   libxinerama1   libXinerama
libgomp.so.1       libgomp1       libgomp
libexpat.so.1      libexpat1      expat
LIBRARIES
)

read -r version include < <("$python" -c '
import sysconfig
print(sysconfig.get_python_version(), sysconfig.get_path("include"))')
echo '#include <stdio.h>' | ${CC:-gcc} -E -x c - >/dev/null 2>&1 || {
    need gcc gcc
    need libc6-dev glibc-devel
}
[ -f "$include/Python.h" ] || need "python$version-dev" "python$version-devel"
"$python" -c 'import ensurepip' 2>/dev/null || need "python$version-venv" "python$version-pip"
[ ${#apt[@]} -gt 0 ] || exit 0

if command -v apt-get >/dev/null; then
    install="apt-get update && apt-get install -y --no-install-recommends ${apt[*]}"
elif command -v dnf >/dev/null; then
    install="dnf install -y ${dnf[*]}"
else
    echo "Install your system's equivalents of these Debian packages, then try again: ${apt[*]}" >&2
    exit 1
fi

if [ "$(id -u)" = 0 ]; then
    as_root=()
elif sudo -n true 2>/dev/null; then
    as_root=(sudo -n)
else
    printf 'System packages are missing. Run this, then try again:\n\n    sudo sh -c "%s"\n\n' \
        "$install" >&2
    exit 1
fi
echo "Installing system packages: $install"
# One unreachable package source must not stop an install from the others.
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive sh -c "${install/ &&/;}"
