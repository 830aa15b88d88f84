import subprocess
import sys

import pytest

from gk_beam.cli.commands import stats
from gk_beam.cli.display import console
from gk_beam.cli.flags import values
from gk_beam.cli.main import COMMANDS
from tests.cli.running import failure, run


@pytest.fixture
def seen(monkeypatch):
    calls = []
    monkeypatch.setattr(stats, "run", lambda args, beam_args: calls.append((args.files, beam_args)) or 0)
    return calls


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from gk_beam.cli.main import main, COMMANDS\n"
        "assert not any([main(['--help']), *(main([name, '--help']) for name in COMMANDS)])\n"
        "assert not {'apache_beam', 'numba', 'pyarrow'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f"usage: gk-beam {name}" in done.stdout for name in COMMANDS)


def test_beams_options_may_stand_anywhere(seen):
    done = run("stats", "--runner", "FnApiRunner", "a", "--no_auth", "b", "--sigma=1", "c", "--", "--anything=1")
    assert (done.status, seen) == (0, [(["a", "b", "c"], ["--runner", "FnApiRunner", "--no_auth", "--anything=1"])])


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        ([], "give a command"),
        (["stat"], "invalid choice"),
        (["stats", "a", "--sigm", "1"], "did you mean --sigma?"),
        (["stats", "a", "--direct_num_worker=2"], "did you mean --direct_num_workers?"),
        (["stats", "a", "--direct_num_workers=two"], "invalid int value"),
        (["stats", "a", "--runner"], "expected one argument"),
        (["stats", "a"], "gk-beam profile a"),
        (["stats", "a", "--sigma", "1", "--max-bytes", "lots"], "not a size"),
        (["stats", "a", "--sigma", "1", "--output", "a.xlsx"], "cannot tell the format"),
        (["stats", "a", "--sigma", "1", "--window", "1d"], "go together"),
        *((["stats", "a", f"--sigma={sigma}"], "positive, finite sigma") for sigma in (0, -1, "nan", "inf", "1e999")),
    ],
)
def test_mistakes_get_one_line(argv, message):
    assert message in failure(*argv)


def test_an_interrupt_is_clean(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(stats, "run", interrupted)
    done = run("stats", "a")
    assert (done.status, done.err) == (130, "gk-beam: interrupted\n")


def test_a_workers_traceback_becomes_its_cause():
    text = (
        "Traceback (most recent call last):\n  File ...\n"
        "gk_beam.io.errors.InputError: a.csv is cut short\n\nDuring handling...\n"
        "RuntimeError: gk_beam.io.errors.InputError: a.csv is cut short [while running 'Read']\n"
    )
    assert console.explain(RuntimeError(text)) == "a.csv is cut short"


def test_units():
    assert [values.size(text) for text in ("100", "256KiB", "1.5mib", "2MB")] == [100, 1 << 18, 3 << 19, 2_000_000]
    assert [values.duration(text) for text in ("0", "500ms", "5m", "1.5h", "1d")] == [0, 0.5, 300, 5400, 86400]
    assert values.sigmas("1e-3,500m,2km") == ((0.001, False), (500, True), (2000, True))
