import datetime
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to

import gk_beam as gk
from gk_beam.transforms.rows import schemas
from tests.support import densities, pipeline


class Fix(NamedTuple):
    id: int
    x: float
    kind: str


FIXES = [Fix(0, 0.0, "a"), Fix(1, 0.5, "a"), Fix(2, 0.5, "b"), Fix(3, 50.0, "a")]


def test_rows_are_scored_among_others_and_keep_their_schema():
    with pipeline() as p:
        rows = p | beam.Create([*FIXES, Fix(4, np.nan, "a")])
        others = p | "Others" >> beam.Create([Fix(7, 0.0, "a"), Fix(8, 49.0, "a"), Fix(9, np.inf, "a")])
        scored, rejected = rows | gk.Score(1.0, columns="x", key="kind", against=others, id="id", rejected=True)
        assert list(schemas.fields_of(scored)) == [*Fix._fields, "density", "weight", "method", "nearest", "likeness"]
        found = scored | beam.Reshuffle() | beam.Map(lambda row: (row.id, row.kind, round(row.density, 2), row.nearest))
        assert_that(found, equal_to([(0, "a", 1, 7), (1, "a", 0.88, 7), (2, "b", 0, None), (3, "a", 0.61, 8)]))
        assert_that(rejected | beam.Map(lambda row: row.element.id), equal_to([4, 9]), label="Rejected")


def test_dicts_come_back_as_they_were():
    rows = [
        {"v": np.float32([x, 0, 0, 1]), "at": datetime.date(2026, 1, 1 + i), "w": 2}
        for i, x in enumerate((0, 0, 1, 50))
    ]
    expected = densities([row["v"] for row in rows], weights=[2] * 4)

    def scored(found):
        assert [row["density"] for row in sorted(found, key=lambda row: row["at"])] == pytest.approx(expected)
        assert {row["v"].dtype for row in found} == {np.dtype("f4")}

    def dropped(found):
        (row,) = found
        assert {row["at"].day, row["duplicate_of"]["at"].day, row["likeness"]} == {1, 2}

    with pipeline() as p:
        source = p | beam.Create(rows)
        assert_that(source | gk.Score(1.0, columns="v", weight="w"), scored)
        assert_that((source | gk.Thin(within=0.5, columns="v")).dropped, dropped, label="Dropped")


def test_a_bad_row_is_an_error_unless_it_can_be_set_aside():
    with pytest.raises(Exception, match=r"x is missing.*rejected=True"), pipeline() as p:
        p | beam.Create([Fix(4, np.nan, "a")]) | gk.Thin(1.0, columns="x")
    rows = pipeline() | beam.Create([beam.Row(x=1.0, density=2.0)])
    with pytest.raises(ValueError, match="cannot be named 'density'"):
        rows | gk.Score(1.0, columns="x")
    with pytest.raises(ValueError, match="no field 'name'"):
        rows | gk.Thin(1.0, id="name")
