"""Answers questions about a coordinate reference system (CRS), without pyproj for the common ones."""

import contextlib
import functools
import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.errors import InputError, require

# A bare code, or one in a URN, a URL or Parquet's "srid:4326". A compound system has a second code, for its heights.
_CODES = re.compile(
    r"(?:srid[:=]|[^,\[{]*?(?:,crs:)?(?:EPSG|ESRI(?=:102100$))(?:\.xml)?\W+(?:[\d.]+[:/])?)?(\d{1,6})"
    r"(?:(?:\+|\+EPSG:|,crs:EPSG:[\d.]*:)(\d{4,6})|/[a-z]+\d?/?|/)?",
    re.IGNORECASE,
)
# The code of a whole system closes its well-known text (WKT). The code of a part is followed by more brackets.
_WKT_CODE = re.compile(r'(?:AUTHORITY|ID)\s*\[\s*"EPSG"\s*,\s*"?(\d{1,6})"?\s*\]\s*\]$')
_ALIASES = {900913: 3857, 102100: 3857}  # Web Mercator's codes from before EPSG gave it one
_GEOGRAPHIC = (4326, 4979, 4258, 4269, 4283, 4490, 4674, 6318, 6668, 7844)  # WGS 84, and the continents' own datums
# EPSG has only projected systems in these: national grids, Web Mercator and UTM. Other codes need PROJ's database.
_PROJECTED = (range(2000, 3819), range(3857, 3858), range(20100, 32767))
# The commonest systems, which are in metres and true to scale: the UTM zones of three datums, and national grids.
_UTM = (*range(32601, 32661), *range(32701, 32761), *range(25828, 25839), *range(26901, 26924))
_METRIC_GRIDS = frozenset((*_UTM, 2056, 2154, 2193, 3006, 3067, 27700, 28992))
_WORLD_MERCATOR = (3857, 3395, 3785)
_WORLD_MERCATOR_NAME = re.compile(r"(?i)(?:Pseudo|Web|World|Global)[ _-]Mercator")
_EQUATORIAL_RADIUS = 6_378_137.0  # metres, in WGS 84
_WKT_UNIT = re.compile(r'UNIT\s*\[\s*"[^"]*"\s*,\s*(?!0\.01745)([\d.]+)')  # the size of any unit but the degree
_MAX_NAME = 60  # characters of a name
_MAX_CODES = 100  # characters of a URN or a URL


class _UnknownCrsError(InputError):
    """PROJ does not know a definition."""


@dataclass(frozen=True)
class Crs:
    """A CRS as a table declares it. It is looked up only if the answer matters.

    `==` compares the spelling, and `same_as` compares the systems.
    """

    definition: str  # a code, a URN, WKT or PROJJSON
    degrees: bool | None = field(default=None, compare=False)  # set if the file also states `in_degrees`

    @classmethod
    def of(cls, value: Any) -> "Crs | None":
        """Wraps a code, text or PROJJSON dict. An empty value gives None, and so does SRID 0, which means unknown."""
        text = value if isinstance(value, str) else json.dumps(value)
        return cls(text) if value and text.lower() not in ("0", "srid:0") else None

    def __str__(self) -> str:
        named = re.search(r'(?:"name": *|\[)"([^"]*)"', self.definition)
        return (named[1] if named else self.identifier())[:_MAX_NAME]

    def identifier(self) -> str:
        """Returns short text for this system, such as "EPSG:32632", or the whole definition if that states no code."""
        codes = _find_codes(self.definition)
        return "EPSG:" + "+".join(map(str, codes)) if codes else self.definition.strip()

    def to_projjson(self) -> dict[str, Any] | str:
        """Returns the system as PROJJSON, or its definition if pyproj is missing or does not know it."""
        with contextlib.suppress(InputError):
            return _parse_projjson(self.definition) or dict(self._look_up().to_json_dict())
        return self.definition

    def in_degrees(self) -> bool:
        """Returns whether coordinates are in degrees, or raises InputError if the system is unknown.

        Text is tested for a projected system first, since that holds the geographic one that it is based on.
        """
        text = self.definition.strip()
        if self.degrees is not None:
            return self.degrees
        if re.search(r'"ProjectedCRS"|(PROJCR?S|LOCAL_CS) *\[', text):
            return False
        if re.search(r'"GeographicCRS"|GEOGC(R?S) *\[', text) and not re.search(r'(?i)"(grad|gon|radian)"', text):
            return True
        code = self._horizontal_code()
        if code in _GEOGRAPHIC or re.search(r"(?i)CRS:?(84|83|27)h?$", text):
            return True
        if any(code in codes for codes in _PROJECTED):
            return False
        system = self._look_up()
        return bool(system.is_geographic and system.axis_info[0].unit_name.lower().startswith("degree"))

    def same_as(self, other: "Crs") -> bool:
        """Returns whether two definitions, however they are spelled, give coordinates the same meaning.

        All systems in degrees count as one. A system for heights is compared only if both definitions have one.
        InputError is raised if only pyproj can tell, and it is missing.
        """
        return self == other or _are_same(self, other)

    def unit_lengths(self) -> tuple[float, float] | None:
        """Returns the metres in one unit of x and y and in one of height, or None if x and y are angles.

        Heights have the unit of x and y unless the system says otherwise. InputError is raised if it is unknown.
        """
        text = self.definition
        if self.in_degrees():
            return None
        if '"ProjectedCRS"' in text and '"metre"' in text and '"LinearUnit"' not in text:
            return 1.0, 1.0
        if re.search(r"(PROJCR?S|LOCAL_CS) *\[", text):  # its own units count, even if it names another system's code
            with contextlib.suppress(ValueError):
                (metres,) = {float(size) for size in _WKT_UNIT.findall(text)}
                return (metres, metres) if metres else None
        elif len(codes := _find_codes(text)) == 1 and (codes[0] in _METRIC_GRIDS or codes[0] in _WORLD_MERCATOR):
            return 1.0, 1.0
        system = self._look_up()
        lengths = [float(axis.unit_conversion_factor) for axis in system.axis_info]
        return None if system.is_geographic or not lengths else (lengths[0], lengths[-1])

    def scale_factors(self, points: NDArray[Any]) -> NDArray[Any]:
        """Returns by how much the projection stretches distances at the outermost of these x, y points.

        The result is empty if the system is true to scale, is not projected, or cannot be looked up.
        """
        if (code := self._horizontal_code()) in _METRIC_GRIDS:
            return np.zeros(0)
        x, y = points[[*points.argmin(axis=0), *points.argmax(axis=0), np.abs(points[:, 1]).argmin()]].T
        if code in _WORLD_MERCATOR or _WORLD_MERCATOR_NAME.search(str(self)):
            with np.errstate(over="ignore"):
                return np.asarray(np.cosh(y / _EQUATORIAL_RADIUS), np.float64)
        if (projection := _find_projection(self)) is None:
            return np.zeros(0)
        factors = projection.get_factors(*projection(x, y, inverse=True))
        stretches = np.r_[factors.tissot_semimajor, factors.tissot_semiminor]
        return np.asarray(stretches[np.isfinite(stretches)])

    def _horizontal_code(self) -> int:
        return (*_find_codes(self.definition), 0)[0]

    def _look_up(self) -> Any:
        """Returns the system as a `pyproj.CRS`, or raises InputError if it is unknown."""
        pyproj = require("pyproj", "geo", f"the coordinate system {self}")
        text = self.definition.strip()
        try:
            return pyproj.CRS.from_user_input(text if text.endswith(("]", "}")) else self.identifier())
        except (pyproj.exceptions.CRSError, ValueError, RecursionError):
            raise _UnknownCrsError(f"the coordinate system {self} is unknown; --columns reads it as plain") from None


WGS_84 = Crs("4326")


def _parse_projjson(text: str) -> dict[str, Any]:
    """Returns the JSON object that the text holds, or an empty one."""
    try:
        return dict(json.loads(text)) if text.lstrip().startswith("{") else {}
    except (ValueError, RecursionError):
        return {}


def _find_codes(definition: str) -> list[int]:
    """Returns the EPSG code that a definition states for itself, or the two of a compound system, or none."""
    text = definition.strip()
    match _parse_projjson(text):
        case {"id": {"authority": "EPSG", "code": code}}:
            text = str(code)
    found = (len(text) <= _MAX_CODES and _CODES.fullmatch(text)) or _WKT_CODE.search(text)
    codes = [_ALIASES.get(int(code), int(code)) for code in found.groups() if code] if found else []
    # Lidar software changes a grid's unit to feet and leaves its code in the text.
    return [] if codes and codes[0] in _METRIC_GRIDS and re.search(r"(?i)foot|feet", text) else codes


@functools.lru_cache(maxsize=256)  # a search of PROJ's database is slow, and many files or rows ask the same question
def _are_same(first: Crs, second: Crs) -> bool:
    if first.identifier() == second.identifier():
        return True
    with contextlib.suppress(_UnknownCrsError):  # an unknown system is the same only as itself
        if first.in_degrees() or second.in_degrees():
            return first.in_degrees() and second.in_degrees()
        codes = [_find_codes(crs.definition) for crs in (first, second)]
        if all(found and any(found[0] in known for known in _PROJECTED) for found in codes):
            return all(one == other for one, other in zip(*codes, strict=False))
        return all(map(_are_equivalent, _split_compound(first._look_up()), _split_compound(second._look_up())))
    return False


@functools.lru_cache(maxsize=256)
def _find_projection(crs: Crs) -> Any:
    """Returns a system's `pyproj.Proj`, or None if it has none or pyproj cannot tell."""
    with contextlib.suppress(InputError, RuntimeError):  # pyproj's errors are RuntimeErrors
        if not crs.in_degrees() and (horizontal := _split_compound(crs._look_up())[0]).is_projected:
            return require("pyproj", "geo", "a projection").Proj(horizontal)
    return None


def _split_compound(system: Any) -> list[Any]:
    """Returns a `pyproj.CRS`'s horizontal part and any vertical one, without the datum shifts that WKT 1 attaches."""
    if system.is_bound:
        return _split_compound(system.source_crs)
    return [part for sub in system.sub_crs_list for part in _split_compound(sub)] or [system]


def _are_equivalent(first: Any, second: Any) -> bool:
    """Compares two `pyproj.CRS`. ESRI's WKT has no axis order, so it may match a system only by way of its code."""
    if first.equals(second, ignore_axis_order=True):
        return True
    code = first.to_authority()
    return code is not None and code == second.to_authority()
