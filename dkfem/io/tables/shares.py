"""A table of shares, like ancestry, at sites and times.

A share runs from 0 to 1. It is in per cent if its cell says so, as in 40%, or its heading, as in
`value (%)`. The error beside such a heading is in per cent too. A row with both an error and a
sample size `n` is fitted by its error. The error of a date, like `cal_bp_sd`, is not used.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from dkfem.io.tables import dates, guards
from dkfem.io.tables.coordinates import Frame
from dkfem.io.tables.numbers import numbers
from dkfem.io.tables.observed import Shares, Span, check_cells, check_in_span, error_column, quoted
from dkfem.io.tables.settings import TableFile, headed_as, refuse
from dkfem.io.tables.sites import SiteRows
from dkfem.io.tables.table import Percentage, holds_amounts
from dkfem.io.tables.units import Scale, plain
from dkfem.support.arrays import Array, Ints
from dkfem.support.errors import warn
from dkfem.support.values import show

_OF_A_DATE = re.compile(r"cal|bp|dat(e|ing)|year|time|c14|14c|\bage")
_STANDARD_ERROR = ("se", "stderr", "stderror", "standarderror")


class ShareRows(SiteRows):
    """Each row has a time, a `value`, and an `error` or a sample size `n`."""

    def __init__(self, source: TableFile, frame: Frame, span: Span) -> None:
        super().__init__(source, frame, [*dates.NAMES, "value", "error", "n", "name"])
        table, used = self.table, [*self.found.columns, *self.read_names()]
        value = headed_as(source, table, "value", "share", "proportion", "fraction")
        size = headed_as(source, table, "n", "samplesize")
        of_dates = [k for k, t in enumerate(table.headings) if _OF_A_DATE.search(plain(t.text))]
        error = error_column(source, table, of_dates, "share")
        error = headed_as(source, table, *_STANDARD_ERROR) if error is None else error
        used += [k for k in (value, size, error) if k is not None]
        when = dates.times_in(source, table, span.unit, used)
        self._times, self._used = when.times, [*used, *when.columns]
        if value is None:
            cause = "has no column headed value"
            refuse(source, table, cause, {"value": holds_amounts}, self._used)
        if size is None and error is None:
            cause = "has neither a sample size n nor an error, one of which each share needs"
            refuse(source, table, cause, {"n": lambda *_: False}, self._used)
        check_in_span(table, when, span, self.reject)
        self._values, in_per_cent = self._fractions(value, Scale.share)
        self._errors, self._sizes = np.full((2, len(table.cells)), np.nan)
        if error is not None:
            self._errors, _ = self._fractions(error, Scale.share_error, in_per_cent)
        if size is not None:
            self._sizes = numbers(table, [size], counts=True)[:, 0]
            valid = (self._sizes >= 1) | ((self._sizes == 0) & np.isnan(self._values))
            check_cells(table, [size], valid, "a sample size from 1 up", self.reject)
            guards.warn_of_placeholder(table, size, self._sizes)
        self.reject(
            np.isfinite(self._values) & np.isnan(self._errors) & np.isnan(self._sizes),
            "without n or an error",
            lambda row: f"{table.where(row)}: {quoted(table, [value], row)}, without n or an error",
        )
        self.reject_non_sites()

    def _fractions(
        self, column: int, read: Callable[[Scale], None], in_per_cent: bool = False
    ) -> tuple[Array, bool]:
        """A column as numbers from 0 to 1, and whether it is `in_per_cent` as a whole."""
        table, scale = self.table, guards.scale_of(self.table, column, read)
        in_per_cent |= scale.in_per_cent
        level = scale.factor * (100 if scale.in_per_cent else 1)
        given = numbers(table.stripped(column, "±% \u00a0\u202f"), [column])[:, 0]
        typed = np.array([text.endswith("%") for text in table.texts(column)])
        stored = np.array([isinstance(cell, Percentage) for cell in table.cells[column]])
        bare = given[~typed & ~stored & (given > 0)]
        if in_per_cent and len(bare) and bare.max() < 1:
            warn(
                f"{table.path}: {show(table.label(column))} is read in per cent, though its "
                f"largest number is {bare.max():g}. If they are fractions, multiply them by 100."
            )
        fractions = level * given / np.where((typed | in_per_cent) & ~stored, 100, 1)
        valid = (fractions >= 0) & (fractions <= 1)
        title = f"{table.headings[column].text} (%)"
        wanted = f"from 0 to 1. Write percentages like 40%, or under the heading {show(title)}"
        check_cells(table, [column], valid, "from 0 to 100" if in_per_cent else wanted, self.reject)
        return np.where(valid, fractions, np.nan), in_per_cent

    def observed(
        self, kept: Ints, points: Array, own: Sequence[str], types: Sequence[str]
    ) -> Shares:
        """The shares of the `own` types, with these `points` for the `kept` rows."""
        table, has_error = self.table, np.isfinite(self._errors)
        guards.warn_of_types(self.source, table, table.unused(self._used), " + ".join(own), types)
        return Shares(
            table.path,
            self.labels(),
            self.valid,
            self._values,
            np.where(has_error, self._errors, 0.0),
            self.positions(kept, points),
            times=self._times,
            sizes=np.where(has_error | (self._sizes == 0), np.nan, self._sizes),
        )
