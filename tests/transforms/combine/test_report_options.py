import json
import pickle

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import window

import gk_beam as gk
from tests.support import SMALL, assert_compares, compared, pipeline, sketch_of, towns

OLD, NEW, OTHER = (towns(np.random.default_rng(seed), 200, number=5) + seed / 2 for seed in range(3))


def expect(results, check, label="Check"):
    assert_that(results, lambda found: check(list(found)), label=label)


def test_a_baseline_may_be_a_sketch_its_bytes_or_a_file(tmp_path):
    sketch, expected = sketch_of(OLD), compared(OLD, NEW)
    (tmp_path / "old.gks").write_bytes(sketch.to_bytes())
    with pipeline() as p:
        points = p | beam.Create([NEW])
        for at, baseline in enumerate([sketch, sketch.to_bytes(), tmp_path / "old.gks"]):
            reports = points | f"Stats{at}" >> gk.DensityStats.Globally(1.0, baseline=baseline)
            expect(reports, lambda found: assert_compares(found[0].to_dict()["baseline"], expected, 1e-9), f"Is{at}")


@pytest.mark.parametrize("way", ["packed", "windowed", "passes"])
def test_each_key_meets_its_own_baseline(way):
    def check(found):
        reports = dict(found)
        assert_compares(reports[7].baseline.to_dict(), compared(OLD, NEW), 1e-9)
        assert (reports[8].baseline.n_a, reports[8].baseline.only_b) == (0, reports[8].diversity_index)
        assert reports[8].hot_spots[0].at == pytest.approx((3, 4))
        assert pickle.loads(pickle.dumps(reports[7])) == reports[7]

    kind = gk.MultiPassStats if way == "passes" else gk.DensityStats
    with pipeline() as p:
        keyed = p | beam.Create([(7, NEW), (8, np.array([3.0, 4]))])
        if way == "windowed":
            keyed |= beam.Map(window.TimestampedValue, 0) | beam.WindowInto(window.FixedWindows(10))
        expect(keyed | kind.PerKey(1.0, baseline={"7": sketch_of(OLD), 9: sketch_of(OTHER)}, hot_spots=1), check)


def test_reading_again_keeps_the_extras(rng):
    def check(found):
        (report,) = found
        assert (report.diversity_index.method, report.baseline.n_b, len(report.hot_spots)) == ("cells", 9000, 2)

    with pipeline() as p:
        points = p | beam.Create([rng.normal(size=(9000, 2)) * 60])
        expect(points | gk.MultiPassStats.Globally(1.0, max_bytes=SMALL, baseline=sketch_of(OLD), hot_spots=2), check)


def test_rows_have_columns_for_them():
    def check(found):
        (row,) = found
        assert (row.baseline_only_b, row.baseline_mmd_method) == (pytest.approx(compared(OLD, NEW)["only_b"]), "exact")
        assert [sorted(spot) for spot in json.loads(row.hot_spots)] == [["at", "density"]] * 2

    with pipeline() as p:
        stats = gk.DensityStats.PerKey(1.0, baseline=sketch_of(OLD), hot_spots=2)
        expect(p | beam.Create([("k", NEW)]) | stats | gk.ToRows(), check)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: gk.DensityStats.Globally(2.0, baseline=sketch_of(OLD)),
            "has sigma 1, and cannot be compared at sigma 2",
        ),
        (lambda: gk.DensityStats.PerKey(1.0, seed=3, baseline=sketch_of(OLD)), "different seed: 0 and 3"),
        (lambda: gk.MultiPassStats.Globally(1.0, baseline={"k": sketch_of(OLD)}), "not grouped by key"),
        (lambda: gk.DensityStats.PerKey(1.0, baseline={1: sketch_of(OLD), "1": sketch_of(NEW)}), "the key 1 twice"),
        (lambda: gk.DensityStats.PerKey(1.0, baseline={1: sketch_of(OLD), 2: sketch_of([1])}), "dimension 2, but"),
        (lambda: gk.DensityStats.PerKey(1.0, baseline={}), "holds no sketch"),
        (lambda: gk.DensityStats.Globally(1.0, baseline=OLD), "not ndarray"),
        (lambda: gk.StreamStats(1.0, window=1, dimension=3, baseline=sketch_of(OLD)), "the input has dimension 3"),
        (lambda: gk.StreamStats(1.0, window=1, dimension=4, hot_spots=1), "at most 3 dimensions"),
    ],
)
def test_mistakes_are_refused_before_the_job_starts(make, message):
    with pytest.raises(ValueError, match=message):
        make()
