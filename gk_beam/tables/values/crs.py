"""Tells whether a coordinate reference system (CRS) is in degrees, without pyproj for the common ones."""

import json
import re
from dataclasses import dataclass
from typing import Any

from gk_beam.errors import InputError, require

_CODE = re.compile(r"(?:.*EPSG\D(?:.*\D)?)?(\d{1,6})", re.IGNORECASE)
_GEOGRAPHIC = (4326, 4979, 4258, 4269, 4283, 4490, 4674, 6318, 6668, 7844)  # WGS 84, and the continents' own datums
# EPSG has only projected systems in these: national grids, Web Mercator and UTM. Other codes need PROJ's database.
_PROJECTED = (range(2000, 3819), range(3857, 3858), range(20100, 32767))
_MAX_NAME = 60  # characters of a name


@dataclass(frozen=True)
class Crs:
    """A CRS as a table declares it. It is looked up only if the answer matters."""

    definition: str  # a code, a URN, well-known text or PROJJSON

    @classmethod
    def of(cls, value: Any) -> "Crs | None":
        """Wraps a code, text or PROJJSON dict. An empty value gives None."""
        return None if not value else cls(value if isinstance(value, str) else json.dumps(value))

    def __str__(self) -> str:
        named = re.search(r'(?:"name": *|\[)"([^"]*)"', self.definition)
        code = _CODE.fullmatch(self.definition[:_MAX_NAME])
        return (named[1] if named else f"EPSG:{code[1]}" if code else self.definition)[:_MAX_NAME]

    def in_degrees(self) -> bool:
        """Returns whether coordinates are in degrees, or raises InputError if the system is unknown.

        Text is tested for a projected system first, since that holds the geographic one that it is based on.
        """
        text = self.definition.strip()
        if len(text) <= _MAX_NAME and (code := _CODE.fullmatch(text)):
            if int(code[1]) in _GEOGRAPHIC or any(int(code[1]) in codes for codes in _PROJECTED):
                return int(code[1]) in _GEOGRAPHIC
            text = f"EPSG:{code[1]}"
        elif re.search(r"CRS:?(84|83|27)h?$", text):
            return True
        elif re.search(r'"ProjectedCRS"|PROJC(R?S) *\[', text):
            return False
        elif re.search(r'"GeographicCRS"|GEOGC(R?S) *\[', text) and not re.search(r'"(grad|gon|radian)"', text):
            return True
        pyproj = require("pyproj", "geo", f"the coordinate system {self}")
        try:
            crs = pyproj.CRS.from_user_input(text)
        except (pyproj.exceptions.CRSError, ValueError):
            raise InputError(f"the coordinate system {self} is unknown; --columns reads it as plain") from None
        return bool(crs.is_geographic and crs.axis_info[0].unit_name.startswith("degree"))


WGS_84 = Crs("4326")
