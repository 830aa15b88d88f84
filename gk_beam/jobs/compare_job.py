"""The pipelines behind `compare`.

The first sketches the files of either side. Where those sketches leave a count too wide, a second draws candidates
from each side, and a third measures all of them against both.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np

from gk_beam.errors import InputError
from gk_beam.files import storage
from gk_beam.files.dataset import Dataset, Split
from gk_beam.files.sketch_set import SketchSet
from gk_beam.jobs import batch, collect, comparing
from gk_beam.jobs.comparing import Found
from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.sketches.comparing.by_candidates import CandidateComparison
from gk_beam.sketches.comparing.choice import compare, is_bracketed
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.points import Points
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSampler
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.tables.labels import Label
from gk_beam.transforms.combine.many_keys import after_shuffle
from gk_beam.transforms.multipass.driver import PassFn, Tokened, add_up
from gk_beam.transforms.multipass.refine import FINAL_METHODS
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from gk_beam.transforms.read_points import SplitReader

_Part = tuple[int, str | None, float]  # the side, key and sigma of some points in the files


@dataclass(frozen=True)
class _Reader:
    reader: SplitReader
    sides: list[int]  # of each split

    def batches(self, split: Split) -> Iterator[GroupedPoints]:
        for found in self.reader.batches(split):
            yield replace(found, groups=[(self.sides[split.number], key) for key, _ in found.groups])

    def parts(self, split: Split, sigmas: Sequence[float]) -> Iterator[tuple[_Part, Points]]:
        for found in self.batches(split):
            yield from (((side, key, sigma), points) for (side, key), points in found for sigma in sigmas)


def _stored(found: Iterable[after_shuffle.Found]) -> Iterator[bytes]:
    yield pickle.dumps([(group, accumulator.to_bytes()) for group, _, accumulator in found if accumulator])


def run(
    plans: Mapping[int, Dataset],
    saved: Mapping[int, SketchSet],
    settings: Sequence[Settings],
    launch: batch.JobOptions,
    *,
    one_pass: bool,
) -> list[Found]:
    """Side 0 is a, and side 1 is b. Each has a plan, or is saved."""
    owners = {id(binding): side for side, plan in plans.items() for binding in plan.bindings}
    both = Dataset(tuple(binding for plan in plans.values() for binding in plan.bindings), ())
    keyed = both.bindings[0].key is not None
    if shared := [each.name for each in saved.values() if each.keyed and not keyed]:
        launch.note(f"without --key, all the points are compared with each key of {shared[0]}")
    with batch.prepare(both, launch) as job:
        settings = [replace(each, sampling_seed=job.sampling_seed(each.seed)) for each in settings]
        strictest = min(settings, key=lambda each: each.sigma)
        strictest.check_dimension(both.dimension)
        sides = [owners[id(split.binding)] for split in job.splits]
        reader = _Reader(SplitReader(strictest, None, job.audit, job.threads), sides)
        with job.pipeline() as splits:
            _ = (
                splits
                | "Read" >> beam.FlatMap(reader.batches).with_output_types(Any)
                | after_shuffle.AnswerGroups(settings, _stored, many=keyed, sketched=True, reported=False)
                | collect.Collect(f"{job.folder}/first")
            )
        points, sets = np.bincount(sides, job.account().points), dict(saved)
        for side, plan in plans.items():
            name = plan.bindings[0].source.name
            if not points[side]:
                raise InputError(f"no usable row in {name}")
            entries = (entry for frame in collect.collected(f"{job.folder}/first") for entry in pickle.loads(frame))
            own = ((key, DensitySketch.from_bytes(data)) for (owner, key), data in entries if owner == side)
            sets[side] = SketchSet(name, keyed, own)

        # The parts that are read again are those of one comparison each.
        again = set() if one_pass or shared else set(plans)
        found, unsettled = [], {}
        for label, each, a, b in comparing.paired(sets[0], sets[1], settings):
            can_refine = all(side.whole or not side.n or at in again for at, side in enumerate((a, b)))
            first = None if can_refine and is_bracketed(a, b) else compare(a, b)
            if first and (not can_refine or first.within(each.epsilon) or first.union.method in FINAL_METHODS):
                found.append((label, first))
            else:
                unsettled[label, each.sigma] = CandidateComparison(a, b, each, first)
        if unsettled:
            launch.note("one pass misses epsilon, so the files are read again; --one-pass forbids that")
            found += _refined(unsettled, job, replace(reader, reader=replace(reader.reader, audit=None)))
    return found


def _refined(
    unsettled: Mapping[tuple[Label, float], CandidateComparison], job: batch.BatchJob, reader: _Reader
) -> list[Found]:
    parts = {(at, label.key, sigma): each for (label, sigma), each in unsettled.items() for at in each.pilots}
    settings = {part: each.settings for part, each in parts.items()}
    pilots = {part: each.pilots[part[0]] for part, each in parts.items()}
    for part, draw in _pass("Draw", job, reader, pilots, settings, _draw, MergeSamplesFn()):  # type: ignore[no-untyped-call]
        parts[part].add_draw(part[0], draw)
    drawn = {part: each.drawn for part, each in parts.items()}
    for part, sums in _pass("Measure", job, reader, drawn, settings, _measure, add_up):
        parts[part].add_measures(part[0], sums)
    return [(label, each.comparison()) for (label, _), each in unsettled.items()]


def _draw(pilot: CandidateSampler, coords: Coords, weights: Floats) -> list[Any]:
    return [pilot.drawn_from(coords, weights)]


def _measure(drawn: Sequence[Candidates], coords: Coords, weights: Floats) -> list[Floats]:
    return [CandidateComparison.measured(drawn, coords, weights)]


@dataclass(frozen=True)
class _Shelf:
    """Plans by token, as a side input would give them. They are too large for a job's graph."""

    prefix: str

    def put(self, token: str, plan: object) -> None:
        with storage.atomic_write(f"{self.prefix}-{token}") as file:
            pickle.dump(plan, file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, token: str) -> list[Any]:
        with storage.open_file(f"{self.prefix}-{token}") as file:
            return [pickle.load(file)]


def _pass(
    name: str,
    job: batch.BatchJob,
    reader: _Reader,
    plans: Mapping[_Part, Any],
    settings: Mapping[_Part, Settings],
    work: Callable[[Any, Coords, Floats], Iterable[Any]],
    combine: Any,
) -> Iterator[tuple[_Part, Any]]:
    shelf, parts = _Shelf(f"{job.folder}/plan-{name}"), {str(at): part for at, part in enumerate(plans)}
    for token, part in parts.items():
        shelf.put(token, plans[part])
    tokens = {part: (token, settings[part]) for token, part in parts.items()}
    with job.pipeline() as splits:
        _ = (
            splits
            | "Read" >> beam.FlatMap(reader.parts, sorted({part[2] for part in plans}))
            | name >> beam.ParDo(PassFn(work), tokens, shelf).with_output_types(Tokened)
            | "Combine" >> beam.CombinePerKey(combine)
            | "Encode" >> beam.Map(pickle.dumps)
            | collect.Collect(f"{job.folder}/{name}")
        )
    return ((parts[token], found) for token, found in map(pickle.loads, collect.collected(f"{job.folder}/{name}")))
