"""The coordinate system that a table's headings and columns state for each row.

Zone 33S is south of the equator, unless a column of hemispheres says north, or the map reaches
north of the equator and the northing lies in band S, 32°N to 40°N.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.geo.projection import read_crs
from dkfem.model.headings import DATUMS, heading
from dkfem.model.sites.columns import Axis
from dkfem.model.sites.hemispheres import hemisphere_columns
from dkfem.model.sites.numbers import numbers
from dkfem.model.tables import Table
from dkfem.model.values import show
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, blaming, warn

_COLUMNS = re.compile(
    "crs|srs|srid|epsg(code)?|(geodetic|map|horizontal|gps|coord[a-z]*)datum|utm(grid)?zone|"
    "(coord(inate)?)(ref(erence)?)?sys(tem)?|spatialreference"
)
_PERHAPS = ("datum", "zone", "projection")  # "Datum" is also German for a date
_UNSTATED = re.compile(r"|na|none|null|unknown|not(recorded|given|specified|available).*")
_ZONE = re.compile(r"(?:utm)?(?:zone)?0?([1-9]|[1-5]\d|60)(north|south|[c-hj-np-x]|)")
_BAND_S = 3.54e6, 4.44e6  # the northings from 32°N to 40°N


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


@lru_cache(maxsize=64)
def _named(text: str) -> Any:
    """The system with this code or exactly this name, or None. PROJ alone would guess."""
    code = re.fullmatch(r"(?:.*epsg)?(\d{4,5})", key := _key(text.removesuffix(".0")))
    initials = "".join(re.findall(r"\b[A-Z](?=[a-z])|\d", text)).lower()
    datum = DATUMS.get(key) or DATUMS.get(initials)  # like "North American Datum 1927"
    try:
        if text.startswith("+proj=") and not re.search("init|grids|file", text):
            return read_crs(text)
        if code or datum:
            return read_crs(int(code[1]) if code else datum)
        if re.fullmatch(r"[A-Za-z][\w /()-]{3,80}", text):
            system = read_crs(text)
            return system if _key(system.name) == key else None
    except DkfemError:
        pass
    return None


def _lonlat(domain: Domain) -> Array:
    return domain.unproject(domain.points[:: len(domain.points) // 500 + 1])


def _states_systems(table: Table, column: int, domain: Domain) -> bool:
    title = table.headings[column]
    if title.key not in _PERHAPS:
        return bool(_COLUMNS.fullmatch(title.key))
    texts = list(dict.fromkeys(table.texts(column)))[:20]
    if title.key == "zone":  # an excavation's zones are not those that UTM has near the map
        zones = [int(zone[1]) for text in texts if (zone := _ZONE.fullmatch(_key(text)))]
        return bool((np.abs((_lonlat(domain)[:, :1] + 183) / 6 - zones) < 3).any())
    texts = [text for text in texts if text[:1].isalpha() and not _UNSTATED.fullmatch(_key(text))]
    if any(heading(text).systems or _named(text) for text in texts):
        return True
    if texts:
        warn(f"{table.path}: {title.text} {show(texts[0])} is not known, and is not applied.")
    return False


def _utm(zone: re.Match[str], hint: str, datum: Any, domain: Domain) -> Any:
    """A zone's projection. "33S" is the southern half, unless the `hint` is "band" or "north"."""
    from pyproj.crs import ProjectedCRS
    from pyproj.crs.coordinate_operation import UTMConversion

    number, letter = zone[1], zone[2] or hint.removesuffix("band")
    latitudes = _lonlat(domain)[:, 1]
    if letter == "s":
        south = hint != "north" and not (hint == "band" and latitudes.max() > 0)
    elif letter:
        south = letter == "south" or letter < "n"
    elif latitudes.min() < 0 < latitudes.max():
        raise DkfemError(f"zone {number} lacks its hemisphere. Write {number}N or {number}S.")
    else:
        south = bool(latitudes.max() <= 0)
    own, half = read_crs(domain.crs), "S" if south else "N"
    if own.utm_zone == f"{number}{half}" and datum in (None, own.geodetic_crs):
        return own
    usual = own.geodetic_crs if own.utm_zone else read_crs(4326)
    return ProjectedCRS(UTMConversion(number, half), geodetic_crs=datum or usual)


def _parts(text: str) -> Sequence[str]:
    """The systems in a text like "UTM 31N, WGS84" or "decimal degrees"."""
    said = heading(text)
    return said.systems if said.only_qualifies and not _named(text) else [text]


def system_in(texts: Sequence[str], hint: str, domain: Domain) -> list[Any]:
    """The system that the texts state together, or [None] for none, or [] if they are unclear."""
    texts = [part for text in texts for part in _parts(text)]
    zones = {text: _ZONE.fullmatch(_key(text)) for text in texts}
    systems = [_named(t) for t in texts if not zones[t] and not _UNSTATED.fullmatch(_key(t))]
    if any(system is None for system in systems):
        return []
    datum = systems[0].geodetic_crs if systems else None
    systems += [_utm(zone, hint, datum, domain) for zone in zones.values() if zone]
    systems.sort(key=lambda system: not system.is_projected)
    agree = all(
        (each.utm_zone and each.utm_zone == systems[0].utm_zone)
        or each in (systems[0], systems[0].geodetic_crs)
        for each in systems[1:]
    )
    return (systems[:1] or [None]) if agree else []


def _zone_hints(table: Table, axes: Sequence[Axis]) -> list[str] | None:
    """What each row shows of its zone's hemisphere, or None if the coordinates are not UTM's."""
    if axes[0].name == "lon":
        return None
    northings = numbers(table, [axis.column for axis in axes])[:, 1]
    marked = any("utm" in title.text.casefold() for title in table.headings)
    if not (marked or axes[0].name == "easting" or (northings > 1e5).any()):
        return None
    metres = np.where(np.abs(northings) < 1e4, 1e3, 1) * northings
    hints = np.where((_BAND_S[0] < metres) & (metres < _BAND_S[1]), "band", "").tolist()
    for k in hemisphere_columns(table)[:1]:
        sides = [{"n": "north", "s": "south"}.get(text[:1].lower()) for text in table.texts(k)]
        hints = [side or hint for side, hint in zip(sides, hints, strict=True)]
    return list(hints)


def stated_systems(
    table: Table, axes: Sequence[Axis], domain: Domain
) -> tuple[list[tuple[Any, Array]], list[int]]:
    """Each clear system, or None, with its rows. Then the columns that state them."""
    fixed = [system for axis in axes for system in table.headings[axis.column].systems]
    columns = [k for k in range(len(table.headings)) if _states_systems(table, k, domain)]
    if not fixed and not columns:
        return [(None, np.arange(len(table.cells)))], []
    zoned = [k for k in columns if "zone" in table.headings[k].key]
    hints = _zone_hints(table, axes) if zoned or "utm" in "".join(fixed) else None
    columns = [k for k in columns if hints or k not in zoned]
    groups: dict[tuple[str, ...], list[int]] = {}
    keys = zip(hints or [""] * len(table.cells), *map(table.texts, columns), strict=True)
    for row, key in enumerate(keys):
        groups.setdefault(key, []).append(row)
    with blaming(table.path):
        return [
            (system, np.array(rows))
            for (hint, *texts), rows in groups.items()
            for system in system_in([*fixed, *texts], hint, domain)
        ], columns
