"""Runs the examples of docs/cli.md and docs/files.md."""

import re
import shlex
from pathlib import Path

from pipelines import make_sample
from tests.cli.running import run

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first, *commands = (shlex.split(line) for block in examples("cli.md", "sh") for line in block.splitlines())
    assert first[:2] == ["python", "pipelines/make_sample.py"]
    make_sample.main(first[2:])
    for program, *argv in commands:
        done = run(*argv)
        assert (program, done.status, "warning" in done.err) == ("gk-beam", 0, False), done.err
    assert {"profile.png", "kinds.csv", "weeks.gks"} <= {path.name for path in tmp_path.iterdir()}

    (program,) = examples("files.md", "python")
    exec(program, {})
    counts = sorted(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert counts == [["farm", str(make_sample.FARMS)], ["town", str(make_sample.TOWN_POINTS)]]
