#!/usr/bin/env bash
# Print the path of a Python of one of the given versions, the earliest listed first.
# Usage: find_python.sh 3.12 3.13
shopt -s nullglob
for version in "$@"; do
    for candidate in "python$version" python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python \
        "${XDG_DATA_HOME:-$HOME/.local/share}/uv/python/cpython-$version".*/bin/python3; do
        # Run it: pyenv has shims for versions that are not active, and they fail.
        "$candidate" -c '
import sys, sysconfig
if sysconfig.get_python_version() != sys.argv[1] or sysconfig.get_config_var("Py_GIL_DISABLED"):
    sys.exit(1)
print(getattr(sys, "_base_executable", sys.executable))' "$version" 2>/dev/null && exit 0
    done
done
exit 1
