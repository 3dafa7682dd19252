"""What is read from a table of observations, and the checks that all kinds of them share."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dkfem.io.tables.dates import Times
from dkfem.io.tables.guards import Reject
from dkfem.io.tables.settings import TableFile, headed_as
from dkfem.io.tables.table import MISSING, Table
from dkfem.support import values
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import show

SPREAD = r"±|\+/?[-−]|σ|sigma|s\.?d\.?|std|stdev|stddev|err|error|uncertainty|standard ?deviation"
_ERROR = re.compile(rf"((cal\.?|bp|date|dating|year|time|1) ?)*({SPREAD})( ?\((?!2).*\))?")
_LIKE_AN_ERROR = re.compile(rf"(?<![a-z])({SPREAD}|ci|hpd|variance)(?![a-z])")


@dataclass(frozen=True, eq=False)
class Observed:
    """One table. Each array has a value for each row of the file.

    A row that is not `kept` was skipped, and one that is kept but not `known` is only predicted.
    """

    path: str
    names: list[str]
    kept: Array
    values: Array
    errors: Array
    where: Array
    """By row: a site's mesh coordinates, or a count's time and the index of its region or −1."""

    @property
    def known(self) -> Array:
        """Which rows have something to fit."""
        return np.asarray(self.kept & np.isfinite(self.values))

    @property
    def digest(self) -> str:
        """Of the arrays that every kind of table has."""
        arrays = self.kept, self.values, self.errors, self.where
        numbers = [np.nan_to_num(np.asarray(each, float), nan=np.inf) for each in arrays]
        return values.digest(*numbers)


@dataclass(frozen=True, eq=False)
class Dates(Observed):
    """Dated sites, in the model's time. A row has a date or else bounds, and never both."""

    after: Floats
    """−∞ where there is no such bound."""
    before: Floats
    """+∞ where there is none."""
    sites: Ints
    """A label that the rows of one site share."""
    calibrated: Mapping[int, tuple[Floats, Floats]]
    """By row of a radiocarbon age: evenly spaced, ascending times, and their probabilities.

    That row's value is their median, and its error their standard deviation.
    """

    @property
    def bounded(self) -> Array:
        """Which rows have bounds in place of a date."""
        return np.asarray(np.isfinite(self.after) | np.isfinite(self.before))

    @property
    def known(self) -> Array:
        return np.asarray(self.kept & (np.isfinite(self.values) | self.bounded))


@dataclass(frozen=True, eq=False)
class Shares(Observed):
    """Shares from 0 to 1, at sites and `times`."""

    times: Floats
    sizes: Floats
    """The size of each sample, whose error is then 0. NaN where the row has an error instead."""


class Span(NamedTuple):
    """The first and the last time of a run, and their unit."""

    start: float
    end: float
    unit: str | None

    @property
    def length(self) -> float:
        return self.end - self.start

    def beyond(self, times: Array) -> Array:
        """How far times lie outside the run, in lengths of it. It is negative for those inside."""
        return np.asarray(np.maximum(self.start - times, times - self.end) / self.length)


def filled(table: Table, column: int) -> Array:
    """Which cells are neither empty nor like NA."""
    return np.array([not MISSING.fullmatch(text) for text in table.texts(column)])


def quoted(table: Table, columns: Collection[int], row: int, link: str = " is ") -> str:
    """Some cells of a row with their headings, for a message."""
    cells = {table.headings[k].text: table.text(row, k) for k in columns}
    said = ", ".join(f"{title}{link}{show(text)}" for title, text in cells.items())
    return said + " (a formula without a saved result)" * any(t[:1] == "=" for t in cells.values())


def check_cells(
    table: Table, columns: list[int], valid: Array, wanted: str, reject: Reject
) -> None:
    """Reject the rows whose cell in the first of the `columns` is neither empty nor `valid`."""
    texts, title = table.texts(columns[0]), table.headings[columns[0]].text
    if "#N/A" in texts:
        warn(
            f"{table.path}, {table.where(texts.index('#N/A'))}: {title} is #N/A, which is read as "
            "missing. If a formula failed, mend it. If not, empty the cell."
        )
    if table.errors_unseen and "" in texts:
        warn(
            f"{table.path}, {table.where(texts.index(''))}: {title} is empty, or holds an error "
            "like #REF!, which this kind of file does not tell apart. Save it as .xlsx or CSV."
        )
    reject(
        filled(table, columns[0]) & ~valid,
        f"with an unreadable {title}",
        lambda row: f"{table.where(row)}: {quoted(table, columns, row)}, and not {wanted}",
    )


def check_in_span(table: Table, when: Times, span: Span, reject: Reject) -> None:
    """Reject the rows without a time in the run."""
    reject(
        ~(span.beyond(when.times) <= 1e-9),
        "outside the span",
        lambda row: (
            f"{table.where(row)}: {quoted(table, when.columns, row, ' ')} "
            f"is not a time in the model's span, {span.start:g} to {span.end:g}"
        ),
    )


def error_column(file: TableFile, table: Table, used: Collection[int], of: str) -> int | None:
    """The column of standard deviations `of` a date or a share. A doubtful one draws a warning."""
    titles = table.headings
    if any(title.named and title.key == "error" for title in titles):
        return headed_as(file, table, "error")
    free = [k for k, title in enumerate(titles) if not title.named and k not in used]
    texts = {k: titles[k].text.casefold().replace("_", " ") for k in free}
    sure = [k for k in texts if _ERROR.fullmatch(texts[k])]
    if len(sure) > 1:
        raise DkfemError(
            f"{table.path} has two columns for the error. Name one, like "
            f"{file.written(columns={'error': titles[sure[0]].text})}."
        )
    for k in (k for k in texts if not sure and _LIKE_AN_ERROR.search(texts[k])):
        warn(
            f"{table.path}: The column {show(titles[k].text)} is not used. If it is the error of "
            f"the {of}, head it error, or write {file.written(columns={'error': titles[k].text})}."
        )
    return sure[0] if sure else None
