"""The cells of a table, and how its header is found among the rows above the data."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dkfem.io.tables.headings import Heading, folded, heading, region_key, with_groups, with_remark
from dkfem.io.tables.units import is_unit
from dkfem.support.errors import DkfemError

if TYPE_CHECKING:
    import pandas as pd

ROWS_BEFORE_HEADER = 50
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
MISSING = re.compile(r"|na|#?n/a|nan|null|none|[-–—.?]", re.IGNORECASE)
type ColumnTest = Callable[[Table, int], bool]
"""Whether a column may be the one that is looked for."""


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of data in a file. Columns count from 0."""

    path: str
    headings: list[Heading]  # empty if there is no header
    cells: "pd.DataFrame"  # text, or numbers where the file stores them; indexed by row number
    preamble: list[str]  # the lines above the header, and comments
    row_name: str = "line"  # what messages call a row: "line", "row" or "feature"
    delimiter: str = ""
    filtered: frozenset[int] = frozenset()  # the columns by which the key `where` chose the rows
    errors_unseen: bool = False  # for a spreadsheet whose errors and formats cannot be read
    hidden: frozenset[int] = frozenset()  # the numbers of the rows that a spreadsheet does not show

    def text(self, row: int, column: int) -> str:
        return as_text(self.cells.iat[row, column])

    def texts(self, column: int) -> list[str]:
        return [as_text(cell) for cell in self.cells[column].tolist()]

    def distinct(self, column: int) -> list[str]:
        """The different texts in a column, in their order, without the empty one."""
        return [*filter(None, dict.fromkeys(map(as_text, self.cells[column].unique().tolist())))]

    def unused(self, used: Collection[int | None]) -> list[int]:
        """The columns that are neither `used` nor empty."""
        return [k for k in range(len(self.headings)) if k not in used and self.distinct(k)]

    @cached_property
    def unit_columns(self) -> set[int]:
        """The columns that hold nothing but units. Capitals are taken for codes, like KY or HR."""
        kinds = {k: self.distinct(k) for k in range(len(self.headings))}
        return {k for k in kinds if all(is_unit(t) and not t.isupper() for t in kinds[k])}

    def label(self, column: int) -> str:
        return self.headings[column].text or f"column {column + 1}"

    def with_column(self, column: int, cells: Any) -> "Table":
        changed = self.cells.copy()
        changed[column] = cells
        return replace(self, cells=changed)

    def with_heading(self, column: int, text: str) -> "Table":
        headings = list(self.headings)
        headings[column] = replace(headings[column], text=text)
        return replace(self, headings=headings)

    def stripped(self, column: int, marks: str) -> "Table":
        """The table without these `marks` at either end of a column's texts."""
        cells = self.cells[column].map(lambda c: c.strip(marks) if isinstance(c, str) else c)
        return self.with_column(column, cells)

    def only(self, column: int) -> "Table":
        """A table of this one column."""
        cells = self.cells[[column]].set_axis([0], axis=1)
        return replace(self, headings=[self.headings[column]], cells=cells, filtered=frozenset())

    def where(self, row: int) -> str:
        return f"{self.row_name} {self.cells.index[row]}"


def as_text(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else repr(cell).removesuffix(".0")


class HeaderHints(NamedTuple):
    """The headings by which to recognise the header."""

    keys: Collection[str] = ()  # without any, coordinates are looked for
    named: Collection[str] = ()  # by the user
    regions: Collection[str] = ()  # as `region_key` gives them


def header_of(cells: "pd.DataFrame", hints: HeaderHints) -> tuple[int, int]:
    """How many columns the likeliest header names, and its row. Both are 0 if there is none."""
    best, named = (0, 0), {*map(folded, hints.named)}
    for row, *texts in cells[:ROWS_BEFORE_HEADER].itertuples():
        found = [heading(text) for text in texts if isinstance(text, str) and text]
        axes = {each.axis for each in found if each.axis}
        own = len(named.intersection(folded(as_text(text)) for text in texts))
        if hints.keys:
            known = own + len({each.key for each in found}.intersection(hints.keys))
        elif own or axes - {"y", "z", "northing"}:
            # A title that mentions a coordinate has fewer known words.
            labelled = any(each.is_name or each.key in ("species", "type") for each in found)
            known = own + len(axes) + labelled
        else:
            known = 0
        if known:
            known += sum(region_key(as_text(text)) in hints.regions for text in texts)
        if known > best[0]:
            best = known, row
    return best


def _with_units(header: list[str], below: list[str]) -> list[str] | None:
    """The header with the row below it, if that has a unit like "km" or "weeks" and no number."""
    pairs = [(top, "" if low == top else low) for top, low in zip(header, below, strict=True)]
    of_axes = [heading(low) for top, low in pairs if heading(top).axis]
    stated = any(unit.words or unit.systems for unit in of_axes) or set(below) <= {"", "-"}
    if stated and all(unit.only_qualifies for unit in of_axes):
        return [with_remark(*pair) for pair in pairs]
    if any(map(is_unit, below)) and not any(re.search(r"\d", t) and not is_unit(t) for t in below):
        return [f"{a} ({b})" if b.strip("-") else a for a, b in zip(header, below, strict=True)]
    return None


def table_of(
    path: str, header: list[str], cells: "pd.DataFrame", above: list[list[str]], **layout: Any
) -> Table:
    """The rows that are not blank. The rows `above` the header are titles or group its columns."""
    cells = cells[[any(map(as_text, row)) for row in cells.to_numpy().tolist()]]
    if header and len(cells) and (both := _with_units(header, [*map(as_text, cells.iloc[0])])):
        header, cells = both, cells[1:]
    if not len(cells):
        raise DkfemError(f"{path} has no rows of data. Add some below a header, or leave it out.")
    headings = [*map(heading, with_groups(header, above[-1]) if above else header)]
    return Table(path, headings, cells, [" ".join(filter(None, row)) for row in above], **layout)


def holds_numbers(table: Table, column: int) -> bool:
    texts = [text for text in table.distinct(column)[:50] if not MISSING.fullmatch(text)]
    return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) > len(texts)


def holds_amounts(table: Table, column: int) -> bool:
    """Whether a column has numbers, other than identifiers or the row numbers of pandas and R."""
    return holds_numbers(table, column) and folded(table.label(column)) not in ("id", "column 1")


def in_blocks(texts: list[str]) -> bool:
    """Whether each text stands once, at the top of a run of empty cells that may mean the same."""
    filled = [text for text in texts if text]
    return bool(texts[0]) and len(set(filled)) == len(filled) < len(texts)


def headed(table: Table) -> Table:
    """The table with its fullest row as the header, if it had none and that is mostly words."""
    if table.headings:
        return table
    rows = [[*map(as_text, row)] for row in table.cells[:50].to_numpy().tolist()]
    first = int(np.argmax([sum(map(bool, row)) for row in rows]))
    words = [bool(re.search(r"[^\W\d_]", text)) for text in rows[first] if text]
    if 2 * sum(words) <= len(words):
        return table
    headings = [*map(heading, rows[first])]
    return replace(table, headings=headings, cells=table.cells[first + 1 :])


class Percentage(float):
    """A fraction that its sheet shows in per cent: 0.1 for 10%."""


def is_error(text: str) -> bool:
    """Whether a cell is like #REF!, or a formula."""
    return bool(re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|=.*", text))
