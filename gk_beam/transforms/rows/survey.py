"""The first passes over the rows, which count them and, for a large key of many dimensions, train its lists."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsDict

from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.neighbours import layout
from gk_beam.sketches.neighbours.layout import Census, Layout, OwnRoute
from gk_beam.sketches.neighbours.pilot import Pilot
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combiners import mind_the_worker
from gk_beam.transforms.rows.batches import Batch

# Given a label and what to wait for, reads each input as batches. It reads nothing if that collection is empty.
Reader = Callable[[str, Any], tuple[Any, ...]]


class Survey(NamedTuple):
    layout: Layout
    label_type: pa.DataType  # of the sources


def surveyed(read: Reader, settings: Settings) -> Any:
    """A collection of one Survey."""
    first = read("First", None)
    whole = _combined(first, "Census", _add_counts, _count)
    # Beam's coders take signed numbers, so the keys, which are unsigned hashes, go as text.
    large = _combined(first, "KeyCensus", _add_censuses, _count_keys) | "Large" >> beam.Filter(
        lambda item: item[1].is_large(settings)
    )
    too_many = large | "TooMany" >> beam.Filter(lambda item: not item[1].fits(item[1].sources, settings))
    pilots = _combined(read("Pilot", too_many), "Pilots", _PilotFn(), _draw, AsDict(too_many), settings)
    trained = pilots | "Train" >> beam.Map(_train, AsDict(large), settings).with_output_types(tuple[str, Any])
    lay_out = beam.Map(_lay_out, AsDict(whole), AsDict(large), AsDict(trained), settings).with_output_types(Any)
    return whole.pipeline | "Once" >> beam.Impulse() | "LayOut" >> lay_out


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


def _count(batch: Batch) -> Iterator[tuple[str, tuple[Census, Any]]]:
    named = batch.labels is not None and batch.members.weights.any()
    yield "", (Census.of(batch.members, batch.asks), batch.labels.type if named else None)  # type: ignore[union-attr]


def _add_counts(counts: Iterable[tuple[Census, Any]]) -> tuple[Census, Any]:
    census, label_type = Census(), None
    for part, kind in counts:
        if None not in (kind, label_type) and kind != label_type:
            raise ValueError(f"the ids are {label_type} in some tables and {kind} in others; give them one type")
        census, label_type = census + part, kind if label_type is None else label_type
    return census, label_type


def _count_keys(batch: Batch) -> Iterator[tuple[str, Census]]:
    if batch.members.coords.shape[1] > MAX_GRID_DIMENSION:
        for key, rows in batch.members.by_key():
            yield str(key), Census.of(batch.members.take(rows), batch.asks[rows])


def _add_censuses(parts: Iterable[Census]) -> Census:
    return sum(parts, Census())


def _draw(batch: Batch, large: dict[str, Census], settings: Settings) -> Iterator[tuple[str, Pilot]]:
    for key, rows in batch.members.by_key():
        if census := large.get(str(key)):
            pilot = Pilot(census.sources, census.row_bytes, settings)
            pilot.add(batch.members.take(rows), batch.asks[rows])
            yield str(key), pilot


class _PilotFn(beam.CombineFn):
    def __init__(self) -> None:
        """Beam's own is not annotated."""

    def create_accumulator(self) -> Pilot | None:
        return None

    def add_input(self, held: Pilot | None, pilot: Pilot) -> Pilot:
        held = held or pilot.emptied()
        held.merge(pilot)
        return held

    def merge_accumulators(self, pilots: Iterable[Pilot | None]) -> Pilot | None:
        merged = None
        for pilot in filter(None, pilots):
            merged = self.add_input(merged, pilot)
        return merged

    def compact(self, held: Pilot | None) -> Pilot | None:
        return held and held.settled()

    def extract_output(self, held: Pilot | None) -> Pilot | None:
        return self.compact(held)


def _train(item: tuple[str, Pilot], large: dict[str, Census], settings: Settings) -> tuple[str, OwnRoute]:
    mind_the_worker()
    key, pilot = item
    return key, layout.own_route(large[key], pilot, settings)


def _lay_out(
    _: bytes,
    whole: dict[str, tuple[Census, Any]],
    large: dict[str, Census],
    trained: dict[str, OwnRoute],
    settings: Settings,
) -> Survey:
    routes = {int(key): trained.get(key) or layout.own_route(census, None, settings) for key, census in large.items()}
    census, label_type = whole.get("", (Census(), None))
    return Survey(Layout(census, routes), pa.null() if label_type is None else label_type)
