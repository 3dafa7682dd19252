"""Rival models of the same data, ranked by how well their fits predict rows that were held out.

The standard error of a difference in log score is itself unreliable when models predict alike. So a
difference counts only if its sum over the data is also above 4 (Sivula, Magnusson, Matamoros and
Vehtari, "Uncertainty in Bayesian leave-one-out cross-validation based model comparison").
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dkfem.results.files import PathLike, inputs_of, write_csv
from dkfem.results.output import RANKING, Output
from dkfem.runs.job import communicator
from dkfem.studies.fit.pairing import paired_scores
from dkfem.studies.fit.request import Fit
from dkfem.studies.report import Report
from dkfem.support.errors import DkfemError, counted, warn
from dkfem.support.parallel import on_root

_ERRORS, _LEAST_SUM = 2, 4
_BEST, _UNCLEAR, _WORSE = "best", "cannot tell", "worse"
_COLOURS = {_BEST: "#1a7f37", _UNCLEAR: "#9a6700", _WORSE: "#cf222e"}
_FILES = ["rank.csv", "rank.html", "rank.png"]
_BASES = {
    "later": "the later rows, which no fit has seen",
    "random": "rows left out at random, in folds",
    "fitted": "the fitted rows, each left out in turn by an approximation (for a stricter test, "
    "give every fit --folds 5, or the same --until)",
}


def rank(
    fits: Iterable[Fit | PathLike] | Mapping[str, Fit | PathLike],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Compare fits of rival models to the same data, by their log scores on held-out rows.

    Those are the later rows if the fits have an `until`, or else the random folds if all have
    folds. Failing both, each fitted row is left out in turn by an approximation. Under MPI, all
    ranks make this call.

    Args:
        fits: two or more, each a `Fit` or the path of one; or a dictionary of them by name.
        out: a folder for rank.csv, rank.html and rank.png.
        overwrite: replace the ranking in `out`.

    Returns:
        A row for each `fit`, the best first. Its `score` is the mean of −ln p for a site or a row,
        so lower is better. The `difference` from the best has a standard `error`, and the `verdict`
        is "best", "worse" or "cannot tell". `baseline` is the score of the fit's naive baseline.
        `attrs["report"]` says it all in words.

    Examples:
        >>> import dkfem
        >>> import pandas as pd
        >>> dates = {"x": [2, 4, 5, 7, 8, 10], "time": [0.5, 1.8, 2.7, 3.9, 4.8, 6.1]}
        >>> pd.DataFrame(dates).to_csv("sites.csv", index=False)
        >>> west = dkfem.Model(
        ...     dkfem.Domain.interval(0, 10, size=0.25),
        ...     parameters={"growth": {"prior": "loguniform(0.3, 3)"}},
        ...     sigma=1,
        ...     species={"farmer": dkfem.Species(100, near=[0])},
        ...     rules=[dkfem.Rule("farmer -> 2 farmer", "growth")],
        ...     time=dkfem.Time(end=9, step=0.1),
        ...     observations=[{"arrival": "farmer", "file": "sites.csv"}],
        ... )
        >>> middle = west.replace(species={"farmer": dkfem.Species(100, near=[5])})
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # the wrong model draws several
        ...     fits = [dkfem.fit(model, runs=30, seed=1) for model in (west, middle)]
        ...     table = dkfem.rank({"west": fits[0], "middle": fits[1]})
        >>> table["verdict"].to_dict()
        {'west': 'best', 'middle': 'worse'}
    """
    return on_root(communicator(None), lambda: _rank(_records(fits), out, overwrite))


def _records(fits: Any) -> dict[str, xr.DataTree]:
    """By name: the one that was given, or the path, or the model's name, or else a number."""
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        fits = [fits]
    given = [*(fits.values() if isinstance(fits, Mapping) else fits)]
    for each in given:
        if not isinstance(each, Fit | str | os.PathLike):
            raise DkfemError(f"fits holds a {type(each).__name__}. Give each as a Fit or a path.")
    if len(given) < 2:
        raise DkfemError(
            f"There is nothing to rank with {counted(len(given), 'fit')}. Fit a rival model to the "
            "same data, and give both."
        )
    records = [(each if isinstance(each, Fit) else Fit.open(each))._record for each in given]
    names = [
        str(record.attrs.get("name", f"fit {k}") if isinstance(each, Fit) else each)
        for k, (each, record) in enumerate(zip(given, records, strict=True), 1)
    ]
    if isinstance(fits, Mapping):
        names = [*map(str, fits)]
    names = [name + f" ({k})" * (names.count(name) > 1) for k, name in enumerate(names, 1)]
    return dict(zip(names, records, strict=True))


def _rank(records: dict[str, xr.DataTree], out: PathLike | None, overwrite: bool) -> pd.DataFrame:
    check, scores, baselines, notes = paired_scores(records)
    table = _table(scores, baselines)
    best, loss = table.iloc[0], ""
    if best["score"] > best["baseline"]:
        loss = (
            f"Even the best fit, '{best.name}', loses to a naive baseline: its log score is "
            f"{best['score']:.3f} against {best['baseline']:.3f}. Look for what the models lack."
        )
    if doubted := [f"'{name}'" for name, record in records.items() if Fit(record).warnings]:
        notes.append(f"There are warnings on {', '.join(doubted)}. Read each one's own report.")
    report = _report(table, loss, f"{len(scores):,} sites or rows: {_BASES[check]}", notes)
    table.attrs["report"] = report.as_text()
    if out is not None:
        inputs = {k: v for record in records.values() for k, v in inputs_of(record.attrs).items()}
        with closing(Output(out, inputs)) as output:
            output.claim("a ranking", RANKING, _FILES, overwrite)
            output.publish(RANKING, lambda folder: _write_files(table, report, folder))
    for text in filter(None, [loss, *notes]):
        warn(text)
    return table


def _table(scores: pd.DataFrame, baselines: pd.DataFrame) -> pd.DataFrame:
    """From log scores with a row for each datum, and a column for each fit."""
    means = scores.mean().sort_values(kind="stable")
    gaps = scores.sub(scores[means.index[0]], axis=0)
    is_clear = (gaps.mean() > _ERRORS * gaps.sem()) & (gaps.sum() > _LEAST_SUM)
    verdicts = is_clear.map({True: _WORSE, False: _UNCLEAR})
    verdicts[means.index[0]] = _BEST
    columns = {"score": means, "difference": gaps.mean(), "error": gaps.sem()}
    columns |= {"verdict": verdicts, "baseline": baselines.mean()}
    return pd.DataFrame(columns, means.index).rename_axis("fit")


def _report(table: pd.DataFrame, loss: str, basis: str, notes: list[str]) -> Report:
    report, best = Report(f"Ranking of {len(table)} fits"), table.index[0]
    if loss:
        report.paragraph(loss, is_warning=True)
    if rivals := " or ".join(f"'{name}'" for name in table.index[table["verdict"] == _UNCLEAR]):
        report.paragraph(f"The data cannot tell '{best}', which scores best, from {rivals}.")
    else:
        report.paragraph(f"'{best}' predicts best, by more than chance.")
    rows = [
        (str(name), *(cell if isinstance(cell, str) else f"{cell:.3f}" for cell in row))
        for name, row in table.iterrows()
    ]
    report.table(("fit", *table.columns), rows, (1, 2, 3, 5), _COLOURS)
    report.paragraph(f"The score is the mean of −ln p, so lower is better. It is over {basis}.")
    report.paragraph(
        f"A fit is worse if its difference is more than {_ERRORS} errors, and more than "
        f"{_LEAST_SUM} when summed over the data."
    )
    for note in notes:
        report.paragraph(note, is_warning=True)
    return report


def _write_files(table: pd.DataFrame, report: Report, folder: Path) -> None:
    from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, literal

    axes = (figure := Picture(WIDTH, 1.1 + 0.35 * len(table))).add_subplot()
    for k, (_, row) in enumerate(table.iterrows()):
        reach, colour = _ERRORS * row["error"], _COLOURS[row["verdict"]]
        axes.errorbar(row["difference"], k, xerr=reach, fmt="o", color=colour, capsize=3)
    axes.axvline(0, color="0.6", lw=0.8, zorder=0)
    # The end of a long path tells most.
    names = [literal(name if len(name) <= 32 else f"…{name[-31:]}") for name in table.index]
    axes.set_yticks(np.arange(len(table)), names)
    axes.secondary_yaxis("right").set_yticks(np.arange(len(table)), table["verdict"], size=SMALL)
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel="log score above that of the best fit")
    axes.tick_params(labelsize=SMALL)
    figure.save(folder / "rank.png")
    caption = f"Each fit's difference from the best, give or take {_ERRORS} standard errors."
    report.picture(caption, (folder / "rank.png").read_bytes())
    report.write_page(folder / "rank.html")
    write_csv(table, folder / "rank.csv")
