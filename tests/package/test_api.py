"""The public API is frozen: it has these names, with the arguments that the manual prints."""

import inspect
import re

from support import ROOT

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
    "simulator": "parameters",
    "sweep": "",
    "compare": "verdicts refine table costs figures save",
    "fit": "",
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


def test_the_manual_lists_exactly_the_public_api():
    domain = dkfem.Domain.interval(0, 1, 0.5)
    model = dkfem.Model(domain, sigma=1, species={"a": dkfem.Species(1)})
    result = dkfem.simulate(model, end=0.01, step=0.01, method="pde")
    owners = {"Domain": domain, "Model": model, "Result": result, "compare": Comparison}
    owners["simulator"] = dkfem.simulator(model.replace(time=dkfem.Time(0.01, 0.01)), "totals")
    actual = []
    for name, members in PUBLIC.items():
        value = getattr(dkfem, name)
        actual.append(name + arguments(value) * (name != "Fit"))
        owner = owners.get(name, value)
        actual += [f".{member}{arguments(getattr(owner, member))}" for member in members.split()]

    page = (ROOT / "docs" / "library.md").read_text("utf-8")
    listing = re.sub(r",\n +", ", ", page.split("```text\n")[1].split("```")[0])
    assert [line.split("#")[0].strip() for line in listing.splitlines() if line] == actual
