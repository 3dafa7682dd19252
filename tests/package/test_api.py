"""The public API is frozen, and help() explains each name with an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import dkfem
from dkfem.studies.compare.result import Comparison

PUBLIC = {
    "Domain": "interval rectangle box from_file from_outline from_geo from_dolfinx write summary "
    "project unproject points cells dimension size measure node_measure components fields crs "
    "unit notes",
    "Model": "from_file replace potential_at field_at domain time name names sigmas places "
    "parameters species rules pair sigma potential regions fields observe galerkin drift absorb "
    "jumps events observations description",
    "Species": "",
    "Rule": "",
    "PairPotential": "",
    "Time": "",
    "simulate": "",
    "Simulation": "advance time counts model density copy seed",
    "simulator": "parameters",
    "sweep": "",
    "compare": "verdicts refine table costs figures save",
    "fit": "",
    "rank": "",
    "sensitivity": "",
    "Fit": "open save posterior summary best model ensemble predictions errors warnings figures",
    "Result": "open save dataset domain totals mean_totals time_to_share arrival arrival_at "
    "density to_xdmf to_geotiff to_csv plot_totals plot_snapshots plot_arrival animate "
    "write_report",
    "one_message": "",
    "on_root": "",
    "DkfemError": "result",
    "DkfemWarning": "",
    "__version__": "",
}


def arguments(value):
    """How a function or class is called, without annotations; nothing for anything else."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))


def test_the_package_exports_the_public_names():
    assert sorted(PUBLIC) == dir(dkfem) == sorted([*dkfem.__all__, "__version__"])


def test_the_signatures_are_those_that_were_released():
    domain = dkfem.Domain.interval(0, 1, 0.5)
    model = dkfem.Model(domain, sigma=1, species={"a": dkfem.Species(1)})
    result = dkfem.simulate(model, end=0.01, step=0.01, method="pde")
    owners = {"Domain": domain, "Model": model, "Result": result, "compare": Comparison}
    owners["simulator"] = dkfem.simulator(model.replace(time=dkfem.Time(0.01, 0.01)), "totals")
    owners["Simulation"] = dkfem.Simulation(model.replace(time=dkfem.Time(0.01, 0.01)))
    actual = []
    for name, members in PUBLIC.items():
        value = getattr(dkfem, name)
        actual.append(name + arguments(value) * (name != "Fit"))
        owner = owners.get(name, value)
        actual += [f".{member}{arguments(getattr(owner, member))}" for member in members.split()]
    listed = Path(__file__).with_name("public_api.txt").read_text("utf-8")
    assert [line.strip() for line in listed.splitlines()] == actual


def documented(name):
    """A public name's object, and then its members'. Plain attributes stand in its docstring."""
    value = getattr(dkfem, name)
    owner = {"compare": Comparison, "simulator": None}.get(name, value)
    members = PUBLIC[name].split() if owner else []
    for member in members:
        if not hasattr(owner, member) or name == "DkfemError":
            assert re.search(rf"^ +{member}: \w", inspect.getdoc(owner), re.MULTILINE), member
    found = (getattr(owner, each) for each in members if getattr(owner, each, None))
    return [value, *[Comparison] * (name == "compare"), *found]


@pytest.mark.parametrize("name", dkfem.__all__)
def test_help_explains_every_argument(name):
    for value in documented(name):
        text = inspect.getdoc(value)
        assert text, value
        assert ">>> " in text or not callable(value), value
        for argument in re.findall(r"(?:\(|, )\**(\w+)(?=[=,)])", arguments(value)):
            if value not in (dkfem.Fit, Comparison) and not argument[0].isdigit():
                assert re.search(rf"^ +\**{argument}: \S", text, re.MULTILINE), (value, argument)


@pytest.mark.filterwarnings("error::dkfem.DkfemWarning")
@pytest.mark.parametrize("name", sorted(set(dkfem.__all__) - {"Fit"}))
def test_the_examples_in_help_run_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {}, doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for value in documented(name) + (documented("Fit") if name == "fit" else []):
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(value), names, name, None, 0)
        runner.run(test, clear_globs=False)
        names = test.globs
    assert runner.tries and not runner.failures
