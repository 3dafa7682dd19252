"""The manual's code runs as printed and gives what its text says, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import rasterio
from support import ROOT

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "meshes" / "README.md"]
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Run a page's Python and its `dkfem` commands in an empty folder, and give the variables."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for language, code in BLOCK.findall((ROOT / page).read_text("utf-8")):
            if language == "python":
                exec(code, names)
            elif language == "sh" and code.startswith("dkfem "):
                for command in code.replace("\\\n", "").splitlines():
                    subprocess.run([sys.executable, "-m", *shlex.split(command)], check=True)
        return names

    return run


def test_readme(run_page):
    names = run_page("README.md")
    totals = names["result"].totals()
    assert (totals.sum("species") == 100_000).all()
    assert np.isfinite(names["result"].time_to_share("wool")).all()
    assert Path("arrival.png").stat().st_size > 100


def test_library(run_page, capsys):
    names = run_page("docs/library.md")
    assert names["result"].arrival_at("adopter").loc["far end", "reached"] == 1
    assert np.isfinite(names["result"].time_to_share("adopter", 0.5)).all()
    assert names["tide"].potential_at(0, np.pi).min() == pytest.approx(-0.04)
    assert names["walkers"] == pytest.approx(1e6)
    assert "Did you mean 'adopter'?" in capsys.readouterr().out


def test_parameters(run_page):
    names = run_page("docs/parameters.md")
    assert names["crowded"].reactions[0].rate == pytest.approx(
        names["model"].reactions[0].rate / 1e4
    )
    assert names["arrival"].parameters == ("growth", "mobility")
    assert abs(np.log(names["best"] / 0.02)) < 0.6  # three times the usual error of a fifth
    assert names["misfit"](names["best"]) < min(map(names["misfit"], (0.01, 0.04)))
    before, after = names["result"].totals().sel(species="adopter").values[0, -2:]
    assert before <= 50_000 < after


def test_landscapes(run_page, capsys):
    names = run_page("docs/landscapes.md")
    on_island = [float(line.strip("[]")) for line in capsys.readouterr().out.splitlines()]
    assert on_island == pytest.approx([0.1 * 200 * 200] * 2, rel=0.1)
    before, after = names["totals"].sel(time=[890, 900], method="ffill").values.ravel()
    assert 0.3 < after / before < 0.7


def test_fitting(run_page):
    names = run_page("docs/fitting.md")
    rows = names["fit"].predictions
    assert np.polyfit(rows["modelled"], rows["x"], 1)[0] == pytest.approx(1.6, rel=0.15)
    assert names["futures"].sizes["point"] == 10


def test_sensitivity(run_page):
    table = run_page("docs/sensitivity.md")["table"].droplevel(0)
    # At the front's tip, 100 exp(gt − x²/2σ²t) ≈ 1, which gives the two about equal parts.
    assert table["first"].between(0.2, 0.55).all()
    assert table["first"].sum() + table["noise"].iloc[0] == pytest.approx(1, abs=0.1)


def test_sweeps(run_page):
    names = run_page("docs/sweeps.md")
    adopters = names["data"]["final_totals"].sel(species="adopter").mean("run")
    assert (np.diff(adopters) > 0).all()
    assert names["listed"]["motion.sigma"].values.tolist() == [0.14, 0.11]
    assert "density_mean" not in names["listed"]


def test_tutorial(run_page):
    names = run_page("docs/tutorial.md")

    dates = names["arrivals"]["time_mean"]
    assert -6000 <= dates["Tell Sabi Abyad"] < -5800
    assert dates["Tell Sabi Abyad"] < dates["Çatalhöyük"] < dates["Karanovo"] < -4000

    # A front moves at 2√(Dg): 1.6 km a year at the mean density, more along the crowded rivers.
    places = names["model"].places
    speed = np.linalg.norm(places["Susa"] - places["Tell Sabi Abyad"]) / (dates["Susa"] + 6000)
    assert 1.3 < speed < 2.5

    with rasterio.open("arrival.tif") as file:
        (date,) = next(file.sample([places["Susa"]]))
    assert date == pytest.approx(dates["Susa"], abs=40)
    for name in "arrival.png", "result.nc", "arrivals.csv":
        assert Path(name).stat().st_size > 100


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them: a repeated heading gets -1, -2 and so on."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    slugs = Counter(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings)
    return {f"{slug}-{k}" if k else slug for slug, count in slugs.items() for k in range(count)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_map_of_the_code_names_real_files():
    files = [path.as_posix() for top in ("dkfem", "tests") for path in (ROOT / top).rglob("*.py")]
    named = set(re.findall(r"`([\w/]+\.py)`", prose(ROOT / "docs" / "code.md")))
    missing = {name for name in named if not any(file.endswith(f"/{name}") for file in files)}
    assert missing == {"methods/name.py"}
