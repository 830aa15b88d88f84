"""Epsilon in any dimension, for bounded input, by reading it again.

Up to three dimensions a second pass shuffles cells by tile. In more, a second and a third are those of `candidates`.
"""

import itertools
import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsDict, AsMultiMap, TaggedOutput

from gk_beam.kernels.arrays import Coords, Floats
from gk_beam.neighbours.cell_shards import CellChunk, CellPartitioner, CellShard
from gk_beam.sketches import sketch
from gk_beam.sketches.accumulator import Accumulator
from gk_beam.sketches.estimate import narrower
from gk_beam.sketches.report import Answers, Report, build, totals_of
from gk_beam.sketches.sampling.candidates import Candidates, CandidateSample, CandidateSampler, check_weight
from gk_beam.sketches.sampling.randomness import derive_seed
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.sketches.spectrum import Spectrum
from gk_beam.transforms.background_work import Overlapping
from gk_beam.transforms.multipass.driver import PassFn, Tokened, add_up
from gk_beam.transforms.multipass.rereading import read_again, require_batch
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from gk_beam.transforms.shuffle import Chunk, SpillingShuffle, read_chunks

FINAL_METHODS = ("exact", "cells", "candidates")  # these have seen every point, so reading again would add nothing
Finish = Callable[[Any, Report, Accumulator], Report]


class Refine(beam.PTransform):  # type: ignore[type-arg]
    """(key, DensitySketch) to (key, Report). The input is read again only if some key needs it.

    Args:
        sources: A PCollection of things to read.
        read: A transform from those to the (key, element) pairs that the sketches were made of.
        sampling_seed: Which a sketch does not keep.
        finish: Given a key, its report and its first pass, it adds the extras.
        by_tile: False to use candidates even in few dimensions, as they need no shuffle of the cells.
        always: Refine even a key that is within epsilon, for the sake of every order of diversity.
    """

    def __init__(
        self,
        sources: Any,
        read: Any,
        sampling_seed: int | None,
        finish: Finish,
        *,
        by_tile: bool = True,
        always: bool = False,
    ) -> None:
        super().__init__()
        self._sources = sources
        self._read = read
        self._choices = sampling_seed, finish, by_tile, always

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_sources": None}  # a PCollection means nothing outside its pipeline

    def expand(self, sketches: Any) -> Any:
        require_batch(sketches, "Reading again")
        first = sketches | "FirstPass" >> beam.FlatMap(_first_pass, *self._choices).with_outputs(
            "open", "plans", main="done"
        )
        plans = AsMultiMap(first.plans | "Plans" >> beam.Map(lambda pair: pair).with_output_types(Tokened))
        open_keys = first.open | "Tokens" >> beam.MapTuple(_tokened).with_output_types(tuple[Any, Any])
        tokens, shuffle = AsDict(open_keys), SpillingShuffle(sketches.pipeline)
        second = (
            read_again("SecondRead", self._sources, self._read, open_keys)
            | "Deal" >> beam.ParDo(PassFn(_second_pass), tokens, plans).with_output_types(Tokened)
            | "CellChunk" >> beam.FlatMap(_parted).with_outputs("cells", main="draws")
        )
        spectra = (
            shuffle.packed(second.cells, "PackCells")
            | "ToShards" >> beam.GroupByKey()
            | "Shares" >> beam.ParDo(_ShareFn(), plans).with_output_types(Tokened)  # type: ignore[no-untyped-call]
        )
        shuffle.clear_after(spectra)
        drawn = (
            second.draws
            | "Draws" >> beam.Map(lambda pair: pair).with_output_types(Tokened)
            | "Draw" >> beam.CombinePerKey(MergeSamplesFn())  # type: ignore[no-untyped-call]
            | "Candidates" >> beam.Map(_finish_draw, plans).with_output_types(Tokened)
        )
        densities = (
            read_again("ThirdRead", self._sources, self._read, drawn)
            | "Measure" >> beam.ParDo(PassFn(_third_pass), tokens, AsMultiMap(drawn)).with_output_types(Tokened)
            | "Sum" >> beam.CombinePerKey(add_up).with_output_types(Tokened)
        )
        refined = first.open | "Estimate" >> beam.Map(_estimate, *map(AsMultiMap, (spectra, drawn, densities)))
        done = first.done | "Done" >> beam.Map(lambda pair: pair).with_output_types(tuple[Any, Report])
        return (done, refined) | beam.Flatten()


def _first_pass(
    pair: tuple[Any, DensitySketch], sampling_seed: int | None, finish: Finish, by_tile: bool, always: bool
) -> Iterator[Any]:
    key, accumulator = pair[0], sketch.unwrap(pair[1])
    settings, token = accumulator.settings, secrets.token_hex(8)
    plan: CellPartitioner | CandidateSampler | None = CellPartitioner.for_sketch(accumulator) if by_tile else None
    # Cells replace every figure, so where they are sure to be used the sketch's own are not worked out.
    report = finish(key, accumulator.blank() if plan and always else accumulator.report(), accumulator)
    if not (plan and always) and (report.within(settings.epsilon) or report.diversity_index.method in FINAL_METHODS):
        yield key, report
        return
    if plan is None:
        sample = accumulator.sample()
        assert sample is not None
        plan = CandidateSampler(sample, replace(settings, sampling_seed=sampling_seed))
    yield TaggedOutput("open", (key, token, settings, report))
    yield TaggedOutput("plans", (token, plan))


def _tokened(key: Any, token: str, settings: Settings, report: Report) -> tuple[Any, Any]:
    return key, (token, settings)


def _only(side_input: Any, token: str) -> Any:
    for value in side_input[token]:
        return value
    raise ValueError("the input changed between passes: a key has lost all its points")


def _second_pass(
    plan: CellPartitioner | CandidateSampler, coords: Coords, weights: Floats
) -> Iterator[CellChunk | CandidateSample]:
    if isinstance(plan, CellPartitioner):
        yield from plan.partition(coords, weights)
        return
    yield plan.drawn_from(coords, weights)


def _parted(pair: Tokened) -> Iterator[Any]:
    token, output = pair
    yield (
        TaggedOutput("cells", (derive_seed(output.shard, token) >> 1, pair)) if isinstance(output, CellChunk) else pair
    )


class _ShareFn(Overlapping):
    def process(self, element: tuple[int, Iterable[Chunk]], plans: Any) -> Iterator[Tokened]:
        parts = read_chunks(element[1], tuple)
        token, first = next(parts)
        shard = CellShard(_only(plans, token), first.shard)
        for _, part in itertools.chain([(token, first)], parts):
            shard.add(part)
        return self.overlap(lambda: [(token, spectrum) for spectrum in shard.spectra()], shard.held_bytes)


def _third_pass(chosen: Candidates, coords: Coords, weights: Floats) -> Iterator[Floats]:
    """The last entry is the weight, to check that this pass saw what the first did."""
    yield np.append(chosen.density_from(coords, weights), weights.sum())


def _finish_draw(pair: Tokened, pilots: Any) -> Tokened:
    token, draw = pair
    return token, draw.finish(_only(pilots, token))


def _estimate(unsettled: Any, spectra: Any, drawn: Any, sums: Any) -> tuple[Any, Report]:
    key, token, settings, report = unsettled
    if shares := list(spectra[token]):
        whole = Spectrum.joined(shares)
        check_weight(report.n, float(whole.weights.sum()))
        answers = Answers.of(whole, settings.orders)
        built = build(answers, settings, float(report.n), report.dimension, report.rejected)
        return key, replace(built, baseline=report.baseline, hot_spots=report.hot_spots)
    chosen, densities = _only(drawn, token), _only(sums, token)
    check_weight(report.n, chosen.totals[0], densities[-1])
    best = totals_of(report)
    for order, estimate in chosen.answers(densities[:-1], settings, settings.orders).totals.items():
        # A bracket's value is no estimate, however its width compares.
        best[order] = estimate if best[order].method == "bracket" else narrower(estimate, best[order])
    moments = {order: best[order] for order in settings.moments}
    return key, replace(report, diversity_index=best[-1], m1=best[1], moments=moments)
