"""The columns of radiocarbon ages in a table of dated sites.

Headings like C14Age, CRA, `14C BP`, C14SD, calCurve and ΔR are understood. `Age` and `BP` are not,
since they may be calibrated. In a table without another time, a plain `error` is that of the age.
An empty `curve` is IntCal20, and an empty `delta_r` is 0. The offset applies on any curve.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache

import numpy as np

from dkfem.io.tables import dates
from dkfem.io.tables.calibration import CURVES, Calibrated, curve
from dkfem.io.tables.guards import Faults, scale_of, warn_of_placeholder
from dkfem.io.tables.numbers import numbers
from dkfem.io.tables.observed import SPREAD, check_cells, filled, quoted
from dkfem.io.tables.settings import TableFile, headed_as, refuse
from dkfem.io.tables.table import MISSING, Table
from dkfem.io.tables.units import Scale, plain
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import show

_CARBON = "(c14|14c|radiocarbon|uncal(ibrated)?)"
_AGE = rf"(conv(entional)?|age|date)?({_CARBON}+|cra|rcybp)(age|date)?(y(ea)?rs?)?(bp)?"
_OFFSET = "(delta|[δ∆d])r|res(ervoir)?offsets?"
_REMARK = r"([(\[].*)?"
_HEADINGS = {  # as they are without spaces; the first that fits holds
    "c14_error": rf"{_AGE}[(\[]?1?({SPREAD})[)\]]?{_REMARK}",
    "c14_age": _AGE + _REMARK,
    "delta_r_error": rf"({_OFFSET})[(\[]?1?({SPREAD}|e)[)\]]?{_REMARK}|reserrors?",
    "delta_r": f"({_OFFSET}){_REMARK}",
    "curve": "(cal(ibration)?)?curves?",
}
NAMES = tuple(_HEADINGS)
_LIKE_A_CORRECTION = re.compile(r"reservoir|offset|(delta|[δ∆]) ?r\b|curve|(intcal|shcal|marine)\d")
_HARMLESS = f"{dates.ERA_WORDS} 1950 c14 14c radiocarbon uncal uncalibrated conventional rcybp"
_LARGEST_ERROR = 9000  # years, which leaves out 9999


def _squeezed(text: str) -> str:
    return re.sub(r"[ .]|(?<![+/])-", "", plain(text))


def recognised(table: Table) -> Table:
    """The table with the `NAMES` as keys of the headings that mean them."""
    headings = list(table.headings)
    for k, title in enumerate(headings):
        names = [n for n, form in _HEADINGS.items() if re.fullmatch(form, _squeezed(title.text))]
        if names and not title.named and not dates.says_calendar(title.text):
            headings[k] = replace(title, key=names[0])
    return replace(table, headings=headings)


def _years(table: Table, column: int, read: Callable[[Scale], None]) -> Array:
    """A column in radiocarbon years."""
    title = re.sub(r"(?i)c\W14", "C14", table.headings[column].text)  # C-14 yr is not 14 years
    table = table.with_heading(column, title).stripped(column, "± ")
    factor = scale_of(table, column, read, "years", _HARMLESS).factor
    return factor * numbers(table, [column], counts=factor == 1)[:, 0]


def _offsets(source: TableFile, table: Table, name: str, faults: Faults) -> Array:
    """The column `delta_r` or `delta_r_error`, with 0 where it is empty."""
    if (column := headed_as(source, table, name)) is None:
        return np.zeros(len(table.cells))
    is_error = name == "delta_r_error"
    years = _years(table, column, Scale.error if is_error else Scale.time)
    valid = (np.abs(years) < _LARGEST_ERROR) & ~(is_error & (years < 0))
    wanted = "a standard deviation in years" if is_error else "a reservoir offset in years"
    check_cells(table, [column], valid, wanted, faults.reject)
    return np.where(valid, years, 0)


def _curves(source: TableFile, table: Table, offsets: Array, faults: Faults) -> Array:
    """The name of each row's curve."""
    column = headed_as(source, table, "curve")
    unsaid = faults.valid if column is None else faults.valid & ~filled(table, column)
    for row in np.flatnonzero(unsaid & (offsets != 0))[:1].tolist():
        warn(
            f"{table.path}, {table.where(row)} has a reservoir offset but no curve, so it is "
            "calibrated on intcal20. Under curve, write that, or marine20 for a marine sample."
        )
    if column is None:
        return np.full(len(table.cells), CURVES[0])
    known = {t: _squeezed(t) for t in table.distinct(column) if not MISSING.fullmatch(t)}
    names = np.array([known.get(text, CURVES[0]) for text in table.texts(column)])
    wanted = "intcal20, shcal20 or marine20. An age measured for an older curve holds for these too"
    check_cells(table, [column], np.isin(names, CURVES), wanted, faults.reject)
    return names


def _check_range(
    table: Table, column: int, name: str, ages: Array, errors: Array, faults: Faults
) -> None:
    """Reject the ages that the curve of this `name` does not reach. Those of others are NaN."""
    oldest, youngest = curve(name).oldest, curve(name).youngest

    def said(row: int) -> str:
        return f"{table.where(row)}: {quoted(table, [column], row)}"

    faults.reject(
        (ages > oldest) | (ages + 2 * errors < youngest),
        "beyond the curve",
        lambda row: (
            f"{said(row)}, beyond the range of {name}, about {youngest:.0f} to {oldest:.0f} BP. "
            "Empty the cell, and give a bound under after or before"
        ),
    )
    for row in np.flatnonzero(faults.valid & (ages + 2 * errors > oldest))[:1].tolist():
        warn(
            f"{table.path}, {said(row)}, so near the end of {name} that it may be older than it is "
            "calibrated. If that matters, give a bound under before in its place."
        )


def _warn_of_unused_corrections(table: Table, used: Collection[int]) -> None:
    for k in table.unused([*used, *table.filtered]):
        texts = [table.label(k), *table.distinct(k)[:5]]
        if table.headings[k].key not in NAMES and _LIKE_A_CORRECTION.search(plain(" ".join(texts))):
            warn(
                f"{table.path}: The ages are calibrated without the column {show(table.label(k))}. "
                "To use it, head it curve, delta_r or delta_r_error, or name it so under columns."
            )


def calibrated_rows(
    source: TableFile, table: Table, unit: str | None, plain_error: int | None, faults: Faults
) -> dict[int, Calibrated]:
    """The ages of the rows that are still valid in `faults`, as times in the model's `unit`.

    The column `plain_error` serves if there is no `c14_error`.
    """
    column, stated = (headed_as(source, table, name) for name in ("c14_age", "c14_error"))
    assert column is not None
    title = show(table.label(column))
    if dates.says_calendar(table.label(column)):
        raise DkfemError(f"{table.path}: {title} is calibrated already. Name it cal_bp or year.")
    if not (calendar := dates.calendar_of(unit)):
        raise DkfemError(
            f"{table.path} has radiocarbon ages, so the model must run in years of the calendar. "
            'Under [time], write unit = "calendar year", with years BC as negative numbers.'
        )
    if (stated := plain_error if stated is None else stated) is None:
        cause = f"has uncalibrated radiocarbon ages under {title}, but not their errors"
        refuse(source, table, cause, {"c14_error": lambda *_: False}, [column])
    ages, errors = _years(table, column, Scale.time), _years(table, stated, Scale.error)
    check_cells(table, [column], ages >= 0, "a radiocarbon age from 0 up, like 2450", faults.reject)
    faults.reject(
        ~((errors > 0) & (errors < _LARGEST_ERROR)),
        "without the error of their age",
        lambda row: (
            f"{table.where(row)}: {quoted(table, [column, stated], row)}. "
            "An age needs the error that its laboratory gave, like 30"
        ),
    )
    warn_of_placeholder(table, stated, np.where(faults.valid, errors, np.nan))
    _warn_of_unused_corrections(table, [column, stated])
    offsets = _offsets(source, table, "delta_r", faults)
    ages = ages - offsets
    errors = np.hypot(errors, _offsets(source, table, "delta_r_error", faults))
    names = _curves(source, table, offsets, faults)
    for name in np.unique(names[faults.valid]).tolist():
        _check_range(table, column, name, np.where(names == name, ages, np.nan), errors, faults)

    @cache
    def calibrated(name: str, age: float, error: float) -> Calibrated:
        return curve(name).calibrate(age, error).in_unit(*calendar)

    rows = np.flatnonzero(faults.valid).tolist()
    return {row: calibrated(names[row], ages[row], errors[row]) for row in rows}


def has_age(table: Table) -> Array:
    """Which rows have something under c14_age."""
    columns = [k for k, title in enumerate(table.headings) if title.key == "c14_age"]
    return np.any([np.zeros(len(table.cells)), *(filled(table, k) for k in columns)], axis=0)


def warn_of_other_years(
    source: TableFile, table: Table, when: dates.Times, unit: str | None
) -> None:
    """Warn if the times are nothing like the ages beside them, as years of excavation would be."""
    columns = [k for k, title in enumerate(table.headings) if title.key == "c14_age"]
    if not (columns and when.kind != "cal_bp" and (calendar := dates.calendar_of(unit))):
        return
    origin, per_year = calendar
    cal_bp = dates.PRESENT - (origin + when.times / per_year)
    ages = np.array([float(t) if t.isdecimal() else np.nan for t in table.texts(columns[0])])
    apart = np.abs(cal_bp - ages) > 600 + ages / 4  # more than any curve allows
    if 2 * apart.sum() > np.isfinite(cal_bp + ages).sum():
        title = table.label(columns[0])
        warn(
            f"{table.path}: The dates are read from {show(table.label(when.columns[0]))}, though "
            f"they are far from the ages under {show(title)}. To use those, write "
            f"{source.written(columns={'c14_age': title})}."
        )
