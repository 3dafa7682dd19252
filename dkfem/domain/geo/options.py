"""The options for meshing an outline, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dkfem.support.arrays import Floats
from dkfem.support.errors import DkfemError, suggest

OUTLINE_OPTIONS = (
    "crs", "layer", "unit", "clip", "backdrop", "bridges", "islands", "smooth", "coast_size",
    "refine",
)  # fmt: skip


@dataclass(frozen=True)
class Bridge:
    """A strip of land along a line."""

    ends: Floats
    width: float | None


@dataclass(frozen=True)
class Patch:
    """A disc with a mesh size of its own."""

    near: Floats
    radius: float
    size: float


@dataclass(frozen=True)
class Options:
    """Positions are in the outline's coordinates, and lengths in the mesh's unit."""

    size: float | None
    crs: Any
    layer: str | None
    in_km: bool
    clip: Floats | None  # [[west, south], [east, north]]
    backdrop: Any
    bridges: list[Bridge]
    islands: float  # the least area of an island that is kept
    smooth: bool | float
    coast_size: float | None
    refine: list[Patch]


def _length(key: str, value: Any, remedy: str = "Give a positive number.") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DkfemError(f"{key} is {value!r}. {remedy}")
    return float(value)


def _optional_length(key: str, value: Any) -> float | None:
    return None if value is None else _length(key, value)


def _coordinates(key: str, value: Any, shapes: list[tuple[int, ...]], form: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape not in shapes or not np.isfinite(array).all():
        raise DkfemError(f"{key} is {value!r}. Write it as {form}.")
    return array


def _tables(key: str, value: Any, names: tuple[str, ...]) -> list[Mapping[str, Any]]:
    """A list of tables. An entry that is no table stands for the value of the first name."""
    if value is None:
        return []
    entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
    tables = [entry if isinstance(entry, Mapping) else {names[0]: entry} for entry in entries]
    for name in (name for table in tables for name in table if name not in names):
        raise DkfemError(f"{key} has no key '{name}'. {suggest(str(name), names)}")
    return tables


def _bridge(table: Mapping[str, Any]) -> Bridge:
    form = "bridges = [{ ends = [[x0, y0], [x1, y1]], width = 30 }]"
    return Bridge(
        _coordinates("ends, in bridges,", table.get("ends"), [(2, 2)], form),
        _optional_length("width, in bridges,", table.get("width")),
    )


def _patch(table: Mapping[str, Any]) -> Patch:
    form = "refine = [{ near = [x, y], radius = 100, size = 5 }]"
    return Patch(
        _coordinates("near, in refine,", table.get("near"), [(2,)], form),
        _length("radius, in refine,", table["radius"]) if table.get("radius") else 0.0,
        _length("size, in refine,", table.get("size")),
    )


def _islands(value: Any) -> float:
    if isinstance(value, str) and value.lower() in ("keep", "drop"):
        return 0.0 if value.lower() == "keep" else math.inf
    return _length("islands", value, 'Give "keep", "drop", or the least area to keep.')


def parse_options(size: Any, given: Mapping[str, Any]) -> Options:
    """Check the options as the user wrote them."""
    for name in (name for name in given if name not in OUTLINE_OPTIONS):
        raise DkfemError(f"an outline has no option '{name}'. {suggest(name, OUTLINE_OPTIONS)}")
    given = {name: value for name, value in given.items() if value is not None}
    if not (isinstance(unit := given.get("unit", "km"), str) and unit == "km"):
        raise DkfemError(f'unit is {unit!r}. Give "km", or leave it out for the outline\'s own.')
    clip = given.get("clip")
    if clip is not None:
        form = "[[west, south], [east, north]]"
        clip = _coordinates("clip", clip, [(2, 2), (4,)], form).reshape(2, 2)
    elif "backdrop" in given:
        raise DkfemError("backdrop is drawn within a clip, and there is none. Give clip too.")
    smooth = given.get("smooth") or False
    if not isinstance(smooth, bool):
        smooth = _length("smooth", smooth, "Give true, false or a radius.")
    return Options(
        size=_optional_length("size", size),
        crs=given.get("crs"),
        layer=None if "layer" not in given else str(given["layer"]),
        in_km="unit" in given,
        clip=clip,
        backdrop=given.get("backdrop"),
        bridges=[_bridge(t) for t in _tables("bridges", given.get("bridges"), ("ends", "width"))],
        islands=_islands(given.get("islands", "keep")),
        smooth=smooth,
        coast_size=_optional_length("coast_size", given.get("coast_size")),
        refine=[
            _patch(t) for t in _tables("refine", given.get("refine"), ("near", "radius", "size"))
        ],
    )
