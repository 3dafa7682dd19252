"""The columns of a table that say when, as the model's times.

A `month`, `month` and `day`, or `week` beside a `year` is part of the date. A bare year is that
number, but 2 July in a model that counts days since a date. Offsets from UTC are applied if the
model's unit has one, as in "hours since 2024-03-01T00:00Z". If it has none, there is a warning.
"""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from dkfem.io.tables.date_formats import MONTHS, WEEK, Moment, moment_in_year, moment_of, moments_in
from dkfem.io.tables.guards import scale_of
from dkfem.io.tables.numbers import numbers
from dkfem.io.tables.settings import TableFile, headed_as, refuse
from dkfem.io.tables.table import ColumnTest, Table, holds_numbers
from dkfem.io.tables.units import DAYS, YEAR, Scale, days_in, epoch_of, is_calendar_unit, plain
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import SettingError, show

KINDS = {"time": "time", "t": "time", "year": "year", "date": "date", "calbp": "cal_bp"}
"""The kind of time in a column, by the key of its heading."""
_DATE_FIELDS = {"month": r"month|monat|\b(mois|mes)\b", "week": WEEK, "day": "^(day|tag|jour|dia)$"}
"""The parts of a date that may stand beside a year, and the headings to suggest for them."""
NAMES = (*dict.fromkeys(KINDS.values()), *_DATE_FIELDS)
"""The names of the time columns in the setting `columns`."""

PRESENT = 1950
_RADIOCARBON = re.compile(r"c\W?14|14\W?c|radiocarbon|uncal|rcybp|(?<![a-z])b\.?p\b")
_CALIBRATED = re.compile(r"(?<!un)cal(ibrated|\.)?\W*((y|k)\w*\W*)?b\.?p\b")
_BEFORE = r"(cal\.? ?)?(?<![a-z])b\.?c\.?(e\.?)?(?![a-z])"
_AFTER = r"(cal\.? ?)?(?<![a-z.])(a\.?d|c\.?e)\.?(?![a-z])"
_ERA = re.compile(f"{_BEFORE}|{_AFTER}")
_NOT_CAL_BP = re.compile(f"14|uncal|rcy|{_BEFORE}")
ERA_WORDS = "cal calibrated bp b p bc bce c e ad a d ce year years yyyy before present"
_WITHIN_YEAR = re.compile(
    rf".*({WEEK}|month|monat|fortnight).*|mon?|mm|mois|mese?|[yj]?days?|day ?of.*|julian.*|doy|tag|"
    r"jour|dia|q|qtr|quarter|quartal|season|[a-z]+mest(er|re)|maand|[月週]|(.+ )?date|datum"
)
_WITHIN_DAY = re.compile(r"(local |clock |start )?(time|hours?)( of day)?|uhrzeit|heure|hora")
_ZONE = re.compile(r"(time ?)?zone|tz|.*offset.*")
_A_ZONE = re.compile(
    r"(?<![A-Za-z])(UTC|GMT|[A-Z]{1,2}[DES]T)\b|[A-Z]\w+/[A-Z]\w+(\)|$)|^[-+]\d\d:\d\d$|"
    r"(?i:(?<![a-z])local(?![a-z])|time ?zone)|_(ces?t|[bceijkmp][ds]t)$"
)
_REMARK = re.compile(r"[(\[](?!iso|z\b|([ymdtj])(\1|\b))", re.IGNORECASE)  # other than a format
_AN_ERA = re.compile(r"((un)?cal\.? ?)?b\.?(c\.?e?|p)\.?")
_CALIBRATE = (
    "They can be a thousand years or more too young. For arrivals, head them c14_age and their "
    "errors c14_error, or name them so under columns. Or calibrate them with OxCal or the R "
    "package rcarbon, and give the medians in a column headed cal_bp."
)


class Times(NamedTuple):
    """The times in a table."""

    columns: list[int]  # that were read, with the main one first
    times: Array  # in the model's unit; NaN if a row is empty or cannot be read
    unit: str | None  # of the main column, and so of an error beside it
    length: float = 1.0  # of that unit, in the model's
    kind: str = "time"  # one of the `KINDS`, as which the main column was read


def _holds_dates(table: Table, column: int) -> bool:
    texts = [text for text in table.distinct(column)[:50] if not text.isdigit()]
    found = sum(bool(moment_of(text) or moment_of(text, day_first=False)) for text in texts)
    return 2 * found > len(table.distinct(column)[:50])


def _headed_like(words: str) -> ColumnTest:
    return lambda table, column: bool(re.search(words, plain(table.headings[column].text)))


def guess_time_column(table: Table, used: Collection[int | None]) -> dict[str, ColumnTest]:
    """The kind of time that a table seems to have under another heading, and how to tell it."""
    free = [k for k in range(len(table.headings)) if k not in used]
    if any(_holds_dates(table, k) for k in free):
        return {"date": _holds_dates}
    for kind, words in (
        ("cal_bp", r"(?<!un)cal.*bp"),
        ("year", r"\b(years?|yr|jahr|annee|ano|anno|bce?|ad|ce)\b"),
        ("time", rf"time|date|{WEEK}|\b({'|'.join(word for word in DAYS if word[2:])})\b"),
    ):
        wanted = {kind: words} | (_DATE_FIELDS if kind == "year" else {})
        tests = {name: _headed_like(each) for name, each in wanted.items()}
        if kind in (tests := {n: t for n, t in tests.items() if any(t(table, k) for k in free)}):
            return tests
    return {"time": lambda *_: False}


def says_calendar(title: str) -> bool:
    """Whether a heading speaks of cal BP, BC or AD."""
    return bool(_CALIBRATED.search(plain(title)) or _ERA.search(plain(title)))


def kind_stated(title: str) -> str | None:
    """Which of the `KINDS` a heading states by its era, if any; or else "uncalibrated"."""
    if _CALIBRATED.search(text := plain(title)):
        return "cal_bp"
    return "uncalibrated" if _RADIOCARBON.search(text) else "year" if _ERA.search(text) else None


def kind_by_cells(table: Table, column: int, kind: str) -> str:
    """The `kind` of a column of bounds, unless it holds dates, or years with an era."""
    if kind != "cal_bp" and any(_ERA.search(text.casefold()) for text in table.distinct(column)):
        return "year"
    return "date" if not holds_numbers(table, column) and _holds_dates(table, column) else kind


def time_column(source: TableFile, table: Table) -> tuple[int, str] | None:
    """The column that says when, and which of the `KINDS` it is."""
    kinds = KINDS | {"cal_bp": "cal_bp"}
    titles = {k: title for k, title in enumerate(table.headings) if title.key in kinds}
    found = {}
    for k, title in ({k: t for k, t in titles.items() if t.named} or titles).items():
        text, kind = plain(title.text), kinds[title.key]
        if _CALIBRATED.search(text) or (kind == "cal_bp" and not _NOT_CAL_BP.search(text)):
            found[k] = "cal_bp"
        elif not _RADIOCARBON.search(text):
            found[k] = "year" if _ERA.search(text) else kind
        elif title.named:
            raise _uncalibrated(source, table, title.text)
    if len(found) > 1:
        first, second = (show(titles[k].text) for k in [*found][:2])
        best = next((k for k in found if found[k] == "date"), next(iter(found)))
        key = source.written(columns={found[best]: titles[best].text})
        remedy = "Keep one under columns" if titles[best].named else f"Name the one to fit: {key}"
        raise DkfemError(f"{table.path} has both {first} and {second}. {remedy}.")
    for title in table.headings:
        if title.named and title.key in _DATE_FIELDS and "year" not in found.values():
            raise SettingError(
                f"columns.{title.key} needs a column of years. For {title.key}s since time 0, "
                f'write time = "{title.text}" in its place.'
            )
    return found.popitem() if found else None


def _uncalibrated(source: TableFile, table: Table, title: str) -> DkfemError:
    return DkfemError(
        f"{table.path} has {show(title)}, which looks like uncalibrated radiocarbon ages. "
        f"{_CALIBRATE} If it has those, write {source.written(columns={'cal_bp': 'HEADING'})}."
    )


def _decimal_year(moment: datetime) -> float:
    first, last = (datetime(moment.year, *day).toordinal() for day in ((1, 1), (12, 31)))
    days = (moment.replace(tzinfo=None) - datetime.fromordinal(first)) / timedelta(1)
    return moment.year + days / (last + 1 - first)


def calendar_of(unit: str | None) -> tuple[float, float] | None:
    """The calendar year at the model's time 0, and the length of a year, if the `unit` says."""
    if epoch := epoch_of(unit):
        return _decimal_year(epoch.origin), timedelta(YEAR) / epoch.length
    return (0.0, 1.0) if is_calendar_unit(unit) else None


def _warn_of_periods(table: Table, title: str, moments: Sequence[Moment | None]) -> None:
    for row, each in [(k, each) for k, each in enumerate(moments) if each and each.period][:1]:
        warn(
            f"{table.path}: {title} gives a whole {each.period}, and {table.where(row)} is read "
            f"as {each.at.date()}. If another day of it is meant, give dates like that."
        )


def _in_unit(table: Table, title: str, moments: Sequence[Moment | None], unit: str | None) -> Array:
    """Dates as times in the model's `unit`."""
    _warn_of_periods(table, title, moments)
    found = [each and each.at for each in moments]
    zones = {each.tzinfo for each in found if each and each.tzinfo}
    if is_calendar_unit(unit):
        years = np.array([_decimal_year(each) if each else np.nan for each in found])
        offsets = [(each and each.utcoffset()) or timedelta() for each in found]
        return years - (len(zones) > 1) * np.array([each / timedelta(YEAR) for each in offsets])
    if not (epoch := epoch_of(unit)):
        first = min(each.date() for each in found if each)
        raise DkfemError(
            f"{table.path} has dates, but the model does not say when its time 0 is. Under [time], "
            f'write unit = "days since {first}" or the like, or unit = "calendar year".'
        )
    zone = epoch.origin.tzinfo or (next(iter(zones)) if len(zones) == 1 else UTC)
    if zones - {UTC} and not epoch.origin.tzinfo:
        warn(
            f"{table.path}: {title} has a time zone, and the model's unit has none, so its origin "
            f"is taken to be in {zone}. To say so, write unit = "
            f'"{str(unit).split()[0]} since {epoch.origin.replace(tzinfo=zone).isoformat()}".'
        )
    origin = epoch.origin.replace(tzinfo=zone)
    found = [each and each.replace(tzinfo=each.tzinfo or zone) for each in found]
    return np.array([(each - origin) / epoch.length if each else np.nan for each in found])


def _from_dates(source: TableFile, table: Table, column: int, unit: str | None) -> Array:
    moments, title = moments_in(table, column), table.headings[column].text
    if not any(moments):
        raise DkfemError(
            f"{table.path}: The column {show(title)} has no date like 2024-03-01, but "
            f"{show(table.texts(column)[0])}. Write them so, with the century, and not as a "
            "spreadsheet's day numbers. If they are years, head it year or cal_bp, or write "
            f"{source.written(columns={'date': None, 'year': title})}."
        )
    has_clock = any(each and not each.period and each.at.hour for each in moments)
    said = [text for text in (title, *table.preamble[:100]) if _A_ZONE.search(text)]
    said += [title] * bool(_REMARK.search(title))
    said += [table.text(k, column) for k, each in enumerate(moments) if each and each.at.tzinfo]
    if has_clock and said and not all(each.at.tzinfo for each in moments if each):
        warn(
            f"{table.path}: Times without an offset are read in the time zone of the model's unit, "
            f"though it says {show(said[0])}. For another, head the column like 'date (UTC+9)'."
        )
    return _in_unit(table, show(title), moments, unit)


def before_christ(table: Table, column: int) -> Array:
    """Which years are BC by their cell, or else by the heading."""
    texts, title = [t.casefold() for t in table.texts(column)], plain(table.headings[column].text)
    usually = bool(re.search(_BEFORE, title)) and not re.search(_AFTER, title)
    before = [re.search(_BEFORE, t) or (usually and not re.search(_AFTER, t)) for t in texts]
    return np.array([*map(bool, before)])


def _years(table: Table, column: int) -> Array:
    """Years before Christ are negative, whether a sign, their cell or the heading says so."""
    if any(_RADIOCARBON.search(text.casefold()) for text in table.distinct(column)):
        raise DkfemError(f"{table.path} has years BP, which may be uncalibrated. {_CALIBRATE}")
    cells = table.cells[column]
    bare = cells.map(lambda cell: _ERA.sub("", cell.casefold()) if isinstance(cell, str) else cell)
    years = numbers(table.with_column(column, bare), [column])[:, 0]
    years *= scale_of(table, column, Scale.time, "years", ERA_WORDS).factor
    return np.where(before_christ(table, column), -np.abs(years), years)


def _from_years(source: TableFile, table: Table, column: int, unit: str | None) -> Times:
    years, epoch, own = _years(table, column), epoch_of(unit), days_in(unit) or YEAR
    title, integral = table.headings[column].text, not (years % 1 > 0).any()
    if own != YEAR and not epoch:
        raise DkfemError(
            f"{table.path} has years, but the model's unit is {show(unit)}. Under [time], write "
            'unit = "days since 2024-01-01" or the like. If they are years since time 0, write '
            f"{source.written(columns={'year': None, 'time': title})}."
        )
    found = {name: headed_as(source, table, name) for name in _DATE_FIELDS}
    finer = {name: k for name, k in found.items() if k is not None and table.distinct(k)}
    finer = finer if integral and {"month", "week"} & {*finer} else {}
    texts = {name: table.texts(k) for name, k in finer.items()}
    moments: list[Moment | None] = [None] * len(years)
    for row in np.flatnonzero(np.isfinite(years)).tolist() if finer or epoch else ():
        cells = {name: "" if each[row] == "NA" else each[row] for name, each in texts.items()}
        try:
            moments[row] = moment_in_year(years[row], integral and not finer, **cells)
        except (ValueError, OverflowError):
            if not epoch and not any(table.headings[k].named for k in finer.values()):
                return Times([column], years, "years")  # no months or weeks: a warning follows
    if not any(moments):
        return Times([column], years * np.nan if finer or epoch else years, "years")
    said = " with ".join(show(table.headings[k].text) for k in (column, *finer.values()))
    said += f", in a model of {unit}," * bool(epoch and not finer)
    times = _in_unit(table, said, moments, unit if epoch else "calendar year")
    return Times([column, *finer.values()], times, "years", YEAR / own)


def _from_numbers(table: Table, column: int, unit: str | None) -> Times:
    """The model's times, unless the heading gives another unit or origin."""
    given, title = numbers(table, [column])[:, 0], table.headings[column].text
    since = re.search(r"[a-z]+ since \d[^)\]]*", plain(title))
    epoch, harmless = epoch_of(since and since[0]), since[0] if since else ""
    scale = scale_of(table, column, Scale.time, unit, harmless if epoch else "")
    when = Times([column], given * scale.factor, scale.own_unit or unit, scale.factor)
    if not (epoch and (is_calendar_unit(unit) or epoch_of(unit))) or epoch == epoch_of(unit):
        return when
    years = epoch.origin.year + given * (epoch.length / timedelta(YEAR))
    valid = (years > 2) & (years < 9998)  # the range of Python's dates
    moments = [
        Moment(epoch.origin + epoch.length * each) if fits else None
        for each, fits in zip(given.tolist(), valid, strict=True)
    ]
    return when._replace(times=_in_unit(table, show(title), moments, unit)) if valid.any() else when


def _from_before_present(table: Table, column: int, unit: str | None) -> Times:
    if not is_calendar_unit(unit):
        raise DkfemError(
            f"{table.path} has dates in cal BP, so the model must run in years of the calendar. "
            'Under [time], write unit = "calendar year", with years BC as negative numbers.'
        )
    scale = scale_of(table, column, Scale.time, unit, f"{ERA_WORDS} 1950")
    years = PRESENT - scale.factor * numbers(table, [column])[:, 0]
    return Times([column], years, scale.own_unit or unit, scale.factor)


def _refines(table: Table, when: Times, kind: str, column: int) -> bool:
    """Whether an unused column would make the times finer, or move them."""
    main, text = when.columns[0], plain(table.headings[column].text)
    cells = table.distinct(column)[:20]
    if kind == "date" or len(when.columns) > 2:  # a year, a month and a day make a date too
        if any(":" in each for each in table.distinct(main)[:50]):
            return bool(_ZONE.fullmatch(text)) or all(map(_A_ZONE.search, cells))
        return bool(_WITHIN_DAY.fullmatch(text)) or all(re.match(r"\d\d?:\d\d", t) for t in cells)
    if kind == "year" or (kind == "time" and days_in(when.unit) == YEAR):
        integral = not any(re.search(r"[.,]\d*[1-9]", each) for each in table.distinct(main))
        alone = len(when.columns) == 1 and (when.times >= 0).any()  # no year BC has a known month
        periods = all(plain(t) in MONTHS or re.fullmatch(r"Q[1-4]|K?W ?\d\d", t) for t in cells)
        return bool(integral and alone and (periods or _WITHIN_YEAR.fullmatch(text)))
    # Weeks that are counted within each year, so that a later year has an earlier week
    counted = re.search(f"{WEEK}|mon|mois|day|tag", plain(table.headings[main].text))
    years = re.fullmatch("(.+ )?year|jahr|annee|ann?o", text) and len(table.distinct(column)) > 1
    order = np.lexsort([when.times, np.array(table.texts(column))])
    return bool(counted and years and (np.diff(when.times[order]) < 0).any())


def _warn_of_unused_columns(
    source: TableFile, table: Table, when: Times, used: Collection[int]
) -> None:
    kind = when.kind
    main, has_day = table.headings[when.columns[0]], kind == "date" or len(when.columns) > 2
    for k in table.unused([*when.columns, *used]):
        title = table.headings[k]
        eras = [text for text in table.distinct(k)[:20] if _AN_ERA.fullmatch(text.casefold())]
        if eras and kind in ("year", "time") and (when.times > 0).any():
            warn(
                f"{table.path}: The {show(eras[0])} under {show(table.label(k))} is not "
                "applied. Write years like 500 BC or -500, and those before 1950 under cal_bp."
            )
        unapplied = title.key in _DATE_FIELDS if title.named else _refines(table, when, kind, k)
        if unapplied and k not in table.filtered:
            remedy = 'name them, like columns = { year = "...", week = "..." }, or give dates'
            for name in ("month", "week") if kind == "year" and not title.named else ():
                if re.search(_DATE_FIELDS[name], plain(title.text)):
                    remedy = f"write {source.written(columns={name: title.text})}"
            remedy = "join them, like 2024-03-01T15:00+01:00" if has_day else remedy
            return warn(
                f"{table.path}: The times are read from {show(main.text)} alone, "
                f"without {show(title.text)}. To use both, {remedy}."
            )


def read_times(source: TableFile, table: Table, column: int, kind: str, unit: str | None) -> Times:
    """A column of one of the `KINDS`, in the model's `unit`."""
    if kind == "date":
        when = Times([column], _from_dates(source, table, column, unit), unit)
    elif kind == "year":
        when = _from_years(source, table, column, unit)
    else:
        when = (_from_numbers if kind == "time" else _from_before_present)(table, column, unit)
    return when._replace(kind=kind)


def times_in(source: TableFile, table: Table, unit: str | None, used: Collection[int]) -> Times:
    """Each row's time in the model's `unit`. The `used` columns are not suggested for it."""
    if not (found := time_column(source, table)):
        for title in (title.text for title in table.headings):
            if _RADIOCARBON.search(plain(title)) and not _CALIBRATED.search(plain(title)):
                raise _uncalibrated(source, table, title)
        refuse(source, table, "has no column that says when", guess_time_column(table, used), used)
    column, kind = found
    if kind == "date" and any(_ERA.search(text.casefold()) for text in table.texts(column)):
        kind = "year"
    elif kind == "time" and not holds_numbers(table, column) and _holds_dates(table, column):
        kind = "date"
    when = read_times(source, table, column, kind, unit)
    _warn_of_unused_columns(source, table, when, used)
    return when
