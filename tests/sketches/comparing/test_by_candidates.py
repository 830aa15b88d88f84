import numpy as np
import pytest

from gk_beam.sketches.comparing.by_candidates import CandidateComparison
from gk_beam.sketches.comparing.operand import Operand
from gk_beam.sketches.sketch import unwrap
from tests.support import SMALL, clumps, sketch_of


def reread(first, second, third):
    """Against a few points that a sketch holds whole. A pass that is None sees nothing."""
    a, b = (Operand(unwrap(sketch_of(points, max_bytes=SMALL))) for points in (first, first[:50]))
    job = CandidateComparison(a, b, a.settings, None)
    if second is not None:
        job.add_draw(0, job.pilots[0].drawn_from(second, np.ones(len(second))))
    drawn = job.drawn
    if third is not None:
        job.add_measures(0, job.measured(drawn, third, np.ones(len(third))))
    return job.comparison()


def test_input_that_changes_between_passes_is_refused(rng):
    points = clumps(rng, 2000, 8, 0.8)
    assert reread(points, points, points).union.method == "candidates"
    for changed in (points[1:], None):
        for passes in ((changed, points), (points, changed)):
            with pytest.raises(ValueError, match="the input changed between passes"):
                reread(points, *passes)
