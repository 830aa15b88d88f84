"""The pipelines behind `stats` and `profile`.

The first reads the files once, into a sketch for each key, window and sigma. A second reads them again, and is launched
only if that can help some answer: its many stages would otherwise slow every small run.
"""

import itertools
import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from gk_beam.files.dataset import Dataset, Split
from gk_beam.jobs import batch, collect
from gk_beam.jobs.answers import Result, summarise
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.tables.groups import Group, Windows
from gk_beam.tables.labels import Label
from gk_beam.transforms.combine.many_keys.after_shuffle import AnswerGroups, Found
from gk_beam.transforms.combine.report_options import ReportOptions
from gk_beam.transforms.multipass.refine import FINAL_METHODS, Refine
from gk_beam.transforms.read_points import SplitReader

SHUFFLED_BYTES = 64  # for each point at most, in cells and their copies at the tiles' edges
MOST_LOCAL_POINTS = 500_000_000  # whose shuffle has a million tickets in the local runner's memory

Keeper = Callable[[Iterable[tuple[Label, bytes]]], None]
_Entry = tuple[Result, Group, bytes]  # the sketch is empty unless it is to be saved or refined


def _needs_more(result: Result, *, by_tile: bool) -> bool:
    """Only cells can give an order of diversity that a sample refuses."""
    return result.method not in FINAL_METHODS and (not result.precise or (by_tile and bool(result.refusals)))


@dataclass(frozen=True)
class _Framer:
    """Turns reports into frames of entries, many to a frame."""

    keyed: bool
    windows: Windows | None
    epsilon: float
    orders: Sequence[float]
    extras: ReportOptions
    save: bool
    refine: bool

    def __call__(self, found: Iterable[Found]) -> Iterator[bytes]:
        # Plain tuples are pickled several times faster.
        entries = [(tuple(result), group, stored) for result, group, stored in itertools.starmap(self._entry, found)]
        yield pickle.dumps(entries, pickle.HIGHEST_PROTOCOL)

    def label(self, group: Group) -> Label:
        key, start = group
        return Label(
            self.keyed, key, None if self.windows is None or start is None else (start, start + self.windows.size)
        )

    def finish(self, group: Any, report: Report, accumulator: Accumulator) -> Report:
        return self.extras.added(group[0], report, accumulator)

    def _entry(self, group: Group, report: Report, accumulator: Accumulator | None) -> _Entry:
        if accumulator is not None:
            report = self.finish(group, report, accumulator)
        result = summarise(self.label(group), report, self.epsilon, self.orders)
        keep = self.save or (self.refine and _needs_more(result, by_tile=True))
        return result, group, accumulator.to_bytes() if keep and accumulator is not None else b""

    def refined(self, pair: tuple[Any, Report]) -> Iterator[bytes]:
        return self([Found(pair[0][:2], pair[1], None)])


def _entries(frames: Iterable[bytes]) -> Iterator[_Entry]:
    return ((Result._make(fields), group, stored) for frame in frames for fields, group, stored in pickle.loads(frame))


def _results(prefix: str) -> dict[tuple[Group, float], Result]:
    return {(group, result.sigma): result for result, group, _ in _entries(collect.collected(prefix))}


def _open_sketches(part: str, by_tile: bool) -> Iterator[tuple[Any, DensitySketch]]:
    for result, group, stored in _entries(collect.frames(part)):
        if _needs_more(result, by_tile=by_tile):
            yield (*group, result.sigma), DensitySketch.from_bytes(stored)


def _for_each_sigma(split: Split, reader: SplitReader, sigmas: Sequence[float]) -> Iterator[tuple[Any, Points]]:
    for group, points in reader.groups(split):
        for sigma in sigmas:
            yield (*group, sigma), points


def run(
    plan: Dataset,
    settings: Sequence[Settings],
    launch: batch.JobOptions,
    *,
    orders: Sequence[float],
    one_pass: bool,
    windows: Windows | None = None,
    extras: ReportOptions | None = None,
    keepers: Sequence[Keeper] = (),
) -> tuple[list[Result], int]:
    """The results, and how many points were read. Each keeper is given the sketches of the first pass."""
    # A sampled sketch gets each whole order above 2 from a moment.
    needed = [int(order) - 1 for order in orders if order > 2 and order.is_integer()]
    keyed = plan.bindings[0].key is not None
    with batch.prepare(plan, launch) as job:
        seed = job.sampling_seed(settings[0].seed)
        settings = [replace(each, moments=(*each.moments, *needed), sampling_seed=seed) for each in settings]
        # The smallest sigma rejects most, and every sigma must see the same rows.
        strictest = min(settings, key=lambda each: each.sigma)
        strictest.check_dimension(plan.dimension)
        reader = SplitReader(strictest, windows, job.audit, job.threads)
        framer = _Framer(
            keyed, windows, strictest.epsilon, orders, extras or ReportOptions(), bool(keepers), not one_pass
        )
        first, second = f"{job.folder}/first", f"{job.folder}/second"
        with job.pipeline() as splits:
            _ = (
                splits
                | "Read" >> beam.FlatMap(reader.batches).with_output_types(Any)
                | AnswerGroups(settings, framer, many=keyed or windows is not None, sketched=bool(keepers or extras))
                | collect.Collect(first)
            )
        points, found = sum(job.account().points), _results(first)
        for keep in keepers:
            keep((framer.label(group), stored) for _, group, stored in _entries(collect.collected(first)))

        unsettled = [] if one_pass else [result for result in found.values() if _needs_more(result, by_tile=True)]
        copies = len({result.sigma for result in unsettled}) * (windows.overlap if windows else 1)
        by_tile = plan.dimension <= MAX_GRID_DIMENSION and _can_shuffle(job, points * copies)
        if sigmas := sorted({r.sigma for r in unsettled if _needs_more(r, by_tile=by_tile)}):
            kept = " (saved sketches, baselines and hot spots use the first pass alone)" if keepers or extras else ""
            why = "cannot give every order" if all(result.precise for result in unsettled) else "misses epsilon"
            launch.note(f"one pass {why}, so the files are read again; --one-pass forbids that{kept}")
            read = beam.FlatMap(_for_each_sigma, replace(reader, audit=None), sigmas)
            with job.pipeline() as splits:
                _ = (
                    splits.pipeline
                    | "Parts" >> beam.Create(collect.parts(first))
                    | "Sketches" >> beam.FlatMap(_open_sketches, by_tile)
                    | Refine(splits, read, seed, framer.finish, by_tile=by_tile, always=True)
                    | "Encode" >> beam.FlatMap(framer.refined)
                    | collect.Collect(second)
                )
            found |= _results(second)
    return list(found.values()), points


def _can_shuffle(job: batch.BatchJob, points: float) -> bool:
    """Whether there is room for the cells to go by tile. It says so if there is not."""
    room = min(shutil.disk_usage(tempfile.gettempdir()).free // SHUFFLED_BYTES, MOST_LOCAL_POINTS)
    if job.workers is None or points <= room:
        return True
    advice = "use a cluster" if points > MOST_LOCAL_POINTS else "set TMPDIR to a roomier folder"
    job.launch.note(f"this runner can shuffle the cells of {room:,} points, not {points:,.0f}, so it samples; {advice}")
    return False
