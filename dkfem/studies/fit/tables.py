"""The tables of a fit, from its record."""

import numpy as np
import pandas as pd
import xarray as xr

from dkfem.domain import Domain
from dkfem.results.variables import stored_domain
from dkfem.studies.fit.record import CHECKS


def domain_of(record: xr.DataTree) -> Domain:
    return stored_domain(record["map"].dataset, record.attrs)


def unknowns(record: xr.DataTree) -> list[str]:
    return [str(name) for name, draws in record["posterior"].items() if "prior" in draws.attrs]


def summary(record: xr.DataTree) -> pd.DataFrame:
    """A row for each unknown, and then for each setting of the errors."""
    rows = {}
    for name, draws in record["posterior"].dataset.items():
        median, low, high = np.quantile(draws, [0.5, 0.05, 0.95])
        facts = {key: draws.attrs.get(key, np.nan) for key in ("best", "ess", "r_hat")}
        rows[name] = {"median": median, "low": low, "high": high, **facts}
        rows[name]["prior"] = draws.attrs.get("prior", "")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def predictions(record: xr.DataTree) -> pd.DataFrame:
    """A row for each row of the tables, without the columns that none of them has."""
    frame = record["rows"].to_dataset().to_dataframe().dropna(axis=1, how="all")
    if "map" in record.children and record.attrs.get("crs") and "y" in frame:
        placed, degrees = frame["x"].notna(), np.full((len(frame), 2), np.nan)
        degrees[placed] = domain_of(record).unproject(frame.loc[placed, ["x", "y"]].to_numpy())
        frame["x"], frame["y"] = degrees.round(6).T
        frame = frame.rename(columns={"x": "lon", "y": "lat"})
    return frame


def errors(record: xr.DataTree) -> pd.DataFrame:
    """By table and check: mean absolute errors, and the share of the rows within their bounds."""
    frame, rows = record["rows"].to_dataset().to_dataframe(), {}
    checks = {"fitted": ""} | {check: f"{check}_" for check in CHECKS if record.attrs["folds"]}
    for table, part in frame.groupby("table"):
        for check, prefix in checks.items():
            known = part.dropna(subset=["observed", f"{prefix}modelled"])
            seen, names = known["observed"], ("modelled", "predicted", "line")
            misses = {name: (known[prefix + name] - seen).abs().mean() for name in names}
            inside = seen.between(known[f"{prefix}low"], known[f"{prefix}high"]).mean()
            rows[table, check] = {"rows": len(known), **misses, "covered": inside}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["table", "check"])
