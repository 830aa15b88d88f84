import numpy as np
import pytest

from gk_beam.refinement.comparisons import compare_or_refine
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.sketch import unwrap
from tests.support import SMALL, assert_compares, clumps, compared, sketch_of


def refined(first, second, third, **options):
    """Each pass is a dict of points by operand. An operand that is left out of one is not seen in that pass."""
    operands = {name: Operand(unwrap(sketch_of(points, max_bytes=SMALL, **options))) for name, points in first.items()}
    refinement = compare_or_refine(None, operands, ["a", "b"], operands["a"].settings)
    samples = {name: refinement.plans[name].sample_batch(x, np.ones(len(x))) for name, x in second.items()}
    measurement = refinement.plan_measurement(samples)
    return refinement.finish(measurement, {name: measurement.sums(x, np.ones(len(x))) for name, x in third.items()}, [])


def test_input_that_changes_between_passes_is_refused(rng):
    same = {"a": clumps(rng, 2000, 8, 0.8)}
    first = {**same, "b": same["a"][:50]}  # which its sketch holds whole
    assert refined(first, same, same).union.method == "candidates"
    for changed in ({"a": same["a"][1:]}, {}):
        for passes in ((changed, same), (same, changed)):
            with pytest.raises(ValueError, match="the input changed between passes"):
                refined(first, *passes)


def test_one_operand_in_cells_and_the_other_past_its_budget(rng):
    both = {"a": rng.normal(size=(3000, 2)) * 1.5 + 50, "b": rng.random((6000, 2)) * 150}
    assert [sketch_of(x, max_bytes=SMALL).report().diversity_index.method for x in both.values()] == ["cells", "tiles"]
    assert_compares(refined(both, both, both, delta=0.001, epsilon=0.005).to_dict(), compared(*both.values()), 0.04)
