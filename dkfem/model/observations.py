"""What was seen: arrivals at sites, and counts over time. The tables are read only for a fit."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dkfem.model import Model, values
from dkfem.model.inputs import opened
from dkfem.model.sites.dates import KINDS, times_in
from dkfem.model.sites.files import read_table
from dkfem.model.sites.numbers import numbers
from dkfem.model.sites.rows import Rows
from dkfem.model.sites.settings import TableFile
from dkfem.model.tables import Table
from dkfem.model.values import naming, show
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, blaming, some_of, suggest, warn

_EMPTY = re.compile(r"|na|n/a|nan|null|none|[-–—.?]", re.IGNORECASE)
_SPREAD = r"±|\+/?[-−]|σ|sigma|s\.?d\.?|std|stdev|stddev|err|error|uncertainty|standard ?deviation"
_DATING_ERROR = re.compile(rf"((cal\.?|bp|date|dating|year|time|1) ?)*({_SPREAD})( ?\((?!2).*\))?")
_LIKE_AN_ERROR = re.compile(rf"(?<![a-z])({_SPREAD})(?![a-z])")
_FEWEST = 3

type Reject = Callable[[Array, str, Callable[[int], str]], None]


@dataclass(frozen=True, eq=False)
class Observed:
    """One table, of "arrival" or "total", for the type with the index `species`.

    Each array has a value for each row of the file. A row that is not `kept` was skipped, and one
    whose value is NaN is only to be predicted.
    """

    kind: str
    species: int
    path: str
    names: list[str]
    kept: Array
    values: Array
    errors: Array
    where: Array
    """By row: a site's mesh coordinates, or a count's time and the index of its region or −1."""

    @property
    def digest(self) -> str:
        arrays = self.kept, self.values, self.errors, self.where
        numbers = [np.nan_to_num(np.asarray(each, float), nan=np.inf) for each in arrays]
        return f"{self.kind} {self.species} [{values.digest(*numbers)}]"


def _column(table: Table, key: str, matches: list[bool] | None = None) -> int | None:
    matches = matches or [title.key == key for title in table.headings]
    found = [k for k, match in enumerate(matches) if match]
    if len(found) > 1:
        raise DkfemError(f"{table.path} has two columns for the {key}. Remove or rename one.")
    return found[0] if found else None


def _error_column(table: Table) -> int | None:
    """That of the dates' standard deviations. One that only may be it is left, with a warning."""
    texts = [title.text.casefold().replace("_", " ") for title in table.headings]
    sure = _column(table, "error", [bool(_DATING_ERROR.fullmatch(text)) for text in texts])
    for title, text in zip(table.headings, texts, strict=True):
        if sure is None and _LIKE_AN_ERROR.search(text):
            warn(
                f"{table.path}: The column {show(title.text)} is not used. If it is one standard "
                "deviation of the date, head it error."
            )
    return sure


def _check(table: Table, column: int, sound: Array, wanted: str, reject: Reject) -> None:
    """Reject the rows whose cell is neither empty nor `sound`."""
    texts, title = table.texts(column), table.headings[column].text
    filled = np.array([not _EMPTY.fullmatch(text) for text in texts])
    reject(
        filled & ~sound,
        f"with an unreadable {title}",
        lambda row: f"{table.where(row)}: {title} is {show(texts[row])}, and not {wanted}",
    )


def _arrivals(file: TableFile, species: int, model: Model) -> Observed:
    assert model.span is not None
    rows, span = Rows(file, model.domain), model.span
    table = rows.table
    named = [k for k in rows.others if table.headings[k].is_name]
    names = rows.names = [" ".join(text.split()) for text in table.texts(named[0])] if named else []
    column, times = times_in(table, span.unit)
    _check(table, column, np.isfinite(times), "one time", rows.reject)
    errors = np.zeros(len(times))
    if (stated := _error_column(table)) is not None:
        bare = table.cells[stated].map(lambda c: c.lstrip("± ") if isinstance(c, str) else c)
        errors = numbers(table.with_column(stated, bare), [stated])[:, 0]
        _check(table, stated, errors >= 0, "a standard deviation", rows.reject)
    kept, points = rows.settle()
    where = np.full((len(times), model.domain.dimension), np.nan)
    where[kept], dated = points, times[kept][np.isfinite(times[kept])]
    if 2 * np.count_nonzero((dated < span.start) | (dated > span.end)) > len(dated):
        raise DkfemError(
            f"{table.path} has times from {dated.min():g} to {dated.max():g}, but the model runs "
            f"from {span.start:g} to {span.end:g}. Let it run over them, or check their column: "
            "years BC are negative, and years before 1950 go under cal_bp."
        )
    usual = np.nanmedian(errors) if np.isfinite(errors).any() else 0.0
    names = [name or table.where(row) for row, name in enumerate(names or [""] * len(times))]
    errors = np.where(errors >= 0, errors, usual)
    return Observed("arrival", species, table.path, names, rows.survey.sound, times, errors, where)


def _totals(file: TableFile, species: int, model: Model) -> Observed:
    assert model.span is not None
    table, span = read_table(file, (*KINDS, "count", "region"))[0], model.span
    if (counted := _column(table, "count")) is None:
        raise DkfemError(f"{table.path} has no column headed count. Give it time and count.")
    faults: dict[int, str] = {}

    def reject(faulty: Array, kind: str, say: Callable[[int], str]) -> None:
        faults.update(
            {row: say(row) for row in np.flatnonzero(faulty).tolist() if row not in faults}
        )

    (column, times), counts = times_in(table, span.unit), numbers(table, [counted])[:, 0]
    texts, slack = table.texts(column), 1e-9 * (span.end - span.start)
    reject(
        ~((times >= span.start - slack) & (times <= span.end + slack)),
        "",
        lambda row: (
            f"{table.where(row)}: {show(texts[row])} is not a time in the model's span, "
            f"{span.start:g} to {span.end:g}"
        ),
    )
    _check(table, counted, (counts >= 0) & (counts < 1e16), "a number from 0 up", reject)
    regions, names = list(model.region_weights), [""] * len(times)
    if (where := _column(table, "region")) is not None:
        names = [values.label(table.path, name) if name else "" for name in table.texts(where)]
    within = np.array([regions.index(name) if name in regions else -1 for name in names])
    reject(
        (within < 0) & (np.array(names) != ""),
        "",
        lambda row: (
            f"{table.where(row)}: {show(names[row])} is not one of the model's regions. "
            f"{suggest(names[row], regions).rstrip('.')}"
        ),
    )
    said = some_of([faults[row] for row in sorted(faults)], 5).replace(", line ", "; line ")
    if faults and not file.skip:
        raise DkfemError(
            f"{table.path}, {said}. Mend the table, or to leave out such rows write "
            f"{file.written(skip=True)}."
        )
    if faults:
        warn(f"{table.path}: {len(faults)} of {len(times)} rows were left out: {said}.")
    kept, spots = ~np.isin(np.arange(len(times)), [*faults]), np.column_stack([times, within])
    return Observed("total", species, table.path, names, kept, counts, 0 * within, spots)


def observations_of(model: Model) -> list[Observed]:
    """Its tables."""
    tables = []
    with blaming(model.file.path if model.file else None):
        if not model.evidence:
            raise DkfemError(
                "There is nothing to fit to. Add a table [[observations]], with a file and "
                'arrival = "TYPE" or total = "TYPE".'
            )
        for k, (kind, species, given) in enumerate(model.evidence):
            with naming(f"observations.{k}"):
                read = _arrivals if kind == "arrival" else _totals
                tables.append(table := read(TableFile(**opened(given)), species, model))
                if (known := np.isfinite(table.values[table.kept]).sum()) < _FEWEST:
                    raise DkfemError(
                        f"{table.path} has a value in {known} of its rows. Give {_FEWEST} or more."
                    )
    return tables
