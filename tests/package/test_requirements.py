"""What dkfem imports is declared, and what is declared is pinned."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# These come with DOLFINx or numba, in the versions that they need.
BUNDLED = {"cffi", "dolfinx", "ffcx", "llvmlite", "petsc4py", "slepc4py"}


def by_name(lines):
    return {canonicalize_name(r.name): r for r in map(Requirement, lines)}


def test_the_pins_satisfy_the_project():
    pins = by_name((ROOT / "requirements.txt").read_text().splitlines())
    declared = by_name(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"])
    for name, requirement in declared.items():
        (pin,) = pins[name].specifier
        assert pin.operator == "=="
        assert pin.version in requirement.specifier


def test_every_import_is_declared():
    imported = set()
    for path in (ROOT / "dkfem").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    declared = by_name(PROJECT["dependencies"]).keys()
    owners = packages_distributions()
    undeclared = [
        module
        for module in imported - sys.stdlib_module_names - BUNDLED - {"dkfem"}
        if not declared & {canonicalize_name(name) for name in owners.get(module, [module])}
    ]
    assert undeclared == []
