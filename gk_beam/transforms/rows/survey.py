"""The first passes over the rows, which count them and, for a large key of many dimensions, train its lists."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsDict

from gk_beam.neighbours import layout
from gk_beam.neighbours.census import Census, KeyCounts
from gk_beam.neighbours.layout import Layout, OwnRoute
from gk_beam.neighbours.pilot import Pilot
from gk_beam.runners.workers import limit_worker_threads
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from gk_beam.transforms.rows.batches import Batch

# Given a label and what to wait for, reads each input as batches. It reads nothing if that collection is empty.
Reader = Callable[[str, Any], tuple[Any, ...]]


class Survey(NamedTuple):
    layout: Layout
    label_type: pa.DataType  # of the sources


class _Counts(NamedTuple):
    census: Census
    by_key: KeyCounts
    label_type: pa.DataType | None


def surveyed(read: Reader, settings: Settings) -> Any:
    """A collection of one Survey."""
    counts = _combined(read("First", None), "Census", _add_counts, _count)
    large = counts | "Large" >> beam.FlatMap(_large, settings).with_output_types(tuple[str, Any])
    too_many = large | "TooMany" >> beam.Filter(lambda item: not item[1].fits(item[1].sources, settings))
    merge = MergeSamplesFn()  # type: ignore[no-untyped-call]
    pilots = _combined(read("Pilot", too_many), "Pilots", merge, _draw, AsDict(too_many), settings)
    trained = pilots | "Train" >> beam.Map(_train, AsDict(large), settings).with_output_types(tuple[str, Any])
    lay_out = beam.Map(_lay_out, AsDict(counts), AsDict(large), AsDict(trained), settings).with_output_types(Any)
    return counts.pipeline | "Once" >> beam.Impulse() | "LayOut" >> lay_out


def _combined(inputs: tuple[Any, ...], label: str, combine: Any, step: Any, *args: Any) -> Any:
    """Each input is combined before they meet: the local runner holds what it flattens, and may stall on it."""
    parts = [
        each
        | f"{label}Of{i}" >> beam.FlatMap(step, *args).with_output_types(tuple[str, Any])
        | f"{label}{i}" >> beam.CombinePerKey(combine)
        for i, each in enumerate(inputs)
    ]
    if not parts[1:]:
        return parts[0]
    return parts | f"{label}Parts" >> beam.Flatten() | label >> beam.CombinePerKey(combine)


def _count(batch: Batch) -> Iterator[tuple[str, _Counts]]:
    label_type = batch.labels.type if batch.labels is not None and batch.members.weights.any() else None
    yield "", _Counts(Census.of(batch.members, batch.asks), KeyCounts.of(batch.members, batch.asks), label_type)


def _add_counts(counts: Iterable[_Counts]) -> _Counts:
    parts = list(counts)
    types = list(dict.fromkeys(part.label_type for part in parts if part.label_type is not None))
    if types[1:]:
        raise ValueError(f"the ids are {types[0]} in some tables and {types[1]} in others; give them one type")
    census = sum((part.census for part in parts), Census())
    return _Counts(census, KeyCounts.added([part.by_key for part in parts]), next(iter(types), None))


def _large(counts: tuple[str, _Counts], settings: Settings) -> Iterator[tuple[str, Census]]:
    """Beam's coders take signed numbers, so the keys, which are unsigned hashes, go as text."""
    census, by_key, _ = counts[1]
    return ((str(key), own) for key, own in by_key.large(census, settings).items())


def _draw(batch: Batch, large: dict[str, Census], settings: Settings) -> Iterator[tuple[str, Pilot]]:
    for key, rows in batch.members.by_key():
        if census := large.get(str(key)):
            pilot = Pilot(census.sources, census.row_bytes, settings)
            pilot.add(batch.members.take(rows), batch.asks[rows])
            yield str(key), pilot


def _train(item: tuple[str, Pilot], large: dict[str, Census], settings: Settings) -> tuple[str, OwnRoute]:
    limit_worker_threads()
    key, pilot = item
    return key, layout.own_route(large[key], pilot, settings)


def _lay_out(
    impulse: bytes,
    counts: dict[str, _Counts],
    large: dict[str, Census],
    trained: dict[str, OwnRoute],
    settings: Settings,
) -> Survey:
    routes = {int(key): trained.get(key) or layout.own_route(census, None, settings) for key, census in large.items()}
    census, _, label_type = counts.get("") or _add_counts([])
    return Survey(Layout(census, routes), pa.null() if label_type is None else label_type)
