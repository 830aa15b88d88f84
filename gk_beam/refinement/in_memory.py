"""Runs a refinement's further passes over points that are in memory."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.neighbours.cell_shards import CellPartitioner, CellShard
from gk_beam.refinement.passes import Refinement
from gk_beam.sketches.points import Points, validate_and_embed
from gk_beam.sketches.sampling.candidates import BATCH_VALUES, CandidateSample


def refine(refinement: Refinement, read: Callable[[Hashable], Iterable[Points]]) -> Any:
    """Returns the refined result. `read` gives the points of a group, and is called once for each pass over it."""

    def batches(group: Hashable) -> Iterator[tuple[Coords, Floats]]:
        for points in read(group):
            step = BATCH_VALUES // points.coords.shape[1]
            for rows in (slice(start, start + step) for start in range(0, len(points), step)):
                part = Points(points.coords[rows], None if points.weights is None else points.weights[rows])
                coords, weights = validate_and_embed(part, refinement.settings)
                if len(coords):
                    yield coords, weights

    samples: dict[Hashable, CandidateSample] = {}
    shards: dict[int, CellShard] = {}
    for group, plan in refinement.plans.items():
        if isinstance(plan, CellPartitioner):
            for chunk in (chunk for batch in batches(group) for chunk in plan.partition(*batch)):
                shards.setdefault(chunk.shard, CellShard(plan, chunk.shard)).add(chunk)
        else:
            samples[group] = plan.new_sample()
            for batch in batches(group):
                samples[group].add(plan, *batch)
    measurement = refinement.plan_measurement(samples)
    sums: Any = {group: sum(measurement.sums(*batch) for batch in batches(group)) for group in samples}
    return refinement.finish(measurement, sums, (spectrum for shard in shards.values() for spectrum in shard.spectra()))
