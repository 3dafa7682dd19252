"""The held-out log scores of several fits side by side, if they are fits of the same data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dkfem.io.projection import LONLAT, transform
from dkfem.studies.fit import scores
from dkfem.studies.fit.record import rows_of
from dkfem.support.errors import DkfemError, counted

_NUMBERS, _AXES = ["time", "observed", "after", "before"], ["x", "y", "z"]
# Each mesh moves sites off its coast a little. These are shares of the sites' extent.
_USUAL_MOVE, _LONGEST_MOVE = 0.02, 0.2
_FEWEST = 3  # scores, for a standard error
_SAME_TABLES = "Fit each model to the same tables, with the same rows in the same order."


def paired_scores(
    records: Mapping[str, xr.DataTree],
) -> tuple[str, pd.DataFrame, pd.DataFrame, list[str]]:
    """The check that is used, the fits' scores and their baselines' by (datum, fit), and notes."""
    _check_settings(records)
    orders = _matched({name: _data(record) for name, record in records.items()})
    checks = {
        name: [*scores.checks_of(each["rows"].to_dataset())] for name, each in records.items()
    }
    common = set.intersection(*({check for _, check, _ in each} for each in checks.values()))
    used = next(check for check in ("later", "random", "fitted") if check in common)
    parts = {
        name: pd.concat(rows for _, check, rows in each if check == used)
        .reindex(orders[name])
        .reset_index()
        for name, each in checks.items()
    }
    predicted, own, naive = (
        pd.DataFrame({name: rows[column] for name, rows in parts.items()})
        for column in ("modelled", "log_score", "baseline_log_score")
    )
    in_all, notes = predicted.notna().all(axis=1), []
    if lacking := int((predicted.notna().any(axis=1) & ~in_all).sum()):
        notes.append(f"Left out of all scores: {counted(lacking, 'row')} that some fit skipped.")
    own = own[in_all].dropna(how="all")
    if own.isna().any(axis=None):  # a site's score is at the first of its rows
        raise DkfemError(
            f"The fits do not group the rows into the same sites. {_SAME_TABLES} Give them the "
            "same column `site`, if any."
        )
    if len(own) < _FEWEST:
        raise DkfemError(
            f"The fits share {counted(len(own), 'score')} of {scores.CHECKS[used]}, which is too "
            f"few to rank them. Fit them again with {_FEWEST} or more, as by an earlier --until."
        )
    return used, own, naive.loc[own.index], notes


def _check_settings(records: Mapping[str, xr.DataTree]) -> None:
    for name, record in records.items():
        if record.attrs["format_version"] == 1:
            raise DkfemError(
                f"'{name}' is a fit by an earlier dkfem, which kept no scores. Repeat its command "
                "with --resume, which redoes the analysis from the saved runs."
            )
    untils = {name: record.attrs.get("until") for name, record in records.items()}
    if len({*untils.values()}) > 1:
        each = (f"{'none' if t is None else f'{t:g}'} in '{name}'" for name, t in untils.items())
        raise DkfemError(
            f"The fits saw different data: until is {', '.join(each)}. Give all the same --until."
        )


def _data(record: xr.DataTree) -> pd.DataFrame:
    """What the rows say, in a form that depends on neither the model nor their order."""
    rows = rows_of(record)
    data = rows.reindex(columns=["kind", *_NUMBERS, "name", *_AXES])
    data["name"] = data["name"].str.replace(r"^(line|row|feature) \d+$", "", regex=True)
    if (crs := record.attrs.get("crs")) and "y" in rows:  # points on a globe have no projection
        with np.errstate(invalid="ignore"):
            lon, lat = np.radians(transform(crs, LONLAT, rows[["x", "y"]].to_numpy())).T
            data[_AXES] = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    data.loc[rows["modelled"].isna(), [*_AXES, "time"]] = np.nan  # a skipped row may have neither
    return data


def _matched(data: Mapping[str, pd.DataFrame]) -> dict[str, pd.Index]:
    """For each fit, its rows in the order of the first fit's."""
    (first, model), *_ = data.items()
    orders = {}
    for name, rows in data.items():
        orders[name] = rows.index
        if difference := _difference(model, rows):
            a, b = (each.sort_values([*each.columns]) for each in (model, rows))
            if _difference(a, b):
                raise DkfemError(
                    f"'{first}' and '{name}' are fits of different data: {difference}. "
                    + _SAME_TABLES
                )
            orders[name] = b.index[np.argsort(a.index)]
    return orders


def _difference(a: pd.DataFrame, b: pd.DataFrame) -> str:
    """How two fits' rows differ, in the order that they have. It is empty if they do not."""
    if len(a) != len(b):
        return f"one has {counted(len(a), 'row')} and the other {len(b):,}"
    a, b = a.reset_index(drop=True), b.reset_index(drop=True)
    for column in "kind", *_NUMBERS, "name":
        if column in _NUMBERS:
            differs = ~np.isclose(a[column], b[column], rtol=1e-9, atol=0, equal_nan=True)
        else:
            differs = a[column] != b[column]
        if column == "time":
            differs &= (a[column] + b[column]).notna()
        if differs.any():
            return f"'{column}' differs in {counted(differs.sum(), 'row')}"
    moves = (a[_AXES] - b[_AXES]).pow(2).sum(axis=1, min_count=1) ** 0.5
    extent = (a[_AXES].max() - a[_AXES].min()).pow(2).sum() ** 0.5 or np.inf
    is_moved = moves.median() > _USUAL_MOVE * extent or moves.max() > _LONGEST_MOVE * extent
    return "the sites are in different places" * bool(is_moved)
