"""Every statistic to epsilon, for bounded input. The commands `stats` and `profile` are this transform."""

import itertools
import math
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import AsIter, AsList, AsMultiMap, PCollection, TaggedOutput
from apache_beam.typehints import typehints

from gk_beam.files.report_options import ReportOptions, ReportSchema
from gk_beam.files.sketch_set import SketchSource
from gk_beam.refinement.reports import ReportRefinement, needs_refinement, with_moments_for
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.grid.cells import MAX_GRID_DIMENSION
from gk_beam.sketches.groups.group_sketches import GroupSketches, StoredSketch, with_crowd
from gk_beam.sketches.groups.grouped_points import GroupedPoints
from gk_beam.sketches.report import Report
from gk_beam.sketches.settings import DEFAULT_MAX_BYTES, Settings, diversity_orders, for_each_sigma, strictest_of
from gk_beam.sketches.sketch import DensitySketch, wrap
from gk_beam.transforms.combine.combine_fns import display_data_of
from gk_beam.transforms.combine.many_keys import batching
from gk_beam.transforms.combine.many_keys.after_shuffle import SketchGroups
from gk_beam.transforms.combine.many_keys.reports import GroupReport, Reporter
from gk_beam.transforms.multipass.driver import LOG, FurtherPasses, result_id
from gk_beam.transforms.multipass.rereading import apply_read, require_bounded
from gk_beam.transforms.nested import NestedTransform
from gk_beam.transforms.shuffle import UNGROUPED, Chunk, SpillingShuffle, read_chunks
from gk_beam.transforms.upstream import check_points, key_names

SHUFFLED_BYTES = 64  # for each point at most, in cells and their copies at the tiles' edges
MOST_LOCAL_POINTS = 500_000_000  # whose shuffle puts a million spill references in the local runner's memory
_FIRST_PASS_ONLY = " (saved sketches, baselines and hot spots use the first pass alone)"
_SKETCHES = "sketches"  # the tag of that output


class _MultiPassStats(NestedTransform):
    def __init__(
        self,
        settings: Sequence[Settings],
        read: Any,
        orders: Iterable[float],
        one_pass: bool,
        write_sketches: Any,
        options: ReportOptions,
        *,
        keyed: bool,
    ) -> None:
        super().__init__()
        self._orders = diversity_orders(orders)
        self._settings = [with_moments_for(self._orders, each) for each in settings]
        self._read, self._one_pass, self._write_sketches, self._options = read, one_pass, write_sketches, options
        self._report_schema = ReportSchema(self._settings[0].moments, keyed, options)
        self._keeps_keys = keyed and read is None
        for each in self._settings:
            options.check(each, keyed=keyed)

    def display_data(self) -> dict[str, Any]:
        return display_data_of(self._settings[0])

    def _keyed_reports(self, sources: Any) -> Any:
        """Returns (key, report) pairs. Without keys, the key is None."""
        points, keyed = apply_read(sources, self._read), self._report_schema.keyed
        check_points(points, self._settings[0], self._options.baseline)
        options = self._options.by_keys(key_names(points))
        require_bounded(sources, "MultiPassStats")
        coder = batching.key_coder(points) if keyed and points.element_type is not GroupedPoints else None
        strictest = strictest_of(self._settings)
        batcher, shuffle = batching.BatchByGroup(strictest, coder and coder.encode), SpillingShuffle(sources.pipeline)
        keeps_sketches = self._write_sketches is not None
        reporter = _FirstPass(self._settings, options, coder, self._orders, not self._one_pass, keeps_sketches)

        skip_small = not self._options
        batches = apply_read(points, batcher, "Batch")
        chunks = batches | SketchGroups(self._settings, reporter.finish, shuffle, keyed=keyed, skip_small=skip_small)
        side_inputs = []
        if not self._one_pass:
            rows = AsIter(chunks | "CellRows" >> beam.FlatMap(lambda pair: read_chunks([pair[1]], _CellRows)))
            plan = beam.ParDo(_PlanFn(reporter, _most_shuffled_points(shuffle)), rows)
            caveat = _FIRST_PASS_ONLY if self._options or keeps_sketches else ""
            refined = chunks | "Plan" >> plan | FurtherPasses(sources, self._read, batcher, shuffle, caveat)
            by_id = beam.MapTuple(lambda group, report: (result_id(group, report.sigma), report))
            side_inputs.append(AsMultiMap(refined | "Refined" >> by_id.with_output_types(tuple[str, Report])))
        unpack = beam.FlatMap(reporter.unpack_all, *side_inputs)
        outputs = chunks | "Unpack" >> unpack.with_outputs(_SKETCHES, main="reports")
        key_type = batching.key_type(points) if coder else Any
        outputs.reports.element_type = typehints.Tuple[key_type, Report]
        if keeps_sketches:
            outputs[_SKETCHES].element_type = typehints.Tuple[key_type, DensitySketch]
            sketches = outputs[_SKETCHES] if keyed else outputs[_SKETCHES] | "Sketches" >> beam.Values()
            _ = sketches | "WriteSketches" >> self._write_sketches
        shuffle.clear_after(outputs.reports)
        # BundleBasedDirectRunner may leave a side input empty if it comes straight from a step with several outputs.
        return outputs.reports | "Reports" >> beam.Map(lambda pair: pair)


class MultiPassStats:
    """Every statistic to epsilon in any dimension, for bounded input in the global window.

    Use `.Globally` or `.PerKey`. The first pass makes a sketch. Only if that misses epsilon is the input read again: in
    up to three dimensions once, to shuffle its grid cells by tile; and twice in more dimensions, or if the local
    runner has no room for the cells.
    """

    class Globally(_MultiPassStats):
        """Points in, as for `DensityStats`; a `Report` for each sigma out. No points give a report of zeros.

        Args:
            sigma: The kernel's bandwidth, in the points' units; or several, which share the reading.
            read: A transform from the input, such as file names, to points. It is applied anew in each pass, and must
                give the same points each time. Without it the input is the points, which the runner has to hold.
            orders: The orders for which `Report.diversity` should have an answer, if reading again can give one.
            one_pass: Never read the input again, even if the intervals are then wider than epsilon.
            write_sketches: A transform that is applied to the first pass's `DensitySketch`es, for example to save them.
            baseline: What to compare the first pass with: a `DensitySketch`, its bytes, or the path of saved sketches.
            hot_spots: How many peaks of the density to give, from the first pass, in up to three dimensions.
            epsilon: The relative error to size the sketch for.
            delta: The chance that an interval misses the truth.
            max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
            seed: Chooses the hashes. Only sketches with the same seed merge.
            moments: The orders p >= 2 of the moments to report.
            geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
            normalize: Whether to scale each point to unit length.
            scale: A unit for each coordinate, to divide it by.
            sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
        """

        def __init__(
            self,
            sigma: float | Iterable[float],
            *,
            read: beam.PTransform[Any, Any] | None = None,
            orders: Iterable[float] = (),
            one_pass: bool = False,
            write_sketches: beam.PTransform[Any, Any] | None = None,
            baseline: SketchSource | None = None,
            hot_spots: int | None = None,
            epsilon: float = 0.02,
            delta: float = 0.05,
            max_bytes: int = DEFAULT_MAX_BYTES,
            seed: int = 0,
            moments: tuple[int, ...] = (2,),
            geo: bool = False,
            normalize: bool = False,
            scale: tuple[float, ...] | None = None,
            sampling_seed: int | None = None,
        ) -> None:
            fields = epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed
            settings, options = for_each_sigma(sigma, *fields), ReportOptions.of(baseline, hot_spots)
            super().__init__(settings, read, orders, one_pass, write_sketches, options, keyed=False)

        def expand(self, sources: PCollection[Any]) -> PCollection[Report]:
            reports, reporter = AsList(self._keyed_reports(sources)), Reporter(self._settings, self._options)
            return sources.pipeline | beam.Impulse() | beam.FlatMap(_or_zeros, reports, reporter)

    class PerKey(_MultiPassStats):
        """(key, element) in; (key, `Report`) out, for each sigma. Memory does not depend on the number of keys.

        Args:
            sigma: The kernel's bandwidth, in the points' units; or several, which share the reading.
            read: A transform from the input, such as file names, to those pairs. It is applied anew in each pass, and
                must give the same points each time. Without it the input is the pairs, which the runner has to hold.
            orders: The orders for which `Report.diversity` should have an answer, if reading again can give one.
            one_pass: Never read the input again, even if the intervals are then wider than epsilon.
            write_sketches: A transform that is applied to the first pass's (key, `DensitySketch`) pairs.
            baseline: What to compare the first pass with: a `DensitySketch`, its bytes, a dict of those by key, or the
                path of saved sketches.
            hot_spots: How many peaks of the density to give, from the first pass, in up to three dimensions.
            epsilon: The relative error to size the sketch for.
            delta: The chance that an interval misses the truth.
            max_bytes: A cap on a sketch's stored size. Where it keeps epsilon from being met, the intervals are wider.
            seed: Chooses the hashes. Only sketches with the same seed merge.
            moments: The orders p >= 2 of the moments to report.
            geo: Whether the points are (latitude, longitude) in degrees. Sigma is then in metres.
            normalize: Whether to scale each point to unit length.
            scale: A unit for each coordinate, to divide it by.
            sampling_seed: For tests: makes the sampling repeatable, as in `DensitySketch`.
        """

        def __init__(
            self,
            sigma: float | Iterable[float],
            *,
            read: beam.PTransform[Any, Any] | None = None,
            orders: Iterable[float] = (),
            one_pass: bool = False,
            write_sketches: beam.PTransform[Any, Any] | None = None,
            baseline: SketchSource | None = None,
            hot_spots: int | None = None,
            epsilon: float = 0.02,
            delta: float = 0.05,
            max_bytes: int = DEFAULT_MAX_BYTES,
            seed: int = 0,
            moments: tuple[int, ...] = (2,),
            geo: bool = False,
            normalize: bool = False,
            scale: tuple[float, ...] | None = None,
            sampling_seed: int | None = None,
        ) -> None:
            fields = epsilon, delta, max_bytes, seed, moments, geo, normalize, scale, sampling_seed
            settings, options = for_each_sigma(sigma, *fields), ReportOptions.of(baseline, hot_spots)
            super().__init__(settings, read, orders, one_pass, write_sketches, options, keyed=True)

        def expand(self, sources: PCollection[Any]) -> PCollection[tuple[Any, Report]]:
            return self._keyed_reports(sources)


def _or_zeros(impulse: bytes, pairs: list[tuple[Any, Report]], reporter: Reporter) -> Iterable[Report]:
    return [report for _, report in pairs] or reporter.reports(GroupSketches(reporter.settings, None))


class _CellRows(int):
    """How many rows a further pass would turn into cells and shuffle, for one report."""


class _Unrefined(NamedTuple):
    """A report that further passes could narrow, and the sketch from which those are planned."""

    report: Report
    sketch: StoredSketch


@dataclass(frozen=True)
class _FirstPass(Reporter):
    """Also outputs the sketches that are wanted, and holds back the reports that need further passes."""

    orders: Sequence[float] = ()
    refines: bool = True
    keeps_sketches: bool = False

    def finish(self, sketches: GroupSketches) -> Iterator[tuple[int, Any]]:
        for index, report in enumerate(self.reports(sketches)):
            report = with_crowd(report, sketches.accumulators[index])
            unrefined = self.refines and needs_refinement(report, self.settings[index].epsilon, self.orders)
            if unrefined or self.keeps_sketches:
                stored = StoredSketch(sketches.group, index, sketches.accumulators[index].to_bytes(), sketches.rows)
            yield UNGROUPED, _Unrefined(report, stored) if unrefined else GroupReport(sketches.group, report)
            if self.keeps_sketches:
                yield UNGROUPED, stored
            if unrefined and report.dimension <= MAX_GRID_DIMENSION:
                yield UNGROUPED, _CellRows(sketches.rows)

    def unpack_all(self, keyed_chunk: tuple[int, Chunk], refined: Any = None) -> Iterator[Any]:
        """Yields a chunk's reports or its sketch. A report that was held back is looked up among the `refined` ones."""
        yield from self.unpack(keyed_chunk)
        for report, stored in read_chunks([keyed_chunk[1]], _Unrefined):
            yield self.key_of(stored.group), next(iter(refined[result_id(stored.group, report.sigma)]))
        for stored in read_chunks([keyed_chunk[1]], StoredSketch):
            yield TaggedOutput(_SKETCHES, (self.key_of(stored.group), DensitySketch.from_bytes(stored.data)))
        for small in read_chunks([keyed_chunk[1]], GroupedPoints) if self.keeps_sketches else ():
            for (group, points), settings in itertools.product(small, self.settings):
                (sketch := Accumulator(settings)).update(points)
                yield TaggedOutput(_SKETCHES, (self.key_of(group), wrap(sketch)))


def _most_shuffled_points(shuffle: SpillingShuffle) -> float:
    """The local runner spills the cells to this machine's disk. Any other runner is taken to have room."""
    folder = shuffle.folder
    return min(shutil.disk_usage(folder).free // SHUFFLED_BYTES, MOST_LOCAL_POINTS) if folder else math.inf


class _PlanFn(beam.DoFn):
    """Makes a `Refinement` of each unrefined report. If there is no room to shuffle the cells, it uses candidates."""

    def __init__(self, first_pass: _FirstPass, most_points: float) -> None:
        self._first_pass, self._most_points = first_pass, most_points
        self._by_cells: bool | None = None

    def process(self, keyed_chunk: tuple[int, Chunk], cell_rows: Iterable[int]) -> Iterator[Any]:
        for report, stored in read_chunks([keyed_chunk[1]], _Unrefined):
            settings, orders = self._first_pass.settings[stored.sigma_index], self._first_pass.orders
            if self._by_cells is None:
                self._by_cells = self._has_room(sum(cell_rows))
            refinement = ReportRefinement(stored.group, settings, report)
            if needs_refinement(report, settings.epsilon, orders, by_cells=self._by_cells):
                refinement.plan(restore(stored.data, sampling_seed=settings.sampling_seed), by_cells=self._by_cells)
            yield refinement

    def _has_room(self, points: int) -> bool:
        if points > self._most_points:
            advice = "use a cluster" if points > MOST_LOCAL_POINTS else "set TMPDIR to a roomier folder"
            room = f"this runner can shuffle the cells of {self._most_points:,} points, not {points:,}"
            LOG.warning("%s, so it samples; %s", room, advice)
        return points <= self._most_points
