"""The pipelines behind `stats` and `profile`.

The first reads the files once, into a sketch for each key, window and sigma. A second reads them again, and is launched
only if some sketch misses epsilon: its many stages would otherwise slow every small run.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from gk_beam.files.dataset import Plan, Split
from gk_beam.files.output import sketch_files
from gk_beam.files.read_points import SplitReader
from gk_beam.jobs import batch, collect
from gk_beam.jobs.answers import Result, summarise
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.points import Points
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.tables.groups import Group, Windows
from gk_beam.tables.labels import Label
from gk_beam.transforms.combiners import SketchFn
from gk_beam.transforms.multipass import Refine

_UNLABELLED = Label()  # on a worker; the launcher labels each result from its group
_FINAL_METHODS = ("exact", "cells", "candidates")  # these have seen every point, so reading again would add nothing


def _line(result: Result) -> bytes:
    return json.dumps(result[1:]).encode() + b"\n"


def _frame(group: Group, answer: bytes) -> bytes:
    """A line for the group, a line for the result, and then perhaps the sketch."""
    return json.dumps(group).encode() + b"\n" + answer


def _needs_more(result: Result) -> bool:
    return not result.precise and result.statistics["diversity_index"]["method"] not in _FINAL_METHODS


@beam.typehints.with_output_types(bytes)
class _AnswerFn(SketchFn):
    """Reports straight from the accumulator, and serialises it only if it is wanted. That counts with many keys."""

    def __init__(self, settings: Settings, orders: Sequence[float], *, save: bool, refine: bool) -> None:
        super().__init__(**settings.options())
        self._orders, self._save, self._refine = orders, save, refine

    def extract_output(self, accumulator: Accumulator) -> Any:
        result = summarise(_UNLABELLED, accumulator.report(), self.settings.epsilon, self._orders)
        keep = self._save or (self._refine and _needs_more(result))
        return _line(result) + (accumulator.to_bytes() if keep else b"")


@dataclass(frozen=True)
class _Answers:
    """What a pipeline left in the scratch folder."""

    prefix: str
    keyed: bool
    windows: Windows | None

    def results(self) -> dict[tuple[Label, float], Result]:
        found = (Result(label, *json.loads(result)) for label, result, _ in self._entries())
        return {(result.label, result.statistics["sigma"]): result for result in found}

    def sketches(self) -> Iterator[tuple[Label, bytes]]:
        return ((label, sketch) for label, _, sketch in self._entries())

    def _entries(self) -> Iterator[tuple[Label, bytes, bytes]]:
        for frame in collect.collected(self.prefix):
            group, result, sketch = frame.split(b"\n", 2)
            key, start = json.loads(group)
            window = None if self.windows is None else (start, start + self.windows.size)
            yield Label(self.keyed, key, window), result, sketch


def _open_sketches(part: str) -> Iterator[tuple[Any, DensitySketch]]:
    for frame in collect.frames(part):
        group, result, stored = frame.split(b"\n", 2)
        if stored and _needs_more(Result(_UNLABELLED, *json.loads(result))):
            sketch = DensitySketch.from_bytes(stored)
            yield (*json.loads(group), sketch.settings.sigma), sketch


def _for_each_sigma(split: Split, reader: SplitReader, sigmas: Sequence[float]) -> Iterator[tuple[Any, Points]]:
    for group, points in reader.groups(split):
        for sigma in sigmas:
            yield (*group, sigma), points


def _refined_frame(pair: tuple[Any, Report], epsilon: float, orders: Sequence[float]) -> bytes:
    (key, start, _), report = pair
    return _frame((key, start), _line(summarise(_UNLABELLED, report, epsilon, orders)))


def run(
    plan: Plan,
    settings: Sequence[Settings],
    launch: batch.Launch,
    *,
    orders: Sequence[float],
    one_pass: bool,
    windows: Windows | None = None,
    save: str | None = None,
) -> tuple[list[Result], int]:
    """The results, and how many points were read."""
    # A sampled sketch gets each whole order above 2 from a moment.
    needed = [int(order) - 1 for order in orders if order > 2 and order.is_integer()]
    settings = [replace(each, moments=(*each.moments, *needed)) for each in settings]
    # The smallest sigma rejects most, and every sigma must see the same rows.
    strictest = min(settings, key=lambda each: each.sigma)
    strictest.check_dimension(plan.dimension)
    with batch.prepare(plan, launch) as job:
        reader = SplitReader(strictest, windows, job.audit, job.threads)
        first = _Answers(f"{job.folder}/first", plan.bindings[0].key is not None, windows)
        with job.pipeline() as splits:
            points = splits | "Read" >> beam.FlatMap(reader.groups)
            answers = [
                points
                | f"Sketch at sigma {each.sigma}"
                >> beam.CombinePerKey(_AnswerFn(each, orders, save=bool(save), refine=not one_pass))
                for each in settings
            ]
            joined = answers | beam.Flatten() if answers[1:] else answers[0]
            _ = joined | "Encode" >> beam.MapTuple(_frame) | collect.Collect(first.prefix)
        summary = job.account()
        found = first.results()
        if save:
            sketch_files.write_sketches(save, first.sketches())

        sigmas = sorted({sigma for (_, sigma), result in found.items() if _needs_more(result)})
        if sigmas and not one_pass:
            kept = " (the saved sketch holds the first pass alone)" if save else ""
            launch.note(f"one pass misses epsilon, so the files are read again; --one-pass forbids that{kept}")
            second = replace(first, prefix=f"{job.folder}/second")
            with job.pipeline() as splits:
                _ = (
                    splits.pipeline
                    | "Parts" >> beam.Create(collect.parts(first.prefix))
                    | "Sketches" >> beam.FlatMap(_open_sketches)
                    | Refine(splits, beam.FlatMap(_for_each_sigma, replace(reader, audit=None), sigmas))
                    | "Encode" >> beam.Map(_refined_frame, strictest.epsilon, orders)
                    | collect.Collect(second.prefix)
                )
            found |= second.results()
    return list(found.values()), sum(summary.points)
