"""How well a fit predicts, beside a naive baseline on the same rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

CHECKS = {
    "later": "the later rows",
    "random": "rows left out at random",
    "blocks": "rows left out in blocks",
    "fitted": "the rows that were fitted",
}
"""The ways to test a fit. All but the last have rows that were held out."""

BASELINES = {
    "arrival": "a straight line in the distance from the origin",
    "total": "the line between neighbouring counts",
    "share": "one share for all",
}
_PREDICTIONS = (
    "modelled", "predicted", "low", "high", "log_score",
    "line", "baseline", "baseline_low", "baseline_high", "baseline_log_score",
)  # fmt: skip
_TIE = 0.05  # as a share of an error, or in a log score. A steady front ties with a straight line
_LEAST_COVERAGE, _SIGNIFICANCE = 0.75, 0.01


def checks_of(rows: xr.Dataset) -> Iterator[tuple[int, str, pd.DataFrame]]:
    """For each table and check, its rows with what that check predicts under the plain names.

    A fit of format version 1 lacks some of those, which are NaN.
    """
    frame = rows.to_dataframe()
    later = frame["later"] > 0 if "later" in frame else pd.Series(False, frame.index)
    for table, part in frame.groupby("table"):
        for check in ("fitted", *CHECKS)[:-1]:
            prefix = f"{check}_" * (check in ("random", "blocks"))
            own = part.reindex(columns=[prefix + name for name in _PREDICTIONS])
            own = own.set_axis(_PREDICTIONS, axis=1).join(part[["kind", "observed"]])
            own = own[(later[part.index] == (check == "later")) & own["modelled"].notna()]
            if check == "fitted" or own[["observed", "log_score"]].notna().any(axis=None):
                yield int(str(table)), check, own


def errors(rows: xr.Dataset) -> pd.DataFrame:
    """By table and check: mean absolute errors, mean log scores, and for held-out rows the shares
    that lie within their 90% bounds.
    """
    found = {}
    for table, check, part in checks_of(rows):
        known = part.dropna(subset="observed")
        seen, own = known["observed"], {"rows": float(len(known))}
        for name in ("modelled", "predicted", "line", "baseline"):
            own[name] = (known[name] - seen).abs().mean()
        for prefix in ("", "baseline_"):
            inside = seen.between(known[f"{prefix}low"], known[f"{prefix}high"]).mean()
            is_fair = check != "fitted" and known[f"{prefix}low"].notna().any()
            own[f"{prefix}covered"] = inside if is_fair else np.nan
            own[f"{prefix}log_score"] = part[f"{prefix}log_score"].mean()
        found[table, check] = own
    frame = pd.DataFrame.from_dict(found, orient="index").rename_axis(["table", "check"])
    released = ["rows", "modelled", "predicted", "line", "covered"]
    return frame[[*released, *frame.columns.drop(released)]].astype({"rows": int})


def contests(part: pd.DataFrame) -> Iterator[tuple[str, pd.Series, pd.Series]]:
    """What is compared, the fit's losses, and the baseline's."""
    gaps = part.drop(columns="kind").sub(part["observed"], axis=0).abs()
    yield "its mean error", gaps["predicted"], gaps["baseline"]
    yield "its log score", part["log_score"], part["baseline_log_score"]
    yield "the mean error of the simulation alone", gaps["modelled"], gaps["line"]


def doubts(rows: xr.Dataset, paths: Sequence[str]) -> list[str]:
    """Where a fit loses to its baseline by more than chance, and then where its bounds fail.

    A table gets one warning of each sort at most.
    """
    losses, misses = dict[int, str](), dict[int, str]()
    for table, check, part in sorted(checks_of(rows), key=lambda each: [*CHECKS].index(each[1])):
        where = f"On {CHECKS[check]} of {paths[table]}"
        for what, own, naive in contests(part):
            gaps = (own - naive).dropna()
            tie = _TIE if own.name == "log_score" else _TIE * naive.mean()
            chance = (2 if check == "fitted" else 1) * gaps.sem()
            if len(gaps) > 2 and gaps.mean() > max(tie, chance):
                baseline = BASELINES[part["kind"].iloc[0]]
                text = (
                    f"{where}, the fit loses to a naive baseline, {baseline}: {what} is "
                    f"{own.mean():.3g} against {naive.mean():.3g}. Look for what the model lacks "
                    "before you quote it."
                )
                losses.setdefault(table, text)
        known = part.dropna(subset="observed")
        inside = int(known["observed"].between(known["low"], known["high"]).sum())
        is_rare = stats.binom.cdf(inside, len(known), 0.9) < _SIGNIFICANCE
        if is_rare and inside < _LEAST_COVERAGE * len(known):
            text = (
                f"{where}, {len(known) - inside} of {len(known)} lie outside their 90% bounds. The "
                "fit is surer than it should be, or takes many rows for outliers. Give scatter "
                "and the like more room, or look for what the model lacks."
            )
            misses.setdefault(table, text)
    return [*losses.values(), *misses.values()]
