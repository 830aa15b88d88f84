"""Turns a pipeline's own (key, element) pairs into `GroupedPoints`."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders.typecoders import registry
from apache_beam.options.pipeline_options import TypeOptions
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import trivial_inference, typehints

from gk_beam.sketches import points
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.settings import Settings

_BATCH_VALUES = 1 << 17  # coordinates in a batch: enough to hide NumPy's cost for each call
_ELEMENT_VALUES = 8  # what an element's own Python objects count for


def key_type(keyed: Any) -> Any:
    return trivial_inference.key_value_types(typehints.coerce_to_kv_type(keyed.element_type or typehints.Any))[0]


def key_coder(keyed: Any) -> Any:
    """Returns the coder of a collection's keys. Keys are equal if their encodings are, as in a GroupByKey."""
    coder, options = registry.get_coder(key_type(keyed)), keyed.pipeline.options.view_as(TypeOptions)
    return coder if options.allow_non_deterministic_key_coders else coder.as_deterministic_coder("gk_beam")


class BatchByGroup(beam.PTransform[Any, Any]):
    """Elements in, `GroupedPoints` out. The commands' file reader gives those already, and they pass unchanged.

    Args:
        settings: Those that decide which points are usable.
        group_of: Given a pair's key, returns the name of its group: text, bytes, a number or a tuple of such. Without
            it, the elements are not pairs, and are all in the group None.
    """

    def __init__(self, settings: Settings, group_of: Callable[[Any], Hashable] | None) -> None:
        super().__init__()
        self._fn = _BatchFn(settings, group_of)

    def expand(self, elements: Any) -> Any:
        if elements.element_type is GroupedPoints:
            return elements
        return elements | beam.ParDo(self._fn).with_output_types(GroupedPoints)


class _BatchFn(beam.DoFn):
    def __init__(self, settings: Settings, group_of: Callable[[Any], Hashable] | None) -> None:
        self._settings, self._group_of = settings, group_of

    def start_bundle(self) -> None:
        # Both are by dimension, since groups may differ in that.
        self._single_points: dict[int, list[tuple[Hashable, Any]]] = {}
        self._arrays: dict[int, list[tuple[Hashable, Points]]] = {}
        self._values = 0

    def process(self, element: Any) -> Iterable[GroupedPoints] | None:
        group = None
        if self._group_of:
            key, element = element
            group = self._group_of(key)
        if type(element) in (float, int):
            element = (element,)
        if type(element) in (tuple, list) and element and type(element[0]) in (float, int):
            self._single_points.setdefault(len(element), []).append((group, tuple(element)))
            self._values += len(element) + _ELEMENT_VALUES
        else:
            batch = points.as_points(element, geo=self._settings.geo)
            self._values += batch.coords.size + _ELEMENT_VALUES
            if self._values < _BATCH_VALUES:  # it stays in the buffer, and the caller may fill its array again
                weights = None if batch.weights is None else batch.weights.copy()
                batch = points.with_metadata(Points(batch.coords.copy(), weights, batch.rejected), batch._metadata)
            self._arrays.setdefault(batch.coords.shape[1], []).append((group, batch))
        return self._flush() if self._values >= _BATCH_VALUES else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(GlobalWindows.windowed_value, self._flush())

    def _flush(self) -> list[GroupedPoints]:
        """Validates many elements at a time, and one by one only to name the one that is at fault."""
        batches = []
        for join, buffered in ((_join_single_points, self._single_points), (GroupedPoints.of, self._arrays)):
            for pairs in buffered.values():
                try:
                    batches.append(join(pairs))
                    points.validate(Points(batches[-1].coords, batches[-1].weights), self._settings)
                except ValueError:
                    for _, element in pairs:
                        points.validate(points.as_points(element, geo=self._settings.geo), self._settings)
                    raise
        self.start_bundle()
        return batches


def _join_single_points(pairs: list[tuple[Hashable, Any]]) -> GroupedPoints:
    groups, rows = zip(*pairs, strict=True)
    counts = np.ones(len(groups), np.int64)
    return GroupedPoints.concatenate([GroupedPoints(list(groups), counts, 0 * counts, Points(rows).coords, None)])
