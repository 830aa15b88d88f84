"""A density for every row."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton, TaggedOutput
from typing_extensions import Unpack

from gk_beam.sketches import points
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.compiled.arrays import Coords, Floats
from gk_beam.sketches.grid import row_densities
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.points import Points
from gk_beam.sketches.sampling.weighted_sample import SampleField
from gk_beam.sketches.settings import Options, Settings
from gk_beam.sketches.summaries import Plan
from gk_beam.transforms.combiners import display, mind_the_worker
from gk_beam.transforms.rereading import read_again, read_first, require_batch

DEFAULT_MAX_BYTES = 256 << 20  # 170,000 float32 vectors of 384 dimensions, whose pairs take a few minutes
SHARD_ROWS = 250_000  # a worker holds one shard at a time: some tens of MB, if the tiles are even
COLUMNS = ("density", "weight", "method")
_Piece = tuple[Coords, Floats, Any, Any]  # rows in or near a shard's tiles, which are in them, and the ids of those


class Score(beam.PTransform):  # type: ignore[type-arg]
    """Each row's density D and its share w / D of the diversity index, for bounded input in the global window.

    An element is a pair of points (a 2-D array or `Points`) and a `pyarrow.Table` of id columns with the same rows. The
    output is tables of those columns, then `density`, `weight` and `method`, in no particular order.

    Up to three dimensions, rows are shuffled by tile and each density is within 1% (method "cells"). In more, it is
    "exact" while the distinct points fit in `max_bytes`, by default 256 MiB. Beyond that it is "sampled": unbiased, but
    noisy for sparse points, so that the weights sum to more than the diversity index.

    It takes `DensitySketch`'s options, and `read` as `MultiPassStats` does.
    """

    def __init__(self, sigma: float, *, read: Any = None, **options: Unpack[Options]) -> None:
        super().__init__()
        options.setdefault("max_bytes", DEFAULT_MAX_BYTES)
        self._settings = Settings(sigma, **options)
        self._read = read

    def display_data(self) -> dict[str, Any]:
        return display(self._settings)

    def expand(self, sources: Any) -> Any:
        require_batch(sources, "Score")
        survey = read_first(sources, self._read) | "Survey" >> beam.CombineGlobally(_SurveyFn(self._settings))
        routed = read_again("SecondRead", sources, self._read, survey) | "Route" >> beam.ParDo(
            _RouteFn(self._settings, SHARD_ROWS), AsSingleton(survey)
        ).with_outputs("pieces", main="scored")
        by_tile = (
            routed.pieces
            | "Pieces" >> beam.Map(lambda piece: piece).with_output_types(tuple[int, Any])
            | beam.GroupByKey()
            | "ScoreShard" >> beam.FlatMap(_score_shard, self._settings.sigma).with_output_types(Any)
        )
        return (routed.scored, by_tile) | beam.Flatten()


@dataclass
class _Survey:
    """What the first pass learns."""

    held: Accumulator  # the points themselves, only where they have too many dimensions for tiles
    columns: int = 0
    rows: int = 0
    total: float = 0.0
    lightest: float = math.inf

    def note(self, columns: int, rows: int, total: float, lightest: float) -> None:
        if rows and self.columns not in (0, columns):
            raise ValueError(f"the dimension changed from {self.columns} to {columns}")
        self.columns = columns if rows else self.columns
        self.rows, self.total, self.lightest = self.rows + rows, self.total + total, min(self.lightest, lightest)


def _checked(element: Any, settings: Settings) -> tuple[Points, Floats, Any]:
    if not (isinstance(element, tuple) and len(element) == 2 and isinstance(element[1], pa.Table)):
        raise ValueError("Score takes pairs of points and a pyarrow.Table of their ids")
    batch, ids = points.as_points(element[0]), element[1]
    points.check(batch, settings)
    if ids.num_columns and ids.num_rows != len(batch):
        raise ValueError(f"there are {len(batch)} points but {ids.num_rows} rows of ids")
    if taken := set(COLUMNS) & set(ids.column_names):
        raise ValueError(f"an id column cannot be named {min(taken)!r}: Score writes a column of that name")
    return batch, np.ones(len(batch)) if batch.weights is None else batch.weights, ids


class _SurveyFn(beam.CombineFn):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def create_accumulator(self) -> _Survey:
        return _Survey(Accumulator(self._settings, Plan(-1)))

    def add_input(self, survey: _Survey, element: Any) -> _Survey:
        batch, weights, _ = _checked(element, self._settings)
        lightest = float(weights.min(initial=math.inf, where=weights > 0))
        survey.note(batch.coords.shape[1], len(batch), float(weights.sum()), lightest)
        if survey.columns > MAX_GRID_DIMENSION:
            survey.held.update(batch)
        return survey

    def merge_accumulators(self, surveys: Iterable[_Survey]) -> _Survey:
        rest = iter(surveys)
        merged = next(rest, None) or self.create_accumulator()
        for survey in rest:
            merged.note(survey.columns, survey.rows, survey.total, survey.lightest)
            merged.held.merge(survey.held)
        return merged

    def extract_output(self, survey: _Survey) -> _Survey:
        # Here, once: workers that each thinned the side input would not agree on the sample.
        survey.held.settle()
        return survey


class _RouteFn(beam.DoFn):
    """Scores rows of many dimensions against the side input, and sends the others to their tiles' shards."""

    def __init__(self, settings: Settings, shard_rows: int) -> None:
        self._settings = settings
        self._shard_rows = shard_rows

    def setup(self) -> None:
        mind_the_worker()

    def start_bundle(self) -> None:
        self._field: SampleField | None = None

    def process(self, element: Any, survey: _Survey) -> Iterator[Any]:
        batch, weights, ids = _checked(element, self._settings)
        if not len(batch):
            return
        coords, sigma = points.embed(batch.coords, self._settings), self._settings.sigma
        if self._field is None and (sample := survey.held.sample()) is not None:
            self._field = SampleField(sample, sigma)
        if not survey.total:
            yield _scored(ids, weights, np.zeros(len(batch)), "exact")
        elif self._field is not None:
            yield _scored(
                ids, weights, self._field.at(coords, weights), "sampled" if self._field.threshold else "exact"
            )
        else:
            halo = row_densities.reach(survey.total, survey.lightest, sigma)
            shards = math.ceil(survey.rows / self._shard_rows)
            for shard, rows, inside in row_densities.by_shard(coords, halo, shards):
                own_ids = ids.take(rows[inside]) if ids.num_columns else ids
                yield TaggedOutput("pieces", (shard, (coords[rows], weights[rows], inside, own_ids)))


def _score_shard(shard: tuple[int, Iterable[_Piece]], sigma: float) -> Iterator[Any]:
    mind_the_worker()
    all_coords, all_weights, insides, tables = zip(*shard[1], strict=True)
    coords, weights, inside = np.concatenate(all_coords), np.concatenate(all_weights), np.concatenate(insides)
    own = weights[inside]
    densities = row_densities.densities(coords[inside], own, coords, weights, sigma)
    at = 0
    for ids, count in zip(tables, (int(mask.sum()) for mask in insides), strict=True):
        if count:
            yield _scored(ids, own[at : at + count], densities[at : at + count], "cells")
        at += count


def _scored(ids: Any, weights: Floats, densities: Floats, method: str) -> Any:
    shares = np.divide(weights, densities, out=np.zeros(len(weights)), where=weights > 0)
    added = pa.array(densities), pa.array(shares), pa.repeat(method, len(weights))
    return pa.Table.from_arrays([*ids.columns, *added], [*ids.column_names, *COLUMNS])
