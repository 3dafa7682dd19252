"""The maps of a fit to dated sites: the first arrival, its uncertainty, residuals and origin."""

from collections.abc import Iterator

import dkfem.results.pictures  # noqa: F401  # isort: skip  (it loads matplotlib)

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial.distance import cdist

from dkfem.domain import Domain
from dkfem.results.labels import duration_unit, with_unit
from dkfem.results.pictures.arrival import COLOURS, Chart, dot_size, round_times
from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, label_times, literal
from dkfem.results.pictures.views import MapView
from dkfem.studies.fit import record as records
from dkfem.studies.fit.marks import (
    BLUE,
    by_marker,
    clipped,
    draw_marks,
    thinned,
    usual_range,
    with_values,
)
from dkfem.support.arrays import Floats

_LAND = ListedColormap(["#e4dfd0"])
_UNREACHED = "not reached in most runs"
_REGIONS = {0.9: "#90b8e0", 0.5: BLUE}  # the origin's credible regions, and their colours


def maps(record: xr.DataTree, rows: pd.DataFrame) -> Iterator[tuple[str, str, Picture]]:
    """Each with its name and its caption. The `rows` are those of the table that was mapped."""
    domain, mesh, data = records.domain_of(record), record["map"].dataset, record.dataset
    arrival, is_shifted = mesh["arrival"].values, record.attrs["format_version"] == 1
    caption = _arrival_caption(rows, data, is_shifted)
    axes = [*"xyz"[: domain.dimension]]
    rows = with_values(rows)
    # A site is shown by its oldest date, or else by a bound, and by the median of its gaps.
    rows["gap"] = rows.groupby(axes)["gap"].transform("median")
    sites, note = thinned(rows.sort_values(["observed", "value"]).drop_duplicates(axes))
    if domain.dimension == 1:
        caption += " The band holds nine runs in ten." * (not is_shifted)
        yield "map", caption + note, _profile(mesh, sites, data)
        return

    view, (low, high) = MapView(domain), usual_range(arrival)
    dates = ScalarMappable(Normalize(low, high), COLOURS)
    times = round_times(low, high, data)

    def chart_of(scale: ScalarMappable) -> Chart:
        chart = Chart(view, arrival, scale, mesh)
        chart.add_isochrones(times, data)
        return chart

    chart = chart_of(dates)
    chart.add_key(_UNREACHED, _draw_sites(chart, view, sites[::-1], "value", dates))
    label_times(
        bar := chart.add_bar(dates, "both"), data, "time: fitted on land, observed at sites"
    )
    bar.set_ticks(times)
    caption += " Each site has the colour of its oldest date, on the scale of the land."
    caption += f" This is the plane {view.caption}, with the sites near it." * bool(view.caption)
    yield "map", caption + note, chart.figure

    if not is_shifted:
        caption = (
            "How uncertain the first arrival is: the length of the period that holds nine runs in "
            "ten. It covers the unknowns and the chance in a run, but not what the model lacks. "
            f"It comes from {np.bincount(record['runs'].dataset['wave'])[-1]} runs, so small "
            "patches are noise."
        )
        yield "uncertainty", caption, _uncertainty(view, mesh, data)

    most = usual_range(sites["gap"].abs())[1]
    gaps = ScalarMappable(Normalize(-most, most), "RdBu_r")
    chart = chart_of(ScalarMappable(dates.norm, _LAND))
    worst_last = sites.sort_values("gap", key=abs)
    chart.add_key(_UNREACHED, _draw_sites(chart, view, worst_last, "gap", gaps))
    words = with_unit("site is later than modelled by", duration_unit(data))
    chart.add_bar(gaps, "both").set_label_text(literal(words))
    caption = (
        "Red sites are younger than modelled and blue ones older, once the arrival is shifted so "
        "that half of the dates are older. A patch of one colour shows where the model is wrong."
    )
    caption += " A site is white if its bounds hold." * bool(sites["observed"].isna().any())
    yield "residuals", caption + note, chart.figure

    if "origin" in record.children:
        caption = (
            "Where the spread began: the smallest areas that hold the origin with these chances. "
            "The dots are sites."
        )
        points = record["origin"].dataset["points"].values
        yield "origin", caption, _origin(domain, mesh, points, sites[axes].to_numpy())


def _arrival_caption(rows: pd.DataFrame, data: xr.Dataset, is_shifted: bool) -> str:
    text = f"The first arrival of {rows['species'].iloc[0]}: the median of runs over the posterior"
    if is_shifted:
        return f"{text}, shifted in time so that half of the sites are older."
    text += ", with no shift. A site's date also has the lag or the delay in it."
    if len(gaps := (rows["observed"] - rows["arrival"]).dropna()):
        size = f"{float(f'{abs(gaps.median()):.2g}'):g} {duration_unit(data) or ''}".strip()
        text += f" As a rule it is {size} {'earlier' if gaps.median() < 0 else 'later'}."
    return text


def _draw_sites(
    chart: Chart, view: MapView, sites: pd.DataFrame, column: str, scale: ScalarMappable
) -> list[Artist]:
    """Marks in the colours of a `column`, with the last on top. It returns their keys."""
    size, keys = dot_size(len(sites)), list[Artist]()
    for marker, label, rows in by_marker(sites):
        xy, visible = view.flatten(rows[[*"xyz"[: view.domain.dimension]]].to_numpy())
        colours = scale.to_rgba(rows[column].to_numpy()[visible])
        x, y = xy[visible].T
        for width, rim in (0.36, "0.1"), (0.16, "white"):  # dark and light, to show on any colour
            chart.axes.scatter(
                x, y, size**2, colours, marker=marker, ec=rim, lw=width * size, zorder=5
            )
        chart.lettering.marks = np.vstack([chart.lettering.marks, xy[visible]])
        keys.append(Line2D([], [], ls="", marker=marker, ms=5, mfc="w", mec="0.1", label=label))
    return keys


def _uncertainty(view: MapView, mesh: xr.Dataset, data: xr.Dataset) -> Picture:
    width = (mesh["arrival_high"] - mesh["arrival_low"]).values
    scale = ScalarMappable(Normalize(0, usual_range(width)[1]), "viridis")
    chart = Chart(view, width, scale, mesh)
    chart.add_key("not reached in some runs")
    words = with_unit("width of the 90% interval", duration_unit(data))
    chart.add_bar(scale, "max").set_label_text(literal(words))
    return chart.figure


def _profile(mesh: xr.Dataset, sites: pd.DataFrame, data: xr.Dataset) -> Picture:
    """What stands for the map on a line."""
    axes = (figure := Picture(WIDTH, 3.4)).add_subplot()
    x, arrival = mesh["points"].values[:, 0], mesh["arrival"].values
    axes.plot(x, arrival, color=BLUE, lw=1.2, label="fitted")
    if "arrival_low" in mesh:
        axes.fill_between(x, mesh["arrival_low"], mesh["arrival_high"], fc=BLUE, alpha=0.2)
    draw_marks(axes, clipped(sites, usual_range(sites["value"])), "x")
    axes.set_xlabel(literal(with_unit("x", data.attrs.get("length_unit"))))
    label_times(axes.yaxis, data, "arrival time")
    axes.legend(fontsize=SMALL, frameon=False)
    axes.tick_params(labelsize=SMALL)
    return figure


def _origin(domain: Domain, mesh: xr.Dataset, points: Floats, sites: Floats) -> Picture:
    """Regions of highest density, by a normal kernel on the samples, with the `sites` near by."""
    centre, whole = (
        np.median(points, axis=0),
        (domain.points.min(axis=0), domain.points.max(axis=0)),
    )
    reach = max(1.5 * np.abs(points - centre).max(), 0.25 * np.ptp(whole, axis=0).max())
    window = np.clip([centre - reach, centre + reach], *whole)
    view = MapView(domain, ("z", float(centre[2])) if len(centre) > 2 else None, window)
    chart = Chart(view, np.zeros(len(domain.points)), ScalarMappable(Normalize(0, 1), _LAND), mesh)
    xy, (x, y) = view.flatten(points)[0], view.pixel_centres(160)
    # Scott's rule, but no narrower than a pixel, since one coordinate may be known.
    kernel = np.cov(xy.T) * len(xy) ** (-1 / 3) + (x[1] - x[0]) ** 2 * np.eye(2)
    whitening = np.linalg.cholesky(np.linalg.inv(kernel))
    pixels = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    on_pixels, on_samples = (
        np.exp(-cdist(each @ whitening, xy @ whitening, "sqeuclidean") / 2).sum(axis=1)
        for each in (pixels, xy)
    )
    spots, visible = view.flatten(sites)
    chart.axes.plot(*spots[visible].T, ".", c="0.3", ms=3)
    keys = list[Artist]()
    for chance, colour in _REGIONS.items():
        levels = np.quantile(on_samples, 1 - chance), len(xy) + 1
        chart.axes.contourf(x, y, on_pixels.reshape(len(y), -1), levels, colors=[colour], alpha=0.8)
        keys.append(Patch(fc=colour, alpha=0.8, label=f"{chance:.0%}"))
    middle = np.median(xy, axis=0)
    keys += chart.axes.plot(
        *middle, "*", ms=11, mfc="w", mec="k", mew=0.7, zorder=6, label="median"
    )
    chart.add_key("", keys)
    return chart.figure
