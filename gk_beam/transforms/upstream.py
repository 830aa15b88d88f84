"""Looks upstream in a pipeline's graph, to catch mistakes before the job starts."""

import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from gk_beam.sketches.settings import Settings
from gk_beam.transforms.rows.to_points import PointOutputs


def enclosing_transforms(step: Any) -> Iterator[Any]:
    """Yields the transform of a step of the graph, and then the composites that it is a part of."""
    while step is not None:
        yield step.transform
        step = step.parent


def check_points(points: Any, settings: Settings) -> None:
    """Refuses both outputs of `ToPoints` in place of one, and warns of degrees that would be taken as a plane."""
    if isinstance(points, PointOutputs):
        raise TypeError("gk.ToPoints gives (points, rejected); pass on its `points`")
    if not settings.geo and _known_to_be_degrees(points):
        warnings.warn("the points were read with geo=, so give this geo=True too, or sigma is in degrees", stacklevel=1)


def _known_to_be_degrees(points: Any) -> bool:
    """False after any step of the user's own, which may have projected the points."""
    for transform in enclosing_transforms(points.producer):
        if hasattr(transform, "_gives_degrees"):  # as ToPoints and ReadPoints have
            return bool(transform._gives_degrees)
        if isinstance(transform, beam.WindowInto | beam.Flatten):
            return any(map(_known_to_be_degrees, points.producer.inputs))
    return False
