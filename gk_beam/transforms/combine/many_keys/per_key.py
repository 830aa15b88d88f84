"""A pipeline's own (key, element) pairs, through `AnswerGroups`."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.coders.typecoders import registry
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import trivial_inference, typehints

from gk_beam.sketches import points
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.many_keys.after_shuffle import AnswerGroups, Found
from gk_beam.transforms.combine.report_options import ReportOptions

_BATCH_VALUES = 1 << 17
_ELEMENT_VALUES = 8  # what an element's own objects count for


def reports(keyed: Any, settings: Settings, extras: ReportOptions) -> Any:
    """Keys are equal if their encodings are, as in a GroupByKey."""
    key_type, _ = trivial_inference.key_value_types(typehints.coerce_to_kv_type(keyed.element_type or Any))
    coder = registry.get_coder(key_type).as_deterministic_coder("DensityStats.PerKey")
    answers = (
        keyed
        | "Batch" >> beam.ParDo(_Batch(coder, settings)).with_output_types(Any)
        | AnswerGroups([settings], functools.partial(_pairs, coder, extras), sketched=bool(extras))
        | beam.Flatten()
    )
    answers.element_type = typehints.Tuple[key_type, Report]
    return answers


def _pairs(coder: Any, extras: ReportOptions, found: Iterable[Found]) -> Iterator[tuple[Any, Report]]:
    for group, report, accumulator in found:
        key = coder.decode(group)
        yield key, report if accumulator is None else extras.added(key, report, accumulator)


class _Batch(beam.DoFn):
    """Elements are checked many at a time, and one by one only to name a fault."""

    def __init__(self, coder: Any, settings: Settings) -> None:
        self._coder, self._settings = coder, settings

    def start_bundle(self) -> None:
        self._encode = self._coder.get_impl().encode
        self._lone: dict[int, list[tuple[bytes, Any]]] = {}  # both by width
        self._batches: dict[int, list[tuple[bytes, Points]]] = {}
        self._values = 0

    def process(self, pair: tuple[Any, Any]) -> Iterable[GroupedPoints] | None:
        key, element = self._encode(pair[0]), pair[1]
        if type(element) in (tuple, list) and element and type(element[0]) in (float, int):
            self._lone.setdefault(len(element), []).append((key, tuple(element)))
            self._values += len(element) + _ELEMENT_VALUES
        else:
            given = points.as_points(element)
            self._values += given.coords.size + _ELEMENT_VALUES
            if self._values < _BATCH_VALUES:  # it must wait, and the caller may fill its array again
                given = Points(
                    given.coords.copy(), None if given.weights is None else given.weights.copy(), given.rejected
                )
            self._batches.setdefault(given.coords.shape[1], []).append((key, given))
        return self._release() if self._values >= _BATCH_VALUES else None

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value, self._release())

    def _release(self) -> list[GroupedPoints]:
        found = []
        for make, waiting in ((_of_lone, self._lone), (GroupedPoints.of, self._batches)):
            for pairs in waiting.values():
                try:
                    found.append(make(pairs))
                    points.check(Points(found[-1].coords, found[-1].weights), self._settings)
                except ValueError:
                    for _, element in pairs:
                        points.check(points.as_points(element), self._settings)
                    raise
        self.start_bundle()
        return found


def _of_lone(pairs: list[tuple[bytes, Any]]) -> GroupedPoints:
    keys, rows = zip(*pairs, strict=True)
    ones = np.ones(len(keys), np.int64)
    return GroupedPoints.joined([GroupedPoints(list(keys), ones, 0 * ones, Points(rows).coords, None)])
