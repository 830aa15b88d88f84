"""What to say when an element that is taken by position looks like a row of some table."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

ID_NAME = re.compile(r"(?i:^|.*[\W_])(?i:id|index|idx|key|row|fid|objectid)|.*[a-z](?:Id|ID|Key)")
_BY_NAME = "gk.ToPoints(columns=...) takes the coordinates of rows and tables by name"


def warn_of(element: Any) -> None:
    """For an element that could be read."""
    kind = type(element).__name__
    if kind == "Series" and len(element) > 1:
        _warn("a Series counts as one point, not as many; for 1-D points give series.to_frame()")
    elif name := _id_among(tuple(_field_names(element))):
        _warn(f"the field {name!r} of a {kind} counts as a coordinate; {_BY_NAME}")


def advice(element: Any) -> str | None:
    """For an element that could not."""
    if type(element) is tuple and len(element) == 2 and isinstance(element[0], str | bytes):
        return "this looks like a key and its points, which gk.DensityStats.PerKey takes"
    first = element[0] if isinstance(element, list) and element else element
    is_row = isinstance(first, Mapping) or hasattr(first, "_asdict") or _field_names(first)
    return _BY_NAME if is_row else None


def _field_names(element: Any) -> list[Any]:
    """Of a NamedTuple, an Arrow table or a DataFrame."""
    for attribute in ("_fields", "column_names", "columns"):
        if hasattr(type(element), attribute):
            return list(getattr(element, attribute))
    return []


@functools.lru_cache(maxsize=64)
def _id_among(names: tuple[Any, ...]) -> str | None:
    return next((name for name in names if isinstance(name, str) and ID_NAME.fullmatch(name)), None)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)  # one place, so that Python says it once and not for each element
