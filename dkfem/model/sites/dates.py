"""The column of a table that says when, as the model's times."""

import datetime
import re

import numpy as np

from dkfem.model.sites.numbers import numbers
from dkfem.model.tables import Table
from dkfem.model.time import is_calendar_unit
from dkfem.model.values import show
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError

KINDS = {"time": "time", "t": "time", "year": "year", "date": "date", "calbp": "cal_bp"}
"""By the key of a heading."""

_PRESENT = 1950
_RADIOCARBON = re.compile(r"c\W?14|14\W?c|¹⁴c|radiocarbon|uncal|rcybp|(?<![a-z])b\.?p\b")
_CALIBRATED = re.compile(r"(?<!un)cal(ibrated|\.)?\W*(y\w*\W*)?b\.?p\b")
_BEFORE = r"(cal\.? ?)?(?<![a-z])b\.?c\.?(e\.?)?(?![a-z])"
_AFTER = r"(cal\.? ?)?(?<![a-z.])(a\.?d|c\.?e)\.?(?![a-z])"
_SINCE = re.compile(r"(hour|day|week)s? since (.+)", re.IGNORECASE)
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7}
_CALIBRATE = (
    "They can be a thousand years or more too young. Calibrate them with OxCal or the R package "
    "rcarbon, and give the medians in a column headed cal_bp."
)


def _plain(text: str) -> str:
    return text.casefold().replace("_", " ")


def _column(table: Table) -> tuple[int, str]:
    """The column that says when, and which of the `KINDS` it is."""
    found, raw = {}, []
    for k, title in enumerate(table.headings):
        text = _plain(title.text)
        if title.key in KINDS and _CALIBRATED.search(text):
            found[k] = "cal_bp"
        elif _RADIOCARBON.search(text) and not _CALIBRATED.search(text):
            raw.append(title.text)
        elif title.key in KINDS:
            found[k] = "year" if re.search(f"{_BEFORE}|{_AFTER}", text) else KINDS[title.key]
    if len(found) > 1:
        first, second = (show(table.headings[k].text) for k in [*found][:2])
        raise DkfemError(f"{table.path} has both {first} and {second}. Rename the one not to fit.")
    if not found and raw:
        raise DkfemError(
            f"{table.path} has {show(raw[0])}, which looks like uncalibrated radiocarbon ages. "
            f"{_CALIBRATE}"
        )
    if not found:
        raise DkfemError(
            f"{table.path} has no column that says when. Head one time, year, date or cal_bp."
        )
    return found.popitem()


def _moment(text: str) -> datetime.datetime | None:
    if not re.match(r"\d{4}[-/]", text):  # or 20240301 would pass, and be a number as well
        return None
    try:
        return datetime.datetime.fromisoformat(text.replace("/", "-")).replace(tzinfo=None)
    except ValueError:
        return None


def _decimal_year(moment: datetime.datetime) -> float:
    first, last = (datetime.date(moment.year, *day).toordinal() for day in ((1, 1), (12, 31)))
    days = (moment - datetime.datetime.fromordinal(first)) / datetime.timedelta(1)
    return moment.year + days / (last + 1 - first)


def _from_dates(table: Table, column: int, unit: str | None) -> Array:
    moments, since = list(map(_moment, table.texts(column))), _SINCE.fullmatch(unit or "")
    if not any(moments):
        raise DkfemError(
            f"{table.path}: The column date has no date like 2024-03-01. Write them so, since "
            "01/03/2024 could be either month; or if they are years, head it year or cal_bp."
        )
    if is_calendar_unit(unit):
        return np.array([_decimal_year(each) if each else np.nan for each in moments])
    if not (since and (zero := _moment(since[2]))):
        first = min(filter(None, moments)).date()
        raise DkfemError(
            f"{table.path} has dates, but the model does not say when its time 0 is. Under [time], "
            f'write unit = "days since {first}" or the like, or unit = "calendar year".'
        )
    length = datetime.timedelta(_DAYS[since[1].lower()])
    return np.array([(each - zero) / length if each else np.nan for each in moments])


def _from_years(table: Table, column: int) -> Array:
    """Years before Christ are negative, whether a sign, their cell or the heading says so."""
    texts = [text.casefold() for text in table.texts(column)]
    title = _plain(table.headings[column].text)
    usually = bool(re.search(_BEFORE, title)) and not re.search(_AFTER, title)
    before = [re.search(_BEFORE, t) or (usually and not re.search(_AFTER, t)) for t in texts]
    bare = table.cells[column].map(
        lambda cell: (
            re.sub(f"{_BEFORE}|{_AFTER}", "", cell.casefold()) if isinstance(cell, str) else cell
        )
    )
    years = numbers(table.with_column(column, bare), [column])[:, 0]
    return np.where(list(map(bool, before)), -np.abs(years), years)


def times_in(table: Table, unit: str | None) -> tuple[int, Array]:
    """The column, and each row's time. That is NaN if its cell is empty or cannot be read."""
    column, kind = _column(table)
    has_eras = any(re.search(f"{_BEFORE}|{_AFTER}", t.casefold()) for t in table.texts(column))
    kind = "year" if kind == "date" and has_eras else kind
    if kind == "date":
        return column, _from_dates(table, column, unit)
    if kind == "year":
        if any(_RADIOCARBON.search(text.casefold()) for text in table.texts(column)):
            raise DkfemError(f"{table.path} has years BP, which may be uncalibrated. {_CALIBRATE}")
        return column, _from_years(table, column)
    if kind == "cal_bp" and not is_calendar_unit(unit):
        raise DkfemError(
            f"{table.path} has dates in cal BP, so the model must run in years of the calendar. "
            'Under [time], write unit = "calendar year", with years BC as negative numbers.'
        )
    given = numbers(table, [column])[:, 0]
    return column, _PRESENT - given if kind == "cal_bp" else given
