"""Tables of sites or agents, as spreadsheets and people save them."""

import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dkfem.arrays import Array
from dkfem.errors import DkfemError
from dkfem.model.values import show
from dkfem.text import read_text

_DELIMITERS = ";,\t| "
_LINES_BEFORE_HEADER = 50
_END = "\n" * 4  # ends up in the last cell if a quote is left open
_SYNONYMS = {
    **dict.fromkeys(("longitude", "long", "lng", "decimallongitude"), "lon"),
    **dict.fromkeys(("latitude", "decimallatitude"), "lat"),
    **dict.fromkeys(("place", "site", "label", "sitename", "placename"), "name"),
    "type": "species",
}
_COORDINATES = {"x", "lon", "lat", "easting"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_PERHAPS_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d*)?") for mark in ".,"}
_TIDY = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("°º'’ \u00a0\u202f\u2009\u200b"))
_TIDY |= {0xFEE0 + k: chr(k) for k in range(ord("+"), ord("9") + 1)}  # full-width forms
_UNIT = re.compile(r"[(\[]?(|-|[kcm]?m|deg\w*|dd|° ?[NE]?|units?)[)\]]?", re.IGNORECASE)
_SIGNS = {"lon": {"E": "", "W": "-"}, "lat": {"N": "", "S": "-"}}


@dataclass(frozen=True)
class Table:
    """Cells of text under a `header` of plain lower-case names, which is empty if there is none."""

    path: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def texts(self, column: str) -> list[str]:
        if self.header.count(column) > 1:
            raise DkfemError(f"{self.path} has two columns for '{column}'. Rename one of them.")
        index = self.header.index(column)
        return [row[index].strip() if index < len(row) else "" for row in self.rows]

    def numbers(self, columns: Sequence[str]) -> Array:
        """The columns as an array (row, column), with one decimal mark throughout."""
        cells = [self.texts(column) for column in columns]
        if self.delimiter != ";" and not any("_" in "".join(column) for column in cells):
            try:
                plain = np.array(cells, dtype=float).T
                if np.isfinite(plain).all():
                    return plain
            except ValueError:
                pass
        cells = [
            [_tidy(cell, column) for cell in texts]
            for column, texts in zip(columns, cells, strict=True)
        ]
        decimal = self._decimal_mark(cells, columns)
        result = np.empty((len(self.rows), len(columns)))
        for k, column in enumerate(columns):
            for row, cell in enumerate(cells[k]):
                result[row, k] = value = _number(cell, decimal)
                if not abs(value) < np.inf:
                    raise DkfemError(
                        f"{self.where(row)}: {column} is {show(self.texts(column)[row])}. Give a "
                        f"number like 12{decimal}5, with that decimal mark in every row, "
                        "or remove the row."
                    )
        return result

    def _decimal_mark(self, cells: list[list[str]], columns: Sequence[str]) -> str:
        """The mark in the first number that shows it. "1,234" alone does not."""
        unclear = None
        for column, texts in zip(columns, cells, strict=True):
            for row, cell in enumerate(texts):
                marks = [letter for letter in cell if letter in ".,"]
                if column not in _SIGNS and _PERHAPS_GROUPED.fullmatch(cell):
                    # The mark that goes with the delimiter is trusted as a decimal mark.
                    if marks[0] != ("," if self.delimiter == ";" else "."):
                        unclear = unclear or (row, column, cell)
                elif marks and marks.count(marks[-1]) == 1:
                    return marks[-1]
        if unclear:
            row, column, cell = unclear
            raise DkfemError(
                f"{self.where(row)}: {column} is '{cell}', which may be a fraction or thousands. "
                "Save the table with commas between columns, decimal points and no grouping."
            )
        return "," if self.delimiter == ";" else "."


def _tidy(cell: str, column: str) -> str:
    """A number without typography, and with a sign in place of a compass point."""
    if re.search(r"[°º]\s*\d|\d\s+\d{1,2}(?!\d)", cell):  # minutes of arc, or two numbers
        return cell
    text = cell.translate(_TIDY)
    sign = _SIGNS.get(column, {}).get(text[-1:].upper())
    return text if sign is None else sign + text[:-1]


def _number(text: str, decimal: str) -> float:
    grouping = "." if decimal == "," else ","
    if grouping in text:
        if not _GROUPED[grouping].fullmatch(text):
            return np.nan
        text = text.replace(grouping, "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _column_names(cells: list[str]) -> list[str]:
    """Headings in their plain form, such as "lon" for "Longitude (°E)"."""
    names = []
    for cell in cells:
        words = re.split(r"[(\[/]", unicodedata.normalize("NFKD", cell).casefold())[0]
        names.append(re.sub(r"[ _](deg|dd|km|m)\s*$|[\W_]", "", words))
    return [name if _SYNONYMS.get(name) in names else _SYNONYMS.get(name, name) for name in names]


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if "".join(row).strip())


def _layout(text: str) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line (0 if there is none) and its names."""
    head = "".join(itertools.islice(io.StringIO(text), _LINES_BEFORE_HEADER))
    found = []
    for delimiter in _DELIMITERS:
        for line, row in _records(head, delimiter):
            names = _column_names(row[1:] if (delimiter, row[0]) == (" ", "#") else row)
            known = {*names} & {*_COORDINATES, "y", "z", "northing", "name", "species"}
            if known & _COORDINATES:
                # A title that mentions a coordinate has fewer known words, or more other ones.
                found.append(((len(known), delimiter != " ", -line), (delimiter, line, names)))
    if found:
        return max(found, key=lambda each: each[0])[1]
    data = re.sub("(?m)^#.*", "", head).strip()
    return next((each for each in ";\t, " if each in data), ","), 0, []


def read_table(path: str | os.PathLike[str]) -> Table:
    """A CSV file whose header names coordinates, after any title, or that has no header."""
    text = read_text(path) + _END
    try:
        delimiter, start, header = _layout(text)
        records = [
            (line, row)
            for line, row in _records(text, delimiter)
            if line > start and not row[0].startswith(("# ", "##"))
        ]
    except csv.Error as error:
        raise DkfemError(f"{path} is not a CSV table ({error}). Check its quotes.") from None
    if records and records[-1][1][-1].endswith(_END):
        line = (records[-2][0] if len(records) > 1 else start) + 1
        raise DkfemError(f"{path}, line {line}: a quote is opened and never closed. Close it.")
    if header and records and all(_UNIT.fullmatch(cell.strip()) for cell in records[0][1]):
        del records[0]
    if not records:
        raise DkfemError(f"{path} has no rows of data. Add some below a header, or leave it out.")
    width = max((k + 1 for k, name in enumerate(header) if name), default=0)
    for line, row in records:
        if header and len(row) > len(header) and "".join(row[width:]).strip():
            raise DkfemError(
                f"{path}, line {line}: there are {len(row)} cells, but {len(header)} headings. "
                "Put quotes round names with a comma, and with decimal commas "
                "separate the columns by semicolons."
            )
    rows = [row for _, row in records]
    return Table(str(path), header, rows, [line for line, _ in records], delimiter)
