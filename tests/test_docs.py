"""Runs the examples of the README and of the pages that have no test of their own, and checks every link."""

import re
import shlex
from pathlib import Path

import pytest

import gk_beam as gk
from pipelines import make_sample
from tests.cli.running import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = ("concepts", "api", "embeddings", "rows", "cleaning", "pipeline", "comparing")


@pytest.mark.parametrize(
    "page",
    ["README.md", *(f"docs/{name}.md" for name in WITH_EXAMPLES)],
)
def test_the_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    make_sample.main(["build/sample.parquet"])
    names, checked = {}, 0
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if language == "python":
            exec(block, names)
            promised = re.findall(r"print\(.*  # (.*)", block)
            assert capsys.readouterr().out.splitlines() == promised
            checked += len(promised)
        for command in re.findall(r"^(?:\.venv/bin/)?gk-beam (.*)", block, re.MULTILINE):
            done = run(*shlex.split(command, comments=True))
            assert done.status == 0, done.err
    assert checked


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_imports_and_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    for name in gk.__all__:
        assert getattr(gk, name).__doc__, name
        assert f"gk.{name}" in manual, name
