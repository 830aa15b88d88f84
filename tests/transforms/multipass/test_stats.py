import apache_beam as beam
import numpy as np
import pytest
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

import gk_beam as gk
from gk_beam.refinement.reports import ReportRefinement
from gk_beam.sketches.sketch import unwrap
from gk_beam.transforms.multipass import driver
from gk_beam.transforms.multipass.samples import MergeSamplesFn
from tests.sketches.calibration import assert_calibrated
from tests.support import assert_close, cloud, densities, pipeline, sketch_of, truth

OPTIONS = {"max_bytes": 128 << 10, "delta": 0.001}


def read_part(part):
    Metrics.counter("test", "reads").inc()
    return cloud(3000, 30, 0.4)[0][part::3]


@pytest.mark.parametrize(("options", "method", "passes"), [(OPTIONS, "candidates", 3), ({}, "exact", 1)])
def test_it_reads_again_only_if_one_pass_misses_epsilon(options, method, passes):
    def check(reports):
        (report,) = reports
        assert (report.n, report.diversity_index.method) == (3000, method)
        assert_close(report, cloud(3000, 30, 0.4)[1], 0.04)

    p = pipeline()
    assert_that(p | beam.Create(range(3)) | gk.MultiPassStats.Globally(1.0, read=beam.Map(read_part), **options), check)
    counters = p.run().metrics().query(MetricsFilter().with_name("reads"))["counters"]
    assert sum(counter.result for counter in counters) == 3 * passes


def test_per_key_with_weights_lone_points_and_few_dimensions(rng):
    wide, flat, weights = cloud(3000, 30, 0.4)[0], cloud(20_000, 2, 40), rng.integers(1, 4, 3000)
    expected = {"wide": truth(wide, weights=weights), ("flat", 1): flat[1], None: truth(wide[:5])}
    elements = [("wide", gk.Points(wide[at : at + 1000], weights[at : at + 1000])) for at in (0, 1000, 2000)]
    elements += [(("flat", 1), flat[0]), *((None, row.tolist()) for row in wide[:5])]

    def check(pairs):
        assert {key for key, _ in pairs} == set(expected)
        for key, report in pairs:
            assert_close(report, expected[key], 0.04)

    with pipeline() as p:
        assert_that(p | beam.Create(elements) | gk.MultiPassStats.PerKey(1.0, **OPTIONS), check)


def test_input_that_changes_between_passes_is_an_error(tmp_path):
    def read(_):
        (tmp_path / str(len(list(tmp_path.iterdir())))).touch()
        return cloud(3000, 30, 0.4)[0][len(list(tmp_path.iterdir())) :]

    with pytest.raises(Exception, match="input changed between passes"), pipeline() as p:
        p | beam.Create([0]) | gk.MultiPassStats.Globally(1.0, read=beam.Map(read), **OPTIONS)


def test_windows_are_refused():
    with pytest.raises(ValueError, match="global window"):
        pipeline() | beam.Create([0]) | beam.WindowInto(window.FixedWindows(1)) | gk.MultiPassStats.Globally(1.0)


def test_the_later_passes_keep_every_workers_share():
    """The local runner gives a pass one bundle, so these merges are made by hand. Every point is a candidate."""
    points, weights = cloud(300, 8, 0.5)[0], np.arange(1.0, 301)
    sketch = sketch_of(points, weights)
    refinement = ReportRefinement("key", sketch.settings, sketch.report())
    refinement.plan(unwrap(sketch), by_cells=False)
    shards = [(points[rows], weights[rows]) for rows in np.split(np.arange(300), 6)]
    fn, samples = MergeSamplesFn(), [refinement.plans["key"].sample_batch(*shard) for shard in shards]
    workers = [fn.add_inputs(fn.create_accumulator(), part) for part in (samples[:2], [], samples[2:3], samples[3:])]
    merged = fn.extract_output(fn.merge_accumulators(map(fn.compact, workers)))
    measurement = refinement.plan_measurement({"key": merged})
    (chosen,) = measurement.candidates
    assert sorted(chosen.weights) == list(weights)
    assert chosen.totals[0] == weights.sum()
    sums = driver._add_sums(measurement.sums(*shard) for shard in shards)
    assert sums[:-1] == pytest.approx(densities(points, weights=weights)[chosen.weights.astype(int) - 1])
    assert sums[-1] == weights.sum()


def test_the_refined_intervals_hold():
    """The pipeline's steps, without its start-up for each run."""
    (points, expected), weights, found = cloud(500, 8, 0.5), np.ones(500), []
    for _ in range(200):
        sketch = sketch_of(points, max_bytes=16 << 10)
        refinement = ReportRefinement("key", sketch.settings, sketch.report())
        refinement.plan(unwrap(sketch), by_cells=True)
        measurement = refinement.plan_measurement({"key": refinement.plans["key"].sample_batch(points, weights)})
        found.append(refinement.finish(measurement, {"key": measurement.sums(points, weights)}, []).diversity_index)
    assert {estimate.method for estimate in found} == {"candidates"}
    assert_calibrated(found, expected[-1], bias=0.01)


def test_a_pipeline_can_do_what_the_command_does(rng):
    """Several sigmas, an order that needs the cells, and the first pass's sketches."""
    points = {"sparse": rng.random((3000, 2)) * 200, "few": rng.random((5, 2))}

    def check_sketches(pairs):
        assert sorted((key, sketch.settings.sigma, sketch.n) for key, sketch in pairs) == [
            (key, sigma, len(points[key])) for key in sorted(points) for sigma in (1, 2)
        ]

    def check(pairs):
        assert sorted((key, report.sigma) for key, report in pairs) == [(k, s) for k in sorted(points) for s in (1, 2)]
        for key, report in pairs:
            own = densities(points[key], report.sigma)
            assert report.diversity(0.5).value == pytest.approx(len(own) * np.mean(own**-0.5) ** 2, rel=0.002)
            assert report.moments[3].value == pytest.approx(np.sum(own**3), rel=0.005)

    write = beam.ptransform_fn(lambda sketches: assert_that(sketches, check_sketches))()
    stats = gk.MultiPassStats.PerKey([1, 2], orders=[0.5, 4], epsilon=0.99, max_bytes=32 << 10, write_sketches=write)
    with pipeline() as p:
        assert_that(p | beam.Create(points.items()) | stats, check)


def test_one_pass_reads_once_and_no_points_give_zeros():
    p = pipeline()
    stats = gk.MultiPassStats.Globally(1.0, read=beam.Map(read_part), one_pass=True, **OPTIONS)
    methods = p | beam.Create(range(3)) | stats | beam.Map(lambda report: report.diversity_index.method)
    assert_that(methods, equal_to(["codes"]))
    empty = p | "Nothing" >> beam.Create([]) | "Empty" >> gk.MultiPassStats.Globally([1, 2], one_pass=True)
    assert_that(empty | beam.Map(lambda report: (report.sigma, report.n)), equal_to([(1, 0), (2, 0)]), "Zeros")
    counters = p.run().metrics().query(MetricsFilter().with_name("reads"))["counters"]
    assert sum(counter.result for counter in counters) == 3


@pytest.mark.parametrize("flag", ["runtime_type_check", "no_pipeline_type_check", "allow_non_deterministic_key_coders"])
def test_beams_options_for_types_lose_no_point(flag):
    points, expected = cloud(3000, 30, 0.4)

    def check(pairs):
        ((key, report),) = pairs
        assert (key, report.n, report.diversity_index.method) == ("a", 3000, "candidates")  # each pass saw all
        assert report.diversity_index.value == pytest.approx(expected[-1], rel=0.04)

    with beam.Pipeline("FnApiRunner", argv=[f"--{flag}"]) as p:
        assert_that(p | beam.Create([("a", points)]) | gk.MultiPassStats.PerKey(1.0, **OPTIONS), check)


@pytest.mark.parametrize("transform", [gk.MultiPassStats.PerKey, gk.Compare.PerKey])
def test_the_results_come_from_a_step_with_one_output(transform):
    """BundleBasedDirectRunner fills a side input only from a step's first output, and their order is arbitrary."""
    results = pipeline() | beam.Create([(("a", "k"), 1.0)]) | transform(1.0, one_pass=True)
    assert list(results.producer.outputs.values()) == [results]
