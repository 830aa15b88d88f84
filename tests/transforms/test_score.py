import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that

import gk_beam as gk
from gk_beam.sketches.settings import Settings
from gk_beam.transforms import score
from tests.support import SMALL, cloud, densities, pipeline


def scored(points, weights, check, **options):
    parts = np.array_split(np.arange(len(points)), 4)
    elements = [(gk.Points(points[rows], weights[rows]), pa.table({"id": rows})) for rows in parts]

    def gather(tables):
        table = pa.concat_tables(tables).sort_by("id")
        assert table.column_names == ["id", "density", "weight", "method"]
        assert table["id"].to_pylist() == list(range(len(points)))
        check(table["density"].to_numpy(), table["weight"].to_numpy(), set(table["method"].to_pylist()))

    with pipeline() as p:
        assert_that(p | beam.Create(elements) | gk.Score(1.0, **options), gather)


@pytest.mark.parametrize(
    ("dimension", "spread", "method"), [(1, 300, "cells"), (2, 60, "cells"), (3, 30, "cells"), (30, 0.3, "exact")]
)
def test_every_row_once_and_within_one_percent(dimension, spread, method, monkeypatch, rng):
    monkeypatch.setattr(score, "SHARD_ROWS", 200)
    # Tight clumps of very unequal weight, whose far field is what cells get most wrong, among scattered points.
    points = np.repeat(rng.normal(size=(600, dimension)) * spread, 5, axis=0)
    points += rng.normal(size=points.shape) * rng.choice([0, 0.2, 3], (3000, 1)) / dimension**0.5
    weights = 10 ** rng.choice([0.0, 0, 0, 1, 6], 3000)
    weights[7], points[7] = 0, points[8]
    expected = densities(points, weights=weights)

    def check(density, weight, methods):
        assert methods == {method}
        assert density == pytest.approx(expected, rel=0.01 if method == "cells" else 1e-5)
        assert weight.sum() == pytest.approx((weights / expected).sum(), rel=0.005)
        assert weight[7] == 0

    scored(points, weights, check)


def test_past_the_budget_it_says_sampled_and_is_unbiased():
    points, expected = cloud(3000, 8, 0.5)

    def check(density, weight, methods):
        assert methods == {"sampled"}
        assert density.sum() == pytest.approx(expected[1], rel=0.04)

    scored(points, np.ones(3000), check, max_bytes=SMALL)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (np.zeros((2, 2)), "pairs of points"),
        ((np.zeros((2, 2)), pa.table({"id": [1]})), "2 points but 1 rows"),
        ((np.zeros((1, 2)), pa.table({"weight": [1]})), "cannot be named 'weight'"),
    ],
)
def test_bad_elements_are_named(element, cause):
    with pytest.raises(Exception, match=cause), pipeline() as p:
        p | beam.Create([element]) | gk.Score(1.0)


def test_the_survey_keeps_every_workers_share():
    """The local runner gives the survey one bundle, so this merge is made by hand."""
    points, weights = cloud(300, 8, 0.5)[0], np.arange(300.0, 0, -1)
    fn = score._SurveyFn(Settings(1.0))
    shards = [(gk.Points(points[rows], weights[rows]), pa.table({})) for rows in np.split(np.arange(300), 3)]
    survey = fn.extract_output(fn.merge_accumulators(fn.add_input(fn.create_accumulator(), shard) for shard in shards))
    assert (survey.columns, survey.rows, survey.total, survey.lightest) == (8, 300, weights.sum(), 1)
    assert sorted(survey.held.sample().weights) == sorted(weights)
