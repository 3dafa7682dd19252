"""Bounds on a date: the columns `after` and `before`, and cells like >24 in the column of times.

`after` always means later. Such a column is in the unit of the column of times, unless its heading
gives one, as in `after (cal BP)`. The signs > and < compare the number as it is written, so >5000
means older in cal BP, and also in years BC, where it draws a warning. Cells may also be
written like "after 5000 BC".
"""

import re
from dataclasses import replace

import numpy as np

from dkfem.io.tables import dates
from dkfem.io.tables.date_formats import moment_of
from dkfem.io.tables.guards import Reject
from dkfem.io.tables.observed import check_cells, filled, quoted
from dkfem.io.tables.settings import TableFile, headed_as
from dkfem.io.tables.table import MISSING, Table
from dkfem.io.tables.units import Scale, plain
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import show

NAMES = ("after", "before")
_UNIT = "(time|date|years?|months?|weeks?|days?|(cal)?(bp|bce?|ad|ce))*"
_HEADING = re.compile(f"(time|date|year)?(?P<name>after|before){_UNIT}")
_SIGN = re.compile(r"^\s*(?:([>＞≥⩾≧]=?)|([<＜≤⩽≦]=?)|(after)|(before))\s*", re.IGNORECASE)
_GREATER, _LESS, _AFTER, _BEFORE = 1, 2, 3, 4  # the groups of that pattern


def recognised(table: Table) -> Table:
    """The table with the `NAMES` as keys of headings like after_cal_bp.

    A column that is mostly words holds something else, like notes, and gets no key.
    """
    headings = list(table.headings)
    for k, title in enumerate(headings):
        if not title.named and (found := _HEADING.fullmatch(title.key)):
            texts = [text for text in table.texts(k) if not MISSING.fullmatch(text)]
            are_times = 2 * sum(bool(re.search(r"\d", text)) for text in texts) >= len(texts)
            headings[k] = replace(title, key=found["name"] if are_times else "")
    return replace(table, headings=headings)


def without_signs(table: Table, column: int) -> Table:
    """The table with 24 in place of >24."""
    cells = table.cells[column]
    return table.with_column(column, cells.map(lambda c: _SIGN.sub("", c) if type(c) is str else c))


def signs_in(table: Table, when: dates.Times) -> tuple[Array, Array]:
    """Which of the times are marked as a bound `after`, and which as one `before`."""
    texts = table.texts(when.columns[0])
    signs = np.array([found.lastindex if (found := _SIGN.match(text)) else 0 for text in texts])
    backwards = np.full(len(texts), when.kind == "cal_bp")
    if when.kind == "year" and signs.any():
        says_bc = dates.before_christ(table, when.columns[0])
        backwards = says_bc & [not re.search("[-−–]", text) for text in texts]
        for row in np.flatnonzero(backwards & np.isin(signs, (_GREATER, _LESS)))[:1].tolist():
            word = NAMES[int(signs[row] == _GREATER)]
            warn(
                f"{table.path}, {table.where(row)}: {quoted(table, when.columns, row)}, which is "
                f"read as '{word} {_SIGN.sub('', texts[row])}'. To leave no doubt, write that."
            )
    later, earlier = np.where(backwards, _LESS, _GREATER), np.where(backwards, _GREATER, _LESS)
    return (signs == later) | (signs == _AFTER), (signs == earlier) | (signs == _BEFORE)


def _title(table: Table, column: int) -> str:
    """A heading without the words that `Scale` would take for an origin, or for minutes."""
    return re.sub(r"(?i)after|(?<![a-z(\[])min(?![a-z])", "later than", table.label(column))


def _kind_stated(title: str, usual: str) -> str | None:
    """The kind of time under a heading that gives an era or a unit, beside times of the `usual`."""
    if kind := dates.kind_stated(title):
        return kind
    if re.search(r"\byear\b", plain(title)):
        return "year"
    scale = Scale(title, None)
    scale.time()
    if scale.own_unit or re.search(r"[(\[]", title):
        return usual if usual == "cal_bp" else "time"
    return None


def _title_and_kind(source: TableFile, table: Table, column: int) -> tuple[str, str]:
    """How to read a column of bounds. A bare heading borrows from the times or the other bound."""
    main, usual = dates.time_column(source, table) or (None, "time")
    if kind := _kind_stated(title := _title(table, column), usual):
        return title, kind
    if main is not None:
        return f"{title} {table.label(main)}", usual
    for other in (_title(table, k) for k, each in enumerate(table.headings) if each.key in NAMES):
        if kind := _kind_stated(other, usual):
            return f"{title}, like {other}", kind
    return title, usual


def bounds_in(
    source: TableFile, table: Table, name: str, unit: str | None, reject: Reject
) -> Array:
    """The column of this `name` as times in the model's `unit`, and NaN where there are none."""
    column, times = headed_as(source, table, name), np.full(len(table.cells), np.nan)
    if column is None or not filled(table, column).any():
        return times
    title, kind = _title_and_kind(source, table, column)
    if kind == "uncalibrated":
        raise DkfemError(
            f"{table.path}: The bounds under {show(table.label(column))} may be uncalibrated. "
            f"Give them in calendar years, under '{name} (cal BP)' or '{name} (BC)'."
        )
    # Alone, so that no month is taken from beside the column of times.
    alone = table.with_heading(column, title).only(column)
    kind = dates.kind_by_cells(alone, 0, kind)
    if kind != "date" or any(
        moment_of(text) or moment_of(text, False) for text in alone.distinct(0)
    ):
        times = dates.read_times(source, alone, 0, kind, unit).times
    wanted = "a date like 2024-03-01" if kind == "date" else "one time"
    check_cells(table, [column], np.isfinite(times), wanted, reject)
    return times
