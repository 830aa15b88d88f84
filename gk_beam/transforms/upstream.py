"""What a pipeline's graph says of the points that a transform is given."""

import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from gk_beam.sketches.settings import Settings
from gk_beam.transforms.rows.to_points import PointOutputs


def enclosing(step: Any) -> Iterator[Any]:
    """The transform of a step of the graph, and then those that it is a part of."""
    while step is not None:
        yield step.transform
        step = step.parent


def check_points(points: Any, settings: Settings) -> None:
    if isinstance(points, PointOutputs):
        raise TypeError("gk.ToPoints gives (points, rejected); pass on its `points`")
    if not settings.geo and _in_degrees(points):
        warnings.warn("the points were read with geo=, so give this geo=True too, or sigma is in degrees", stacklevel=1)


def _in_degrees(points: Any) -> bool:
    """As far as is known: a step of the user's own may have projected them."""
    for maker in enclosing(points.producer):
        if hasattr(maker, "_gives_degrees"):  # as ToPoints and ReadPoints have
            return bool(maker._gives_degrees)
        if isinstance(maker, beam.WindowInto | beam.Flatten):
            return any(map(_in_degrees, points.producer.inputs))
    return False
