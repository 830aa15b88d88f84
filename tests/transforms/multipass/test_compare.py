import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that

import gk_beam as gk
from gk_beam.transforms.multipass import compare
from tests.support import assert_compares, compared, pipeline, sketch_of, towns

OLD, NEW = (towns(np.random.default_rng(seed), 300, number=6) + seed for seed in range(2))


def test_two_sets_of_points_at_two_sigmas():
    def check(comparisons):
        assert sorted(each.sigma for each in comparisons) == [1, 2]
        for each in comparisons:
            assert_compares(each.to_dict(), compared(OLD, NEW, each.sigma), 1e-9)

    elements = [("a", OLD[:100]), ("b", NEW), *(("a", tuple(point)) for point in OLD[100:].tolist())]
    with pipeline() as p:
        assert_that(p | beam.Create(elements) | gk.Compare.Globally([1, 2]), check)


def test_points_against_saved_sketches_with_other_keys():
    def check(pairs):
        assert {key: (each.n_a, each.n_b) for key, each in pairs} == {"7": (300, 300), "new": (5, 0), "old": (0, 9)}
        assert_compares(dict(pairs)["7"].to_dict(), compared(NEW, OLD), 1e-9)

    transform = gk.Compare.PerKey(1.0, b={7: sketch_of(OLD), "old": sketch_of(OLD[:9])}, one_pass=True)
    with pipeline() as p:
        assert_that(p | beam.Create([(("a", 7), NEW), (("a", "new"), NEW[:5])]) | transform, check)


@pytest.mark.parametrize(("name", "message"), [("c", 'marked "a" or "b"'), ("a", "both as sketches and as points")])
def test_an_element_of_neither_set_fails_the_job(name, message):
    with pytest.raises(Exception, match=message), pipeline() as p:
        p | beam.Create([(name, NEW)]) | gk.Compare.Globally(1.0, a=sketch_of(OLD), one_pass=True)


def test_numpys_text_goes_to_the_same_shard_as_pythons():
    groups = [compare._keyed_group((text("a"), text("k"))) for text in (str, np.str_)]
    groups += [compare._unkeyed_group(text("b")) for text in (str, np.str_)]
    assert list(map(ascii, groups)) == ["('a', 'k')"] * 2 + ["('b', None)"] * 2
