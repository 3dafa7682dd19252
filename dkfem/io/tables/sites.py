"""Tables of sites: their positions, their faulty rows, and the names of places.

A place's name is under name, place, site or label, or else in the first other column. If that holds
dates or other numbers that repeat or are missing, each site is named after its line. Rows of one
name are one place if they lie within a thousandth of the domain's width. The same holds
for the `site` of a date, and dates at one position are of one site whatever they are called.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dkfem.io.tables.coordinates import Frame, ask_for_coordinates, coordinates
from dkfem.io.tables.files import read_table
from dkfem.io.tables.guards import Faults, check_totals, repeats, warn_of_absences
from dkfem.io.tables.headings import folded, heading
from dkfem.io.tables.settings import TableFile
from dkfem.io.tables.table import MISSING, holds_numbers, is_error
from dkfem.support.arrays import Array, Ints
from dkfem.support.errors import DkfemError, some_of, warn
from dkfem.support.values import show

_IDENTIFIER = re.compile("(id|no|nr|num|number|code)$")
_SITES = ("site", "sitename", "siteid", "sitecode")
_SAME_PLACE = 1e-3  # of the domain's width, which allows for rounding


class SiteRows:
    """A table with a position in each row. A subclass reads the further columns of its kind.

    The caller then locates the `valid` rows on its mesh, and hands back those that it has kept.
    """

    def __init__(
        self, source: TableFile, frame: Frame, names: Sequence[str], headless: bool = False
    ) -> None:
        """`columns` may give the headings of the coordinates, and of these `names`."""
        coordinate_names = [name for axes in frame.possible_axes for name in axes]
        table, crs = read_table(source, [*coordinate_names, *names])
        if headless and not table.headings:
            axes = frame.usual_axes
            used = np.flatnonzero((table.cells != "").any())
            if len(used) == len(axes) and re.search(r"\d", "".join(map(str, table.cells.iloc[0]))):
                cells = table.cells[used].set_axis(range(len(axes)), axis=1)
                table = replace(table, headings=[*map(heading, axes)], cells=cells)
        if not table.headings:
            cause = "lacks a header that names its coordinates"
            ask_for_coordinates(source, table, cause, frame.usual_axes)
        self.source, self.table, self.frame = source, table, frame
        self.found = coordinates(source, table, crs, frame)
        self.names: Sequence[str] = ()
        self.faults = Faults(len(table.cells))
        self.valid, self.reject = self.faults.valid, self.faults.reject

    @property
    def others(self) -> list[int]:
        """The columns with a heading that do not belong to the coordinates."""
        titles = enumerate(self.table.headings)
        return [k for k, t in titles if t.key and not t.axis and k not in self.found.columns]

    @property
    def name_columns(self) -> list[int]:
        """The columns that may hold the names; only one, if the user or its heading says which."""
        titles = {k: self.table.headings[k] for k in self.others if self.table.headings[k].is_name}
        plain = [k for k in titles if titles[k].key == "name"]
        return [k for k in titles if titles[k].named] or plain or [*titles]

    def read_names(self) -> list[int]:
        """Take the rows' names from the first column that is headed so, if any, and return it."""
        titles = self.table.headings
        own = [k for k in self.others if titles[k].key == "name"]
        named = ([k for k in own if titles[k].named] or own or self.name_columns)[:1]
        for column in named:
            self.names = [" ".join(text.split()) for text in self.table.texts(column)]
        return named

    def labels(self) -> list[str]:
        """Each row's name, or else its place in the file."""
        names = self.names or [""] * len(self.valid)
        return [name or self.table.where(row) for row, name in enumerate(names)]

    def positions(self, kept: Ints, points: Array) -> Array:
        """A position for each row: these `points` for the `kept` ones, and NaN for the others."""
        positions = np.full(self.found.points.shape, np.nan)
        positions[kept] = points
        return positions

    def presences(self) -> Iterator[tuple[str, Array]]:
        """The heading of Darwin Core's occurrenceStatus, if any, and which rows are not absent."""
        for k in self.others:
            if (title := self.table.headings[k]).key == "occurrencestatus":
                yield title.text, np.array([t.casefold() != "absent" for t in self.table.texts(k)])

    def name(self, row: int) -> str:
        where = self.table.where(row)
        name = self.names[row] if self.names else ""
        return where if name in ("", where) else f"{where}: {show(name)}"

    def _unreadable(self, row: int) -> str:
        cells, titles = self.table.cells.iloc[row], self.table.headings
        said = ", ".join(f"{titles[k].text} is {show(cells[k])}" for k in self.found.columns)
        return f"{self.name(row)} has no readable position: {said}"

    def reject_non_sites(self, counts: Array | None = None) -> None:
        """Reject the rows of totals, and those without a readable position."""
        table = self.table
        labels = [k for k in table.unused(self.found.columns) if not holds_numbers(table, k)]
        if counts is None:  # only a name can then mark a total
            labels = [k for k in labels if k == 0 or table.headings[k].is_name]
        check_totals(table, labels, self.found.given, counts, self.valid, self.reject)
        if (unread := np.isnan(self.found.given).any(axis=1)).any():
            axes = [table.texts(k) for k in self.found.columns if table.headings[k].axis]
            blank = np.all([[not text for text in texts] for texts in axes], axis=0)
            blank |= np.any([[text.startswith("=") for text in texts] for texts in axes], axis=0)
            self.reject(blank, "blank", lambda row: f"{self.name(row)} has no coordinates")
            self.reject(unread, "unreadable", self._unreadable)


def _site_names(rows: SiteRows) -> list[str]:
    """The texts under site, or else under a heading like site_id. A mere `name` joins no rows."""
    table = rows.table
    found = [k for key in _SITES for k in rows.others if table.headings[k].key == key]
    found = [k for k in found if table.headings[k].named] or found
    return table.texts(found[0]) if found else []


def site_labels(rows: SiteRows) -> Ints:
    """A number for each row's site. Valid rows share it by a position, or a name close by."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    table, valid, points, names = rows.table, rows.valid, rows.found.points, _site_names(rows)
    close = _SAME_PLACE * np.ptp(rows.frame.points, axis=0).max()
    links = repeats(
        [tuple(p) if kept else None for p, kept in zip(points.tolist(), valid, strict=True)]
    )
    keys = [
        folded(name) if valid[row] and not (MISSING.fullmatch(name) or is_error(name)) else None
        for row, name in enumerate(names)
    ]
    apart: dict[int, int] = {}
    for first, row in repeats(keys):
        if math.dist(points[first], points[row]) < close:
            links.append((first, row))
        else:
            apart.setdefault(first, row)
    if apart:
        said = [
            f"{show(names[a])} ({table.where(a)} and {table.where(b)})" for a, b in apart.items()
        ]
        warn(
            f"{table.path}: Rows with one name lie far apart, and are taken for different sites: "
            f"{some_of(said, 3)}. Give them one position, or different names."
        )
    ends = np.array(links, dtype=int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(links)), tuple(ends)), shape=(len(valid), len(valid)))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _are_measurements(texts: list[str], positions: Array) -> bool:
    """Whether the texts are numbers or dates with gaps or repeats, unlike serial numbers."""
    if any(letter.isalpha() for text in set(texts) - {"NA"} for letter in text):
        return False
    sites = {(text, position.tobytes()) for text, position in zip(texts, positions, strict=True)}
    return "" in texts or len(sites) > len(set(texts))


def _names(rows: SiteRows) -> list[str]:
    """Each row's name, or else its place in the file."""
    table, others = rows.table, rows.others
    named = rows.name_columns
    if len(named) > 1:
        first, second = (show(table.headings[k].text) for k in named[:2])
        raise DkfemError(
            f"{table.path} has two columns for names, {first} and {second}. Name one, like "
            f"{rows.source.written(columns={'name': table.headings[named[0]].text})}."
        )
    others += [k for k, t in enumerate(table.headings) if not t.text and any(table.texts(k))]
    others = [k for k in others if k not in rows.found.columns]
    texts = table.texts((named or others)[0]) if others else []
    texts = ["" if table.row_name == "row" and is_error(text) else text for text in texts]
    labels = named or (others and _IDENTIFIER.search(table.headings[others[0]].key))
    blank = not any(texts) and (table.row_name == "feature" or not named)
    if blank or (not labels and _are_measurements(texts, rows.found.given)):
        return [table.where(row) for row in range(len(table.cells))]
    return [unicodedata.normalize("NFC", " ".join(text.split())) for text in texts]


class PlaceRows(SiteRows):
    """A table of named places."""

    def __init__(self, source: TableFile, frame: Frame) -> None:
        super().__init__(source, frame, ["name"])
        self.names = _names(self)
        categories = [{*map(unicodedata.category, name)} for name in self.names]
        unfit = [not each or bool(each & {"Cc", "Cs"}) for each in categories]
        self.reject(np.array(unfit), "without a name", lambda row: f"{self.name(row)} has no name")
        self.reject_non_sites()

    def places(self, kept: Ints, points: Array) -> dict[str, Array]:
        """Rows with one name and position are one place. Namesakes elsewhere get a number."""
        names, flags = self.names, [k for k in self.others if len(self.table.distinct(k)) == 2]
        warn_of_absences(self.source, self.table, flags, self.valid)
        places: dict[str, Array] = {}
        taken, seen, copies = set(names), set(), Counter[str]()
        close, rounded, renamed = _SAME_PLACE * np.ptp(self.frame.points, axis=0).max(), [], []
        for row, point in zip(kept.tolist(), points, strict=True):
            name = names[row]
            if (key := (name, point.tobytes())) in seen:
                continue
            seen.add(key)
            if name in places:
                if np.linalg.norm(point - places[name]) < close:
                    rounded.append(row)
                    continue
                while name in taken:
                    copies[names[row]] += 1
                    name = f"{names[row]} ({copies[names[row]] + 1})"
                taken.add(name)
                renamed.append(f"{show(name)} in {self.table.where(row)}")
            places[name] = point
        notes = []
        if renamed:
            listed = ", ".join([*renamed[:3], "…"][: len(renamed)])
            notes.append(
                f"{len(renamed)} share a name with a site elsewhere, and are numbered: {listed}."
            )
        if rounded:
            notes.append(
                f"{len(rounded)} lie so close to an earlier site of their name that they are taken "
                f"for it, like {self.name(rounded[0])}."
            )
        if notes:
            warn(f"{self.table.path}: Of its rows, {' '.join(notes)}")
        return places
