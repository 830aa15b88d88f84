"""A job of any release can be updated to this code, and carries its open windows on.

Each file in `state/` is what that release's own code left in Beam's state, by the state's name, after three messages
in the window from 0 to 10 s: [[0, 0], [0.5, 0]], [[3, 1]], and [[1, 2, 3]], which has the wrong dimension.
"""

import pickle
import pickletools
from pathlib import Path

import pytest
from apache_beam.coders import PickleCoder
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms import userstate
from apache_beam.transforms.window import IntervalWindow

import gk_beam as gk
from gk_beam import released_names
from gk_beam.streaming.schedule import SECOND, Schedule
from gk_beam.streaming.state import PartialSketch, ReceivedMessage, WindowProgress
from gk_beam.streaming.windows.window_results import PanesFn
from gk_beam.transforms.combine.report_options import ReportOptions
from tests.support import assert_close, sketch_of, truth

POINTS = [[0, 0], [0.5, 0], [3, 1]]
WINDOW = IntervalWindow(0, 10)


class State:
    """Stands for a bag, a single value or a timer. As in a runner, values are kept encoded."""

    def __init__(self, values=(), *, single=False):
        self._encoded, self._single = [PickleCoder().encode(value) for value in values], single

    def read(self):
        values = [PickleCoder().decode(each) for each in self._encoded]
        return values[-1] if self._single else values

    def add(self, value):
        self._encoded.append(PickleCoder().encode(value))

    write = set = add

    def clear(self):
        self._encoded.clear()


def stored_by(release):
    return pickle.loads((Path(__file__).parent / "state" / f"{release}.pickle").read_bytes())


@pytest.mark.parametrize("new_points", [[], [[40, 40]]])
@pytest.mark.parametrize(("release", "run"), [("first", "new"), ("second", "old")])
def test_an_updated_job_finishes_the_window(release, run, new_points):
    stored = stored_by(release)
    state = State(stored["tallies"]), State(stored.get("originals", ())), State([stored["progress"]], single=True)
    fn = PanesFn(Schedule(10 * SECOND, 10 * SECOND, 0, None), False, "new", ReportOptions())
    if new_points:
        message = ReceivedMessage(b"[[40, 40]]", {}, "4", 4 * SECOND, 4 * SECOND)
        partial = PartialSketch(2, sketch_of(new_points).to_bytes(), 1, 1, 0, 4 * SECOND, 4 * SECOND, (message,))
        assert not list(fn.process(("null", partial), WINDOW, *state, State(), State(), State()))
    letter, result = fn.on_end("null", WINDOW, *state)
    assert isinstance(letter, TaggedOutput)
    assert (letter.value.reason, letter.value.context["message_ids"]) == ("wrong_dimension", ["3"])
    assert (result.timing, result.pane, result.run, result.report.rejected) == ("on_time", 0, run, 1)
    assert_close(result.report, truth(POINTS + new_points), 1e-9)


def test_the_state_and_timers_keep_their_names_and_coder():
    states, timers = userstate.get_dofn_specs(PanesFn(Schedule(1, 1, 0, None), False, "new", ReportOptions()))
    assert {spec.name: type(spec.coder) for spec in states} == dict.fromkeys(stored_by("second"), PickleCoder)
    assert {spec.name for spec in timers} == {"ts-end", "ts-update", "ts-expiry"}


def test_version_1_is_these_values_in_this_order_and_names_no_module():
    message = ReceivedMessage(data=b"d", attributes={"a": "b"}, message_id="id", published=1, arrival=2)
    partial = PartialSketch(
        dimension=1, sketch=b"s", messages=2, rows=3, rejected=4, arrival=5, seen=6, originals=(message,), excerpts=True
    )
    progress = WindowProgress(
        run="r",
        panes=1,
        news=2,
        unsettled=3,
        owes_on_time=4,
        ended=5,
        update_due=6,
        merged_bytes=7,
        new_bytes=8,
        new_tallies=9,
        dimension_counts={2: (1, 1, 0)},
        original_bytes=10,
        dimension_is_fixed=11,
    )
    for value, stored in (
        (message, ("message", b"d", {"a": "b"}, "id", 1, 2)),
        (partial, ("partial sketch", 1, b"s", 2, 3, 4, 5, 6, (message,), True)),
        (progress, ("window progress", "r", *range(1, 10), {2: (1, 1, 0)}, 10, 11)),
    ):
        assert value.__reduce__() == (gk._stream_state, (1, *stored))
        pickled = pickle.dumps(value)
        assert pickle.loads(pickled) == value
        texts = {argument for _, argument, _ in pickletools.genops(pickled) if isinstance(argument, str)}
        assert {text for text in texts if "gk_beam" in text} == {"gk_beam"}


def test_state_of_a_later_release_is_refused():
    with pytest.raises(ValueError, match="needs a later release"):
        gk._stream_state(2, "message")


@pytest.mark.parametrize("module", released_names.MOVED)
def test_an_old_module_hides_no_real_one_and_has_its_classes(module):
    path = Path(gk.__file__).parent.joinpath(*module.split("."))
    assert not (path.with_suffix(".py").exists() or (path / "__init__.py").exists())
    for name in released_names.MOVED[module]:
        assert isinstance(pickle.loads(f"cgk_beam.{module}\n{name}\n.".encode()), type)
