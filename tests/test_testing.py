from dataclasses import replace

import pytest
from apache_beam.testing import util
from apache_beam.transforms.window import IntervalWindow

import gk_beam as gk
from gk_beam.tables.labels import Label
from gk_beam.testing import matches_exact
from tests.support import cloud, sketch_of

POINTS = cloud(3000, 2, 5)[0]
MINUTE = IntervalWindow(0, 60)


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_report_that_is_five_percent_off_fails_and_says_where(factor):
    report, matcher = sketch_of(POINTS).report(), matches_exact({MINUTE: {"a": POINTS}}, 1.0)
    wrong = replace(report, m1=replace(report.m1, value=report.m1.value * factor))
    matcher([util.TestWindowedValue(("a", report), 0, [MINUTE])])
    with pytest.raises(util.BeamAssertException) as raised:
        matcher([util.TestWindowedValue(("a", wrong), 0, [MINUTE])])
    assert raised.match(rf"^window \[0.0, 60.0\): key 'a': m1 is .* by cells, not .*: \{factor - 1:+.2%} off, over 2%$")


@pytest.mark.parametrize(
    ("points", "results", "fault"),
    [
        ([[0]], [], "there is no report"),
        ({"a": [[0]]}, [("a", gk.exact([0], 1)), ("b", gk.exact([0], 1))], "key 'b': not expected"),
        ([[0]] * 101, [gk.exact([[0]] * 100, 1)], "n is 100, not 101"),
        ([[0]], [gk.exact([0], 2)], "sigma is 2, not 1"),
        ([[0]], [gk.exact([0], 1)] * 2, "there are 2 reports"),
        ({MINUTE: [[0]]}, [gk.exact([0], 1)], "reify_windows"),
        ([[0]], [3], "not 3"),
    ],
)
def test_other_faults(points, results, fault):
    with pytest.raises(util.BeamAssertException, match=fault):
        matches_exact(points, 1.0)(results)


def test_a_streams_fullest_pane_counts():
    panes = [gk.WindowResult(Label(True, "a", (0, 60_000_000)), gk.exact([[0]] * n, 1), b"", "late", n) for n in (2, 1)]
    matches_exact({MINUTE: {"a": [[0], [0]]}}, 1.0)(panes)
    with pytest.raises(util.BeamAssertException, match="n is 2, not 1"):
        matches_exact({MINUTE: {"a": [[0]]}}, 1.0)(panes)
