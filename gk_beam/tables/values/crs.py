"""Answers questions about a coordinate reference system (CRS), without pyproj for the common ones."""

import contextlib
import functools
import json
import re
from dataclasses import dataclass
from typing import Any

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
        if re.search(r'"ProjectedCRS"|PROJC(R?S) *\[', text):
            return False
        if re.search(r'"GeographicCRS"|GEOGC(R?S) *\[', text) and not re.search(r'(?i)"(grad|gon|radian)"', text):
            return True
        code = (*_find_codes(text), 0)[0]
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
    return [_ALIASES.get(int(code), int(code)) for code in found.groups() if code] if found else []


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
