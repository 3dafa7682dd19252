#!/usr/bin/env bash
# Install the last commit as a wheel and from a git URL, each into a new environment, move the
# source away, and run the sheep demo and a small fit there.
# Usage: check_installs.sh [PYTHON_VERSION...]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
[ $# -gt 0 ] || set -- 3.12 3.13
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$root" checkout
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

for version in "$@"; do
    python=$("$root/scripts/find_python.sh" "$version") || {
        echo "Found no Python $version. Install it, or name the versions you have." >&2
        exit 1
    }
    "$root/scripts/system_packages.sh" "$python"
    for route in wheel git; do
        echo "== Python $version, $route"
        bin=$work/$route-$version/bin
        "$python" -m venv "$route-$version"
        if [ $route = wheel ]; then
            "$bin/pip" wheel --quiet --no-deps --wheel-dir dist ./checkout
            "$bin/pip" install --quiet --no-compile dist/dkfem-*.whl
        else
            "$bin/pip" install --quiet --no-compile "git+file://$work/checkout"
        fi
        mv checkout moved
        PATH=$bin:$PATH "$bin/dkfem" doctor
        "$bin/python" moved/demos/sheep_spread.py --out study/out
        "$bin/dkfem" example iberia study
        "$bin/mpirun" -n 2 "$bin/dkfem" fit study/iberia.toml --runs 30 --out study/fit
        ls study/out/{result.nc,*.png} study/fit/fit.html "$bin"/../lib/*/site-packages/dkfem/py.typed
        mv moved checkout
        rm -rf study dist "$route-$version"
    done
done
echo "Every install ran the sheep demo and a fit."
