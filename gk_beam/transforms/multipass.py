"""Epsilon in any dimension, for bounded input: the passes of `sketches.candidates` as a pipeline."""

import functools
import math
import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsDict, AsMultiMap, TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from typing_extensions import Unpack

from gk_beam.sketches import points, sketch
from gk_beam.sketches.compiled.arrays import Coords, Floats, joined
from gk_beam.sketches.report import Report, totals_of
from gk_beam.sketches.sampling import candidates, randomness
from gk_beam.sketches.sampling.candidates import CandidateDraw, Candidates, Pilot
from gk_beam.sketches.settings import Options, Settings
from gk_beam.sketches.sketch import DensitySketch
from gk_beam.transforms.combiners import SketchFn, display, mind_the_worker
from gk_beam.transforms.draws import MergeDraws
from gk_beam.transforms.rereading import read_again, read_first, require_batch

HELD_KEYS = 4  # pilots or candidates that a worker keeps decoded at once; each is within max_bytes
SAME_WEIGHT = 1e-9  # passes over the same input differ in their totals only by the order of the additions
_Tokened = tuple[str, Any]  # side inputs are looked up by a token, whose encoding does not depend on the user's keys


class Refine(beam.PTransform):  # type: ignore[type-arg]
    """(key, DensitySketch) to (key, Report). If any key's sketch misses epsilon, the input is read twice more.

    Args:
        sources: A PCollection of things to read.
        read: A transform from those to the (key, element) pairs that the sketches were made of.
    """

    def __init__(self, sources: Any, read: Any) -> None:
        super().__init__()
        self._sources = sources
        self._read = read

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_sources": None}  # a PCollection means nothing outside its pipeline

    def expand(self, sketches: Any) -> Any:
        require_batch(sketches, "Reading again")
        first = sketches | "FirstPass" >> beam.FlatMap(_first_pass).with_outputs("open", "pilots", main="done")
        pilots = AsMultiMap(first.pilots | "Pilots" >> beam.Map(lambda pair: pair).with_output_types(_Tokened))
        opened = first.open | "Tokens" >> beam.MapTuple(_tokened).with_output_types(tuple[Any, Any])
        tokens = AsDict(opened)
        drawn = (
            read_again("SecondRead", self._sources, self._read, opened)
            | "Guess" >> beam.ParDo(_PassFn(_draw), tokens, pilots).with_output_types(_Tokened)
            | "Draw" >> beam.CombinePerKey(MergeDraws())  # type: ignore[no-untyped-call]
            | "Candidates" >> beam.Map(_finish_draw, pilots).with_output_types(_Tokened)
        )
        densities = (
            read_again("ThirdRead", self._sources, self._read, drawn)
            | "Measure" >> beam.ParDo(_PassFn(_measure), tokens, AsMultiMap(drawn)).with_output_types(_Tokened)
            | "Sum" >> beam.CombinePerKey(_add_up).with_output_types(_Tokened)
        )
        refined = first.open | "Estimate" >> beam.Map(_estimate, AsMultiMap(drawn), AsMultiMap(densities))
        done = first.done | "Done" >> beam.Map(lambda pair: pair).with_output_types(tuple[Any, Report])
        return (done, refined) | beam.Flatten()


class _MultiPass(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, sigma: float, *, read: Any = None, **options: Unpack[Options]) -> None:
        super().__init__()
        self._fn = SketchFn(sigma, **options)
        self._read = read

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, Any]:
        return display(self._fn.settings)


class MultiPassStats:
    """Every statistic to epsilon in any dimension, for bounded input in the global window.

    The first pass makes a `DensitySketch`. Only if that misses epsilon is the input read twice more. A worker holds at
    most a few times `max_bytes`. Both transforms take `DensitySketch`'s options, and `read`: a transform from their
    input, such as file names, to elements. It is applied anew in each pass, and must give the same points each time.
    Without it the input is the elements, which the runner then has to hold between passes.
    """

    class Globally(_MultiPass):
        """One `Report`."""

        def expand(self, sources: Any) -> Any:
            require_batch(sources, "MultiPassStats")
            sketches = read_first(sources, self._read) | beam.CombineGlobally(self._fn) | beam.WithKeys(None)
            return sketches | Refine(sources, _Unkeyed(self._read)) | beam.Values()

    class PerKey(_MultiPass):
        """(key, element) in, (key, `Report`) out."""

        def expand(self, sources: Any) -> Any:
            require_batch(sources, "MultiPassStats")
            return read_first(sources, self._read) | beam.CombinePerKey(self._fn) | Refine(sources, self._read)


class _Unkeyed(beam.PTransform):  # type: ignore[type-arg]
    def __init__(self, read: Any) -> None:
        super().__init__()
        self._read = read

    def expand(self, sources: Any) -> Any:
        return read_first(sources, self._read) | beam.WithKeys(None)


def _first_pass(pair: tuple[Any, DensitySketch]) -> Iterator[Any]:
    key, accumulator = pair[0], sketch.unwrap(pair[1])
    report, settings = accumulator.report(), accumulator.settings
    sample = None if report.within(settings.epsilon) else accumulator.sample()
    if sample is None or report.diversity_index.method in ("exact", "candidates"):
        yield key, report
        return
    token = secrets.token_hex(8)
    yield TaggedOutput("open", (key, token, settings, report))
    yield TaggedOutput("pilots", (token, Pilot(sample, settings, randomness.fresh())))


def _tokened(key: Any, token: str, settings: Settings, report: Report) -> tuple[Any, Any]:
    return key, (token, settings)


def _only(side_input: Any, token: str) -> Any:
    for value in side_input[token]:
        return value
    raise ValueError("the input changed between passes: a key has lost all its points")


class _PassFn(beam.DoFn):
    """Gathers each open key's points into batches large enough for matrix products, and gives those to `work`."""

    def __init__(self, work: Callable[[Any, Coords, Floats], Any]) -> None:
        self._work = work

    def setup(self) -> None:
        mind_the_worker()

    def start_bundle(self) -> None:
        self._waiting: dict[str, list[tuple[Coords, Floats]]] = {}
        self._values = 0
        self._lookup: Any = None

    def process(self, pair: tuple[Any, Any], tokens: dict[Any, tuple[str, Settings]], side: Any) -> Iterator[_Tokened]:
        if pair[0] not in tokens:
            return
        if self._lookup is None:
            self._lookup = functools.lru_cache(HELD_KEYS)(functools.partial(_only, side))
        token, settings = tokens[pair[0]]
        coords, weights = points.embedded(points.as_points(pair[1]), settings)
        step = candidates.BATCH_VALUES // max(coords.shape[1], 1)
        for at in range(0, len(coords), step):
            piece = coords[at : at + step].copy(), weights[at : at + step].copy()
            self._waiting.setdefault(token, []).append(piece)
            self._values += piece[0].size
            if self._values >= candidates.BATCH_VALUES // 2:
                yield from self._flush()

    def finish_bundle(self) -> Iterator[Any]:
        return map(GlobalWindows.windowed_value, self._flush())

    def _flush(self) -> Iterator[_Tokened]:
        waiting, self._waiting, self._values = self._waiting, {}, 0
        for token, pieces in waiting.items():
            coords, weights = zip(*pieces, strict=True)
            yield token, self._work(self._lookup(token), joined(coords), joined(weights))


def _draw(pilot: Pilot, coords: Coords, weights: Floats) -> CandidateDraw:
    draw = pilot.new_draw()
    draw.add(pilot, coords, weights)
    return draw


def _measure(chosen: Candidates, coords: Coords, weights: Floats) -> Floats:
    """The last entry is the weight, to check that this pass saw what the first did."""
    return np.append(chosen.density_from(coords, weights), weights.sum())


def _add_up(parts: Iterable[Floats]) -> Any:
    return sum(parts)


def _finish_draw(pair: _Tokened, pilots: Any) -> _Tokened:
    token, draw = pair
    return token, draw.finish(_only(pilots, token))


def _estimate(opened: Any, drawn: Any, sums: Any) -> tuple[Any, Report]:
    key, token, settings, report = opened
    chosen, densities = _only(drawn, token), _only(sums, token)
    for weight in (chosen.totals[0], densities[-1]):
        if not math.isclose(weight, report.n, rel_tol=SAME_WEIGHT):
            raise ValueError(f"the input changed between passes: its weight was {report.n:g}, and then {weight:g}")
    best = totals_of(report)
    for order, estimate in chosen.answers(densities[:-1], settings, settings.orders).totals.items():
        first = best[order]
        # A bracket's value is no estimate, however its width compares.
        if first.method == "bracket" or estimate.upper - estimate.lower <= first.upper - first.lower:
            best[order] = estimate
    moments = {order: best[order] for order in settings.moments}
    return key, replace(report, diversity_index=best[-1], m1=best[1], moments=moments)
