"""Finds where distances between coordinates are not those on the ground: ignored heights, and a projection's scale.

Each block is measured as ranges of values. Those of many blocks are merged, and then described as warnings.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gk_beam.tables.selection import Binding
from gk_beam.tables.table import ColumnKind

Ranges = dict[str, tuple[float, float]]  # the least and the greatest value, by `HEIGHTS` or by a projection's name

HEIGHTS = "ignored heights"
_MAX_SCALE_ERROR = 0.02  # the default epsilon; Web Mercator exceeds it beyond 11 degrees of latitude


def measure(coords: NDArray[Any], ignored_heights: Sequence[NDArray[Any]], binding: Binding[Any]) -> Ranges:
    """Returns the ranges of a block's ignored heights, and of its projection's scale at the usable points."""
    values = {HEIGHTS: np.concatenate(ignored_heights)} if ignored_heights else {}
    if (crs := binding.crs) and not binding.geo and len(coords) and (axes := _find_axes(binding)):
        values[str(crs)] = crs.scale_factors(coords[:, axes])
    finite = {topic: each[np.isfinite(each)] for topic, each in values.items()}
    return {topic: (float(each.min()), float(each.max())) for topic, each in finite.items() if len(each)}


def merge(first: Ranges, second: Ranges) -> Ranges:
    """Returns the ranges that cover both."""
    ends = {topic: (*first.get(topic, ()), *second.get(topic, ())) for topic in first | second}
    return {topic: (min(values), max(values)) for topic, values in ends.items()}


def describe(ranges: Ranges) -> Iterator[str]:
    """Yields a warning if ignored heights differ, and one for each projection that is far from true to scale."""
    for topic, (low, high) in ranges.items():
        if topic == HEIGHTS and low < high:
            yield (
                f"the points' heights, from {low:,.6g} to {high:,.6g}, are ignored, so points above one another count "
                "as one place; heights count in a projected system such as UTM, if every point has one"
            )
        elif topic != HEIGHTS and max(high - 1, 1 - low) > _MAX_SCALE_ERROR:
            factors = " to ".join(dict.fromkeys(f"{factor:,.2f}" for factor in (low, high)))
            yield (
                f"the projection {topic} distorts distances: at these points they are {factors} times those on the "
                "ground, and sigma is not corrected for that; convert the points to degrees, as GeoPandas does with "
                "`frame.to_crs(4326)`"
            )


def _find_axes(binding: Binding[Any]) -> slice | None:
    """Returns where x and y are, in that order, if they are the first two coordinates."""
    columns = [binding.source.columns[i] for i in binding.coordinates[:2]]
    if columns[0].kind is ColumnKind.GEOMETRY and columns[0].axis is None:
        return slice(2)
    axes = [column.name[-1:] if column.axis is None else "xy"[column.axis] for column in columns if column.crs]
    return {"xy": slice(2), "yx": slice(1, None, -1)}.get("".join(axes))
