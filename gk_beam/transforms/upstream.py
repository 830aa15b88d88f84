"""Looks upstream in a pipeline's graph, to catch mistakes before the job starts."""

import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from gk_beam.errors import InputError
from gk_beam.files.saved_sketches import describe_dataset
from gk_beam.files.sketch_set import SketchSet
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.rows.to_points import PointOutputs


def enclosing_transforms(step: Any) -> Iterator[Any]:
    """Yields the transform of a step of the graph, and then the composites that it is a part of."""
    while step is not None:
        yield step.transform
        step = step.parent


def check_points(points: Any, settings: Settings, baseline: SketchSet | None = None) -> None:
    """Refuses both outputs of `ToPoints` in place of one, and warns if the points were read in a way that does not fit.

    That is as degrees for a plane, or from files whose columns or coordinate system conflict with the baseline's.
    """
    if isinstance(points, PointOutputs):
        raise TypeError("gk.ToPoints gives (points, rejected); pass on its `points`")
    readers = list(_find_readers(points))
    if not settings.geo and any(reader._gives_degrees for reader in readers):
        warnings.warn("the points were read with geo=, so give this geo=True too, or sigma is in degrees", stacklevel=1)
    for reader in readers:
        if baseline is not None and hasattr(reader, "_dataset"):  # as ReadPoints has
            metadata = describe_dataset(reader._dataset)
            try:
                baseline.check_crs(metadata.crs, "the input")
                baseline.check_column_order(metadata.columns)
            except InputError as error:
                warnings.warn(str(error), stacklevel=1)


def key_names(keyed: Any) -> tuple[str, ...]:
    """Returns the columns that a collection's keys were read from, if no step since can have changed the keys."""
    return next((reader._key_names for reader in _find_readers(keyed, through_combines=True)), ())


def _find_readers(points: Any, *, through_combines: bool = False) -> Iterator[Any]:
    """Yields the transforms that read the points, but none behind a step of the user's own, which may change them."""
    step, inputs = points.producer, tuple[Any, ...]()
    while step is not None:  # the outermost composite that is known decides
        transform = step.transform
        if hasattr(transform, "_gives_degrees"):  # as ToPoints and ReadPoints have
            yield transform
            return
        is_combine = isinstance(transform, beam.CombinePerKey) or getattr(transform, "_keeps_keys", False)
        if isinstance(transform, beam.WindowInto | beam.Flatten) or (through_combines and is_combine):
            inputs = step.inputs
        step = step.parent
    for each in inputs:
        yield from _find_readers(each, through_combines=through_combines)
