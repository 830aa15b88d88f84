import base64
import json

import pytest

from gk_beam.streaming.outputs import DeadLetter
from gk_beam.streaming.sinks import destinations, lines

DATA = bytes(range(256)) * 2
LETTER = DeadLetter("malformed", "not JSON", DATA)


def test_a_topic_gets_a_large_dead_letter_in_parts(monkeypatch):
    monkeypatch.setattr(lines, "TOPIC_DATA_BYTES", 200)
    parts = list(map(json.loads, lines._format_for_topic(LETTER)))
    assert [(part["offset"], part["size"]) for part in parts] == [(0, 512), (200, 512), (400, 512)]
    assert b"".join(base64.b64decode(part["data"]) for part in parts) == DATA


def test_standard_error_gets_it_all_if_no_file_can(monkeypatch, tmp_path, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "file"))
    lines._print_shortened(LETTER, "dead.jsonl")
    assert base64.b64decode(json.loads(capsys.readouterr().err)["data"]) == DATA


@pytest.mark.parametrize(
    ("before", "after"),
    [(b"", b""), (b"{}\n", b"{}\n"), (b'{}\n{"n": 1', b"{}\n"), (b'{"n": 1}', b'{"n": 1}\n'), (b"text", b"text\n")],
)
def test_appending_starts_on_a_line_of_its_own(tmp_path, before, after):
    (tmp_path / "out.jsonl").write_bytes(before)
    destinations.repair_last_line(str(tmp_path / "out.jsonl"))
    assert (tmp_path / "out.jsonl").read_bytes() == after
