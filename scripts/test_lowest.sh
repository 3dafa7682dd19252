#!/usr/bin/env bash
# Run the tests in a new environment with the lowest version of each dependency that
# pyproject.toml allows, on the lowest Python. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

python=$(scripts/find_python.sh 3.12) || { echo "Found no Python 3.12. Install it." >&2; exit 1; }
"$python" -m venv "$work/env"
export PATH=$work/env/bin:$PATH
pip install --quiet --disable-pip-version-check uv
install=(uv pip install --quiet --python "$work/env/bin/python")
"${install[@]}" --resolution lowest-direct --requirements pyproject.toml
"${install[@]}" --resolution lowest-direct "arviz>=1.0"
"${install[@]}" hypothesis openpyxl pytest pytest-xdist "setuptools>=77" "xugrid>=0.15" \
    furo latex2mathml myst-nb sphinx-argparse
"${install[@]}" --no-deps --no-build-isolation --config-settings editable_mode=compat --editable .
uv pip freeze --quiet --python "$work/env/bin/python" | grep == | paste -sd ' '
pytest "$@"
