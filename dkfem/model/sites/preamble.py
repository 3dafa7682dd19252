"""Titles and comments that may say how to read the coordinates. Prose is never applied."""

import re
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.geo.projection import LONLAT as WGS84
from dkfem.domain.geo.projection import read_crs
from dkfem.model.headings import LENGTHS, USUAL_SIGNS, heading
from dkfem.model.sites.systems import system_in
from dkfem.model.tables import Table
from dkfem.model.values import show
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, warn

_ON_ANGLES = re.compile(r"[°º]|\b(deg|degrees?|lon|long|lat|l\w+itudes?|coord\w*|hemisphere)\b")
_ON_LENGTHS = re.compile(r"\b(x|y|\w+ings?|coord\w*|units?|positions?|grid)\b|\(\w+\)")
_SIDES = r"\b(w|west(ern|wards?)?)\b", r"(?<!')\b(s|south(ern|wards?)?)\b"
_A_VALUE = re.compile(r"\d\s*([°º']|deg\w*)?\s*[a-z]+")  # like "2°W" or "5 km"
_MOST_LINES = 100


def _other_side(text: str, given: Array) -> bool:
    """Whether it mentions west or south, and no coordinate was read so."""
    unsigned = ~(given < 0).any(axis=0)
    said = [bool(re.search(side, USUAL_SIGNS.sub(" ", text))) for side in _SIDES]
    return bool(_ON_ANGLES.search(text) and (unsigned & said).any())


def _other_unit(text: str, domain: Domain) -> bool:
    own = LENGTHS.get(domain.unit or "")
    said = [LENGTHS[word] for word in re.findall(r"\w+", text) if word in LENGTHS]
    return bool(own and said and _ON_LENGTHS.search(text) and not np.isclose(said, own).any())


def _other_system(line: str, angular: bool, domain: Domain) -> bool:
    try:
        said = system_in(heading(line).systems, "", domain)
    except DkfemError:
        return not angular
    own = read_crs(WGS84 if angular else domain.crs)
    return any(each and each.is_geographic == angular and each != own for each in said)


def note_preamble(
    table: Table, given: Array, units: Array, systems: list[Any], angular: bool, domain: Domain
) -> None:
    """Warn of a line that seems to disagree with the values, `units` and `systems` as read."""
    for line in table.preamble[:_MOST_LINES]:
        text = _A_VALUE.sub(" ", line[:1000].casefold())
        if angular:
            differs = _other_side(text, given)
        else:
            differs = not units.any() and _other_unit(text, domain)
        if differs or (domain.crs and not any(systems) and _other_system(line, angular, domain)):
            return warn(
                f"{table.path}: The remark {show(line)} is not applied. If it describes the "
                "coordinates, say so in their headings, like lon (°W), x (km) or lat (ED50)."
            )
