import io
import sys
import threading

from gk_beam.cli.display import progress
from gk_beam.display.progress import format_progress


def test_a_terminal_gets_a_bar_that_is_wiped_afterwards(monkeypatch):
    drawn = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            if "50%" in text:
                drawn.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("gk_beam.display.progress.DELAY_SECONDS", 0)
    listeners = []
    with progress.show_progress(100, listeners):
        listeners[0](50)
        assert drawn.wait(30)
    assert (listeners, sys.stderr.getvalue().split("\r")[-2].isspace()) == ([], True)


def test_further_passes_are_named():
    assert format_progress(*progress.reading_status(110, 100), 61) == f"reading again [###{'.' * 27}] 10% 1:01"
    assert format_progress(*progress.reading_status(100, 100), 5) == "working 0:05"
