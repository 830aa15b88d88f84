import numpy as np
import pytest

import gk_beam as gk
from tests.sketches.calibration import assert_calibrated
from tests.support import SMALL, cloud, holds, run

SEEDS = 40
# An interval that holds 95% of the time holds fewer than 33 times in 40 with chance 0.0007.
LEAST_HELD = 33


@pytest.mark.parametrize(("dimension", "spread"), [(1, 100), (2, 0.01), (2, 8), (3, 1)])
def test_the_envelope_meets_epsilon(dimension, spread):
    points, expected = cloud(300, dimension, spread)
    for seed in range(3):
        estimate = run(gk.EnvelopeDiversityFn(1.0, epsilon=0.1, seed=seed), points)
        assert estimate.method == "envelope"
        assert estimate.value == pytest.approx(expected[-1], rel=0.1)


def test_the_envelope_is_honest_when_the_budget_is_too_small():
    points, expected = cloud(300, 3, 1)
    found = [run(gk.EnvelopeDiversityFn(1.0, epsilon=0.3, max_bytes=SMALL, seed=seed), points) for seed in range(SEEDS)]
    assert sum(holds(estimate, expected[-1]) for estimate in found) >= LEAST_HELD


def test_the_envelope_owns_up_to_truncating_light_points():
    points, expected = cloud(300, 2, 8)
    light = gk.Points(points, 0.01)
    assert holds(run(gk.EnvelopeDiversityFn(1.0, repetitions=128), light), expected[-1])
    enough = run(gk.EnvelopeDiversityFn(1.0, repetitions=128, truncation=800), light)
    assert enough.value == pytest.approx(expected[-1], rel=0.05)


def test_the_envelope_is_unbiased_and_its_interval_holds():
    """One clump, fine cells and a far truncation, so that the interval is sampling error alone: 4% a run."""
    points, expected = cloud(40, 1, 0.1)
    options = {"cell_side": 1 / 8, "truncation": 20, "repetitions": 1024}
    found = [run(gk.EnvelopeDiversityFn(1.0, seed=seed, **options), points) for seed in range(200)]
    assert found[0].method == "envelope"
    assert_calibrated(found, expected[-1], bias=0.02)


def test_merged_envelopes_count_every_shard():
    points, expected = cloud(300, 1, 100)
    fn = gk.EnvelopeDiversityFn(1.0, repetitions=1024)
    shards = np.split(np.sort(points, axis=0), 3)
    parts = [fn.compact(fn.add_input(fn.create_accumulator(), shard)) for shard in shards]
    estimate = fn.extract_output(fn.merge_accumulators(parts))
    assert estimate.method == "envelope"
    assert estimate.value == pytest.approx(expected[-1], rel=0.02)
