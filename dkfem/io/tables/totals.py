"""A table of counts over time, on the whole map or by region."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from dkfem.io.tables import dates, guards, regional
from dkfem.io.tables.headings import region_key
from dkfem.io.tables.numbers import numbers
from dkfem.io.tables.observed import Observed, Span, check_cells, check_in_span
from dkfem.io.tables.settings import TableFile, headed_as, refuse
from dkfem.io.tables.table import Table, headed, holds_amounts, holds_numbers, in_blocks
from dkfem.io.tables.units import Scale
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import show

_PLACES = re.compile(
    "(region|county|district|state|province|municipality|country|area|zone|site|location|place|"
    "town|city|village|plot|station|(land)?kreis|bundesland|departement|commune)s?(name|id|code)?"
)


def _ask_for_counts(file: TableFile, table: Table, regions: list[str]) -> NoReturn:
    """Refuse the table, with every column that it seems to have under another heading."""
    table = headed(table)
    found = dates.time_column(file, table)
    used = [found and found[0], headed_as(file, table, "region")]
    missing = {} if found else dates.guess_time_column(table, used)
    test, columns = regional.holds_regions(regions), table.unused(used)
    wide = any(region_key(title.text) in map(region_key, regions) for title in table.headings)
    if used[1] is None and any(test(table, k) for k in columns):
        missing["region"] = test
    if not wide and headed_as(file, table, "count") is None:
        missing["count"] = holds_amounts
    cause = "has no column headed count" if "count" in missing else "has no column that says when"
    refuse(file, table, cause, missing, used)


def _check_regions(
    file: TableFile,
    table: Table,
    column: int | None,
    others: list[int],
    regions: list[str],
    spots: Array,
) -> bool:
    """Check for counts that may lack their region, and for several of one time and region.

    `spots` has each row's time and region, and NaN if it is not fitted. Says whether any repeat.
    """
    pairs = guards.repeats([None if np.isnan(t) else (t, region) for t, region in spots.tolist()])
    test, problem, is_likely = regional.holds_regions(regions), "", True
    if column is None:
        titles = table.headings
        titled = [k for k in others if _PLACES.fullmatch(titles[k].key) or titles[k].axis]
        found = [k for k in others if test(table, k)]
        found = [k for k in found if k in titled or not holds_numbers(table, k)]
        for k in (found or [k for k in titled if len(table.distinct(k)) > 1])[:1]:
            is_likely = bool(found)
            problem = (
                "Each count is for the whole map, though there is a column "
                f"{show(table.label(k))}. If it has the regions, write "
                f"{file.written(columns={'region': titles[k].text})}."
            )
    elif in_blocks(texts := table.texts(column)):
        problem = (
            f"Rows without a region, like {table.where(texts.index(''))}, are for the whole map. "
            "If they belong to the region above, fill the column down."
        )
    if problem and is_likely and pairs:
        lines = " and ".join(map(table.where, pairs[0]))
        raise DkfemError(f"{table.path}: {lines} are for the same time. {problem}")
    if problem:
        warn(f"{table.path}: {problem}")
    said = "are for the same time and region, and each would be the whole count"
    guards.warn_of_repeats(file, table, pairs, others, said)
    return bool(pairs)


def read_totals(
    file: TableFile, span: Span, own: str, types: Sequence[str], regions: list[str]
) -> Observed:
    """A table of the counts of the type or sum `own`, on the whole map or in some `regions`."""
    keys = [*dates.KINDS, "count", "region"]
    table = regional.read_regional(file, [*dates.NAMES, "count", "region"], keys, regions)
    counted, placed = (headed_as(file, table, key) for key in ("count", "region"))
    used = [k for k in (counted, placed) if k is not None]
    if counted is None and not dates.time_column(file, table):
        _ask_for_counts(file, table, regions)
    when = dates.times_in(file, table, span.unit, used)
    columns = {} if counted is None else {counted: ""}
    if not (columns := columns if used else regional.region_columns(table, regions, when.columns)):
        _ask_for_counts(file, table, regions)
    others = table.unused([*used, *columns, *when.columns])
    factors = [
        guards.scale_of(table, k, Scale.count, harmless=own, region=region).factor
        for k, region in columns.items()
    ]
    counts = numbers(table, [*columns], counts=max(factors) == 1) * factors
    for k, found in zip(columns, counts.T, strict=True):
        guards.warn_of_placeholder(table, k, found)
    times, counts = when.times.repeat(len(columns)), counts.ravel()
    if counted is None:
        table = regional.melted(table, columns, "count")
        placed, counted = len(table.headings) - 2, len(table.headings) - 1
    faults = guards.Faults(len(table.cells))
    check_in_span(table, when._replace(times=times), span, faults.reject)
    valid = (counts >= 0) & (counts < 1e16)
    check_cells(table, [counted], valid, "a number from 0 up", faults.reject)
    names = [""] * len(times)
    if placed is not None:
        names = regional.regions_in(table, placed, regions, faults, blank=True)
    kept = faults.kept_rows(file, table)
    within = np.array([regions.index(name) if name in regions else -1 for name in names])
    spots = np.column_stack([times, within])
    guards.warn_of_types(file, table, others, own, types)
    fitted = np.where((kept & np.isfinite(counts))[:, None], spots, np.nan)
    if not _check_regions(file, table, placed, others, regions, fitted):
        labels, sums = [k for k in others if not holds_numbers(table, k)], guards.Faults(len(kept))
        guards.check_totals(table, labels, times[:, None], counts, kept, sums.reject)
        kept = sums.kept_rows(file, table, kept)
    return Observed(table.path, names, kept, counts, 0 * within, spots)
