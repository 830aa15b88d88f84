"""Advice for a user who passes a row or a table where a sketch takes coordinates by position."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

ID_NAME = re.compile(r"(?i:^|.*[\W_])(?i:id|index|idx|key|row|fid|objectid)|.*[a-z](?:Id|ID|Key)")
_BY_NAME = "gk.ToPoints(columns=...) takes the coordinates of rows and tables by name"


def warn_if_misread(element: Any, points: int) -> None:
    """Warns if an element was accepted as that many points, but probably not in the way that the user meant."""
    kind = type(element).__name__
    if kind == "Series" and len(element) > points:
        _warn("a Series counts as one point, not as many; for 1-D points give series.to_frame()")
    elif name := _find_id_name(tuple(field_names(element))):
        _warn(f"the field {name!r} of a {kind} counts as a coordinate; {_BY_NAME}")


def advise_on_error(element: Any) -> str | None:
    """Returns what to use instead for an element that could not be read as points, or None if nothing is known."""
    if type(element) is tuple and len(element) == 2 and isinstance(element[0], str | bytes):
        return "this looks like a key and its points, which gk.DensityStats.PerKey takes"
    first = element[0] if isinstance(element, list) and element else element
    is_row = isinstance(first, Mapping) or hasattr(first, "_asdict") or field_names(first)
    return _BY_NAME if is_row else None


def field_names(element: Any) -> list[Any]:
    """Returns the field names of a NamedTuple, an Arrow table, a DataFrame or its row, and none for anything else."""
    if type(element).__name__ == "Series":
        return list(getattr(element, "index", ()))
    for attribute in ("_fields", "column_names", "columns"):
        if hasattr(type(element), attribute):
            return list(getattr(element, attribute))
    return []


@functools.lru_cache(maxsize=64)
def _find_id_name(names: tuple[Any, ...]) -> str | None:
    return next((name for name in names if isinstance(name, str) and ID_NAME.fullmatch(name)), None)


def _warn(text: str) -> None:
    """Warns from this one line, so that Python shows a text once and not for each element."""
    warnings.warn(text, stacklevel=1)
