import apache_beam as beam
import numpy as np
import pytest
from apache_beam.metrics import Metrics, MetricsFilter
from apache_beam.testing.util import assert_that
from apache_beam.transforms import window

import gk_beam as gk
from gk_beam.sketches.sampling import candidates
from gk_beam.sketches.settings import Settings
from tests.support import assert_close, cloud, estimates, holds, pipeline, truth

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


def test_candidates_cope_with_zipf_duplicates(rng):
    distinct, copies = cloud(1000, 30, 0.6)[0], np.maximum(1, 400 // np.arange(1, 1001))
    expected, points = truth(distinct, weights=copies), rng.permutation(np.repeat(distinct, copies, axis=0))
    settings = Settings(1.0, epsilon=0.08)
    runs = [candidates.in_memory(points, np.ones(len(points)), settings, (-1, 1, 2)).totals for _ in range(40)]
    for order in estimates(gk.exact([], 1.0)):
        assert sum(holds(totals[order], expected[order]) for totals in runs) >= 33
        assert np.sqrt(np.mean([(totals[order].value / expected[order] - 1) ** 2 for totals in runs])) < 0.04
