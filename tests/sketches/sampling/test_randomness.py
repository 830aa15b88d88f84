import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that

import gk_beam as gk
from tests.support import SMALL, cloud, pipeline, sketch_of


@pytest.mark.parametrize("dimension", [2, 5])
def test_a_sampling_seed_fixes_the_samples_but_not_those_of_a_copy(dimension, real_entropy):
    points = cloud(20_000, 2, 40)[0].reshape(-1, dimension)
    first, again, other, free = (sketch_of(points, max_bytes=SMALL, sampling_seed=seed) for seed in (1, 1, 2, None))
    assert first.to_bytes() == again.to_bytes()
    assert len({sketch.to_bytes() for sketch in (first, other, free)}) == 3
    copies = [gk.DensitySketch.from_bytes(first.to_bytes()) for _ in range(2)]
    for copy in copies:
        copy.update(points)
    assert copies[0].to_bytes() != copies[1].to_bytes()


def test_sketches_of_different_points_sample_independently_under_one_seed():
    """The points are numbered by their first coordinate, so the two samples can be laid side by side."""
    numbered = np.outer(np.arange(20_000.0), [1, 0, 0, 0])
    samples = [sketch_of(numbered + np.array([0, y, 0, 0]), max_bytes=SMALL, sampling_seed=1) for y in (0, 1)]
    one, other = (set(sketch._accumulator.sample().coords[:, 0]) for sketch in samples)
    assert len(one & other) == pytest.approx(len(one) * len(other) / 20_000, rel=0.2)


def test_a_seeded_pipeline_repeats(real_entropy):
    def check(reports):
        assert [report.diversity_index.method for report in reports] == ["candidates"] * 2
        assert reports[0] == reports[1]

    with pipeline() as p:
        batches = p | beam.Create(np.split(cloud(3000, 30, 0.4)[0], 3), reshuffle=False)
        runs = [batches | name >> gk.MultiPassStats.Globally(1.0, max_bytes=SMALL, sampling_seed=3) for name in "ab"]
        assert_that(runs | beam.Flatten(), check)
