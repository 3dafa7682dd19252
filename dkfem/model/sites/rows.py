"""A file of sites: its rows, where they are, and which of them are kept."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from dkfem.domain import Domain
from dkfem.model.headings import heading
from dkfem.model.sites.axes import usual_axes
from dkfem.model.sites.coordinates import coordinates
from dkfem.model.sites.faults import Survey
from dkfem.model.sites.files import read_table
from dkfem.model.sites.settings import TableFile
from dkfem.model.values import SettingError, show
from dkfem.support.arrays import Array, Ints, frozen
from dkfem.support.errors import DkfemError, suggest, warn


class Rows:
    """Read any further columns from `table`, `reject` the rows that they spoil, and `settle`."""

    def __init__(self, source: TableFile, domain: Domain, headless: bool = False) -> None:
        table, crs = read_table(source)
        if headless and not table.headings:
            axes = usual_axes(domain)
            used = np.flatnonzero((table.cells != "").any())
            if len(used) == len(axes) and re.search(r"\d", "".join(map(str, table.cells.iloc[0]))):
                cells = table.cells[used].set_axis(range(len(axes)), axis=1)
                table = dataclasses.replace(table, headings=[*map(heading, axes)], cells=cells)
        if not table.headings:
            raise DkfemError(
                f"{table.path} lacks a header that names its coordinates. "
                f"Head its columns {'name, ' * (not headless)}{', '.join(usual_axes(domain))}."
            )
        self.source, self.table = source, table
        self.found = coordinates(source, table, crs, domain)
        self.names: Sequence[str] = ()
        self.survey = Survey(domain, self.found, self.name)
        self.reject = self.survey.reject

    @property
    def others(self) -> list[int]:
        """The columns with a heading that are no part of the coordinates."""
        titles = enumerate(self.table.headings)
        return [k for k, t in titles if t.key and not t.axis and k not in self.found.columns]

    def column(self, key: str, text: str) -> int:
        """The column whose heading the setting `key` gives."""
        titles = [title.text.casefold() for title in self.table.headings]
        if text.casefold() not in titles:
            known = (self.table.headings[k].text for k in self.others)
            raise SettingError(f"{key} is {show(text)}, which is no column. {suggest(text, known)}")
        return titles.index(text.casefold())

    def name(self, row: int) -> str:
        where = self.table.where(row)
        name = self.names[row] if self.names else ""
        return where if name in ("", where) else f"{where}: {show(name)}"

    def _unreadable(self, row: int) -> str:
        cells, titles = self.table.cells.iloc[row], self.table.headings
        said = ", ".join(f"{titles[k].text} is {show(cells[k])}" for k in self.found.columns)
        return f"{self.name(row)} has no readable position: {said}"

    def _reject_unread(self) -> None:
        unread = np.isnan(self.found.given).any(axis=1)
        if unread.any():
            axes = [k for k in self.found.columns if self.table.headings[k].axis]
            blank = np.all([[not text for text in self.table.texts(k)] for k in axes], axis=0)
            self.reject(blank, "blank", lambda row: f"{self.name(row)} has no coordinates")
            self.reject(unread, "unreadable", self._unreadable)

    def settle(self, wanted: Array | bool = True) -> tuple[Ints, Array]:
        """The `wanted` rows that are kept, and their points. Faults are one error or warning."""
        survey, table, source = self.survey, self.table, self.source
        survey.sound &= wanted
        self._reject_unread()
        survey.locate(source.move)
        if survey.faulty and not (source.skip and survey.sound.any()):
            report = survey.report(lambda row: str(table.cells.index[row]))
            remedy = "No row is left: check the coordinates, and their units and system."
            if not source.skip:
                remedy = survey.offers(source.written)
            if table.unit == "row" and "has no coordinates" in report:
                report += "A formula is blank until a spreadsheet has calculated and saved it. "
            raise DkfemError(f"{table.path}, {report}{survey.hint()}{remedy}")
        if changes := survey.changes():
            warn(f"{table.path}, {changes}")
        kept = np.flatnonzero(survey.sound)
        return kept, frozen(survey.points[kept])
