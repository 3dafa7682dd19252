"""A table of dated sites. Each row has a date, a radiocarbon age or bounds, or is only predicted.

Of these, a row's first is used, and its bounds must then agree. An age goes before a date only if
`columns` names the column of ages, and not that of dates.
"""

import re
from collections.abc import Sequence

import numpy as np

from dkfem.io.tables import bounds, dates, guards, radiocarbon
from dkfem.io.tables.calibration import Calibrated
from dkfem.io.tables.coordinates import Frame
from dkfem.io.tables.numbers import numbers
from dkfem.io.tables.observed import Dates, Span, check_cells, error_column, filled, quoted
from dkfem.io.tables.settings import TableFile
from dkfem.io.tables.sites import SiteRows, site_labels
from dkfem.io.tables.table import MISSING
from dkfem.io.tables.units import Scale, plain
from dkfem.support.arrays import Array, Ints
from dkfem.support.errors import DkfemError, some_of, warn
from dkfem.support.values import show

_NAMES = (*dates.NAMES, "error", "name", "site", *bounds.NAMES, *radiocarbon.NAMES)
_FAR, _ABSURD = 0.5, 100  # lengths of the run, by which a date may lie outside it
_CLEARLY = 3  # standard deviations
_LIKE_A_DATING = re.compile(r"\b(after|before|tpq|taq|terminus|earliest|latest|c14\w*|14c\w*)\b")


class ArrivalRows(SiteRows):
    """No date in the table can be later than `latest`, if that is given."""

    def __init__(self, source: TableFile, frame: Frame, span: Span, latest: float | None) -> None:
        super().__init__(source, frame, _NAMES)
        self.table = table = bounds.recognised(radiocarbon.recognised(self.table))
        self._span, self._used = span, [*self.found.columns, *self.read_names()]
        self._leave_out_absences()
        self._dating = self._headed("c14_age", *bounds.NAMES)  # the columns that say when
        self._times, self._after, self._before = np.full((3, len(table.cells)), np.nan)
        when = self._read_times()
        ages = radiocarbon.has_age(table) & np.isnan(self._times) & self.valid
        of_ages = self._headed(*radiocarbon.NAMES) if ages.any() else []
        stated = error_column(source, table, of_ages, "date")
        self._used += [*self._dating, *of_ages, *([] if stated is None else [stated])]
        self._errors = np.zeros(len(ages))
        if stated is not None and (when or not ages.any()):
            self._errors = self._read_errors(stated, when)
        self._calibrated = self._read_ages(ages, stated, when) if ages.any() else {}
        for row, date in self._calibrated.items():
            self._times[row], self._errors[row] = date.median, date.deviation
        self._read_bounds()
        self._reject_absurd()
        if latest is not None:
            self._reject_dates(
                (self._times - _CLEARLY * self._errors > latest) | (self._after >= latest),
                "later than latest",
                f"later than latest = {latest:g}, the last that could have entered the table. "
                "Raise or remove latest, if it is wrong",
            )
        self.reject_non_sites()

    def _headed(self, *keys: str) -> list[int]:
        return [k for k, title in enumerate(self.table.headings) if title.key in keys]

    def _dated(self, row: int) -> str:
        """The cells that date a row, for a message."""
        columns = [k for k in self._dating if not MISSING.fullmatch(self.table.text(row, k))]
        return quoted(self.table, columns, row)

    def _reject_dates(self, faulty: Array, kind: str, fault: str) -> None:
        where = self.table.where
        self.reject(faulty, kind, lambda row: f"{where(row)}: {self._dated(row)}, {fault}")

    def _leave_out_absences(self) -> None:
        for title, present in self.presences():
            self.valid &= present
            if not self.valid.all():
                warn(
                    f"{self.table.path}: The rows that record an absence are left out: "
                    f"{sum(~self.valid)} of {len(present)}. To say so, write "
                    f"{self.source.written(where={title: 'present'})}."
                )

    def _read_times(self) -> dates.Times | None:
        """Read the column of times, with the bounds in its cells. Others may stand in for it."""
        source, table = self.source, self.table
        if found := dates.time_column(source, table):
            column, titles = found[0], table.headings
            if not titles[column].named and any(titles[k].named for k in self._headed("c14_age")):
                cells = table.cells[column].mask(radiocarbon.has_age(table), "")
                self.table = table = table.with_column(column, cells)
        if self._dating and not (found and filled(table, found[0]).any()):
            return None
        bare = bounds.without_signs(table, found[0]) if found else table
        when = dates.times_in(source, bare, self._span.unit, [*self.found.columns, *self._dating])
        check_cells(table, when.columns, np.isfinite(when.times), "one time", self.reject)
        later, earlier = bounds.signs_in(table, when)
        self._times = np.where(later | earlier, np.nan, when.times)
        self._after, self._before = np.where([later, earlier], when.times, np.nan)
        self._dating = [*when.columns, *self._dating]
        radiocarbon.warn_of_other_years(source, table, when, self._span.unit)
        return when

    def _read_errors(self, column: int, when: dates.Times | None) -> Array:
        """Standard deviations in the model's unit. An empty cell gets the median of the others.

        Without a unit of their own, they share that of the dates.
        """
        table, span = self.table, self._span
        scale = guards.scale_of(table, column, Scale.error, when.unit if when else span.unit)
        errors = numbers(table.stripped(column, "± "), [column])[:, 0]
        with np.errstate(over="ignore"):
            errors *= scale.factor * (when.length if when else 1)
        valid = (errors >= 0) & (errors < _ABSURD**2 * span.length)
        check_cells(table, [column], valid, "a standard deviation that fits the run", self.reject)
        guards.warn_of_placeholder(table, column, errors := np.where(valid, errors, np.nan))
        for row in np.flatnonzero(errors > 2 * span.length)[:1].tolist():
            warn(
                f"{table.path}, {table.where(row)}: {quoted(table, [column], row)}, or "
                f"{errors[row]:g} in the model's time, far longer than the run. Give its unit, "
                "like error (years)."
            )
        return np.where(valid, errors, np.median(errors[valid]) if valid.any() else 0.0)

    def _read_ages(
        self, rows: Array, error: int | None, when: dates.Times | None
    ) -> dict[int, Calibrated]:
        """Calibrate these `rows`. Beside dates, ages only fill gaps, so faults are warnings."""
        source, table, faults = self.source, self.table, guards.Faults(len(rows))
        faults.valid &= rows
        only_predicted = "Such rows are not dated by their age."
        try:
            found = radiocarbon.calibrated_rows(
                source, table, self._span.unit, None if when else error, faults
            )
        except DkfemError as fault:
            if not when:
                raise
            warn(f"{fault} Until then, the ages are not used.")
            return {}
        for kind, (faulty, say) in faults.by_kind.items():
            if when:
                warn(f"{table.path}, {some_of([*map(say, faulty)], 1)}. {only_predicted}")
            else:
                self.reject(np.isin(np.arange(len(rows)), faulty), kind, say)
        return found

    def _read_bounds(self) -> None:
        """Join the columns of bounds to those in cells, and keep them for rows without a date."""
        after, before = (
            bounds.bounds_in(self.source, self.table, name, self._span.unit, self.reject)
            for name in bounds.NAMES
        )
        after, before = np.fmax(after, self._after), np.fmin(before, self._before)
        self._reject_dates(
            after > before,
            "with bounds in the wrong order",
            "which leaves no time between them. The older bound goes under after",
        )
        outside = (self._times < after) | (self._times > before)
        self._reject_dates(outside, "outside their bounds", "so the date is outside its own bounds")
        self._times = np.where(np.isnan(self._times) & (after == before), after, self._times)
        self._after, self._before = np.where(np.isnan(self._times), [after, before], np.nan)

    def _reject_absurd(self) -> None:
        """Reject dates that are absurdly far from the run, unless the whole column is at fault."""
        span, beyond = self._span, self._span.beyond(self._times)
        if 2 * np.count_nonzero(beyond > 0) <= np.count_nonzero(np.isfinite(self._times)):
            fault = f"and not a time near the model's span, {span.start:g} to {span.end:g}"
            self._reject_dates(beyond > _ABSURD, "far from the run", fault)

    def _check_span(self, kept: Ints) -> None:
        """Refuse dates that are mostly outside the run, and warn of any that are far outside.

        A bound may well lie outside, unless it puts the arrival before the start.
        """
        table, span = self.table, self._span
        times = np.where(self._before < span.start, self._before, self._times)[kept]
        dated = times[np.isfinite(times)]
        if 2 * np.count_nonzero(span.beyond(dated) > 0) > len(dated):
            raise DkfemError(
                f"{table.path} has times from {dated.min():g} to {dated.max():g}, but the model "
                f"runs from {span.start:g} to {span.end:g}. Let it run over them, or check their "
                "column: years BC are negative, and years before 1950 go under cal_bp."
            )
        texts = table.texts(self._dating[0])
        gaps = [text in ("0", "-1") or bool(guards.PLACEHOLDER.fullmatch(text)) for text in texts]
        beyond = span.beyond(np.array([self._times, self._after, self._before]))
        far = kept[(beyond > np.where(gaps, 0, _FAR)).any(axis=0)[kept]]
        if said := [f"{table.where(row)} ({self._dated(row)})" for row in far]:
            warn(
                f"{table.path}: Times far outside the run, {span.start:g} to {span.end:g}, are "
                f"fitted too: {some_of(said, 3)}. If one stands for a missing date, empty its cell."
            )

    def _warn_of_unused_dating(self, others: list[int], undated: Array) -> None:
        """Warn if rows that are only predicted have something under a heading like "not before"."""
        table = self.table
        for k in (k for k in others if _LIKE_A_DATING.search(plain(table.label(k)))):
            for row in np.flatnonzero(undated & filled(table, k))[:1].tolist():
                return warn(
                    f"{table.path}: Rows like {table.where(row)} are only predicted, without the "
                    f"column {show(table.label(k))}. To use it, head it after, before or c14_age, "
                    "or name it so under columns."
                )

    def observed(
        self, kept: Ints, points: Array, own: Sequence[str], types: Sequence[str]
    ) -> Dates:
        """The arrivals of the `own` types, with these `points` for the `kept` rows."""
        source, table = self.source, self.table
        self._check_span(kept)
        found = Dates(
            table.path,
            self.labels(),
            self.valid,
            self._times,
            self._errors,
            self.positions(kept, points),
            after=np.where(np.isnan(self._after), -np.inf, self._after),
            before=np.where(np.isnan(self._before), np.inf, self._before),
            sites=site_labels(self),
            calibrated={
                row: (date.times, date.probabilities)
                for row, date in self._calibrated.items()
                if self.valid[row]
            },
        )
        others, name = table.unused(self._used), " + ".join(own)
        self._warn_of_unused_dating(others, self.valid & ~found.known)
        reached = self.valid & (np.isfinite(self._times) | np.isfinite(self._before))
        guards.warn_of_absences(source, table, others, reached, name)
        summed = {*map(plain, own)}
        others = [k for k in others if not summed.issuperset(map(plain, table.distinct(k)))]
        guards.warn_of_types(source, table, others, name, types)
        return found
