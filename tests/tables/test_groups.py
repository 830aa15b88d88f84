from collections import Counter, defaultdict

import numpy as np
import pytest
from apache_beam.transforms.window import SlidingWindows, WindowFn

from gk_beam.tables.groups import WindowSpec, iter_groups
from tests.files.reading import read, write


@pytest.mark.parametrize(("size", "period"), [(10, 10), (10, 5), (10, 3)])
def test_rows_fall_in_the_windows_that_beam_assigns(tmp_path, size, period):
    rng = np.random.default_rng(0)
    rows = [(rng.choice(["a", "b", ""]), int(rng.integers(-30, 30)), i if i % 7 else "bad") for i in range(300)]
    text = "k,t,x,w\n" + "".join(f"{k},{t},{x},{x}\n" for k, t, x in rows) + "a,never,1,1\nshort\n"
    points, rejected = defaultdict(list), Counter()
    for key, time, x in rows:
        for window in SlidingWindows(size, period).assign(WindowFn.AssignContext(time)):
            group = key or None, window.start.micros
            points[group] += [] if x == "bad" else [x]
            rejected[group] += x == "bad"

    (block,) = read(write(tmp_path, "a.csv", text), key="k", time="t", weight="w").blocks
    result, skipped = defaultdict(list), Counter()
    for group, batch in iter_groups(block, WindowSpec(size * 10**6, period * 10**6)):
        assert batch.weights.tolist() == batch.coords[:, 0].tolist()
        result[group] += batch.coords[:, 0].tolist()
        skipped[group] += batch.rejected
    assert ({group: sorted(xs) for group, xs in result.items()}, skipped) == (points, rejected)


def test_a_key_with_only_bad_rows_is_still_a_group(tmp_path):
    (block,) = read(write(tmp_path, "a.csv", "k,x\na,1\nb,\na,2\nshort\n"), key="k").blocks
    assert [(group, len(batch), batch.rejected) for group, batch in iter_groups(block, None)] == [
        (("a", None), 2, 0),
        (("b", None), 0, 1),
    ]
