"""The points of a sweep, from a table with a column for each key."""

import csv
import io
import os
import re
from typing import Any

from dkfem.support.errors import DkfemError
from dkfem.support.text import read_text, typed_value

_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+([eE][-+]?\d+)?")


def read_points(path: str | os.PathLike[str]) -> dict[str, list[Any]]:
    """The values of each key. They are written as in a model file, but text needs no quotes."""
    text = re.sub("^sep=.", "", read_text(os.path.expanduser(path)))  # Excel's hint
    first = next((line for line in text.split("\n") if line.strip(" \t;,")), "")
    delimiter = next((each for each in "\t;," if each in first), None)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter or "\t", strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DkfemError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    if len(rows) < 2:
        raise DkfemError(f"{path} has no points. Give a row of keys, then a row for each point.")
    (_, header), *rows = rows
    keys = [key for key in header if key]
    for key in (key for key in keys if keys.count(key) > 1):
        raise DkfemError(f"{path} has two columns for '{key}'. Remove one.")
    columns: dict[str, list[Any]] = {key: [] for key in keys}
    marks: dict[str, str] = {}
    for line, row in rows:
        cells = dict(zip(header, row, strict=False))
        # A first column without a heading numbers the rows, as R and pandas write it.
        unheaded = [cell for k, cell in enumerate(row) if k and not "".join(header[k : k + 1])]
        if any(unheaded) or not all(cells.get(key) for key in keys):
            raise DkfemError(
                f"{path}, line {line}: Give one value under each of {', '.join(keys)}, and no "
                "more. Put quotes round a value that has a comma."
            )
        for key in keys:
            if decimal := delimiter != "," and _DECIMAL.fullmatch(cells[key]):
                marks.setdefault(decimal[1], f"{cells[key]} on line {line}")
                cells[key] = cells[key].replace(",", ".")
            columns[key].append(typed_value(cells[key]))
    if len(marks) > 1:
        raise DkfemError(
            f"{path} has both {' and '.join(marks.values())}. Write all decimals with one mark, "
            "and thousands with none."
        )
    return columns
