import apache_beam as beam
import numpy as np
import pytest
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.testing.util import assert_that
from apache_beam.transforms import window

import gk_beam as gk
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.sampling.weighted_sample import Sample
from gk_beam.sketches.settings import Settings
from gk_beam.transforms.combine.report_options import ReportOptions
from gk_beam.transforms.multipass import driver, refine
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
    pilot = candidates.CandidateSampler(Sample.whole(points, weights), Settings(1.0))
    shards = [(points[rows], weights[rows]) for rows in np.split(np.arange(300), 6)]
    fn, draws = MergeSamplesFn(), [next(refine._second_pass(pilot, *shard)) for shard in shards]
    workers = [fn.add_inputs(fn.create_accumulator(), part) for part in (draws[:2], [], draws[2:3], draws[3:])]
    chosen = fn.extract_output(fn.merge_accumulators(map(fn.compact, workers))).finish(pilot)
    assert sorted(chosen.weights) == list(weights)
    assert chosen.totals[0] == weights.sum()
    sums = driver.add_up(next(refine._third_pass(chosen, *shard)) for shard in shards)
    assert sums[:-1] == pytest.approx(densities(points, weights=weights)[chosen.weights.astype(int) - 1])
    assert sums[-1] == weights.sum()


def test_the_refined_intervals_hold():
    """The pipeline's steps, without its start-up for each run."""
    (points, expected), weights, found = cloud(500, 8, 0.5), np.ones(500), []
    for _ in range(200):
        first = refine._first_pass((0, sketch_of(points, max_bytes=16 << 10)), None, ReportOptions().added, True, False)
        opened, pilots = (tagged.value for tagged in first)
        token, pilot = pilots
        chosen = next(refine._second_pass(pilot, points, weights)).finish(pilot)
        _, report = refine._estimate(
            opened, {token: []}, {token: [chosen]}, {token: refine._third_pass(chosen, points, weights)}
        )
        found.append(report.diversity_index)
    assert {estimate.method for estimate in found} == {"candidates"}
    assert_calibrated(found, expected[-1], bias=0.01)
