"""Lengths that are written with a unit, such as 200m, and the units of coordinate systems."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from gk_beam.errors import InputError

if TYPE_CHECKING:
    from gk_beam.tables.values.crs import Crs

QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*")
METRES = {"": 1.0, "m": 1.0, "km": 1000.0}


def parse(text: str) -> float:
    """Returns a length in metres."""
    if not (match := QUANTITY.fullmatch(text.lower())) or not match[2] or match[2] not in METRES:
        raise InputError(f'{text!r} is not a number, or a length such as "500m" or "2km"')
    return float(match[1]) * METRES[match[2]]


def to_input_unit(metres: float, geo: bool, crs: Crs | None, normalize: bool, scale: Sequence[float] | None) -> float:
    """Returns a length in the unit in which the points are compared, or raises InputError if that is no length."""
    if geo:
        return metres
    try:
        unit_lengths = crs.unit_lengths() if crs else None
    except InputError as error:
        raise InputError(f"a length in m or km needs the unit of {crs}, so give a plain number; {error}") from None
    if unit_lengths is None:
        raise InputError(
            "a length in m or km needs --geo LAT,LON, or data that declares a projected system; "
            "otherwise give a plain number in the columns' unit"
        )
    if normalize or any(unit != 1 for unit in (scale or ())[:2]):
        raise InputError("after --scale or --normalize a distance is not in m or km; give a plain number")
    # Definitions give a foot to different precisions, and sketches merge only if their sigmas are equal.
    return metres if unit_lengths[0] == 1 else float(f"{metres / unit_lengths[0]:.7g}")
