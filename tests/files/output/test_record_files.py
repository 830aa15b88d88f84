import csv
import gzip
import io
import json
from datetime import datetime, timezone

import pyarrow.parquet as pq

from gk_beam.files.output.record_files import write_records

KEYS = ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "-5", "a,b\nc", None]
RECORDS = [
    {"key": key, "window_start": "2024-01-01T00:00:00Z", "n": 2, "m1": {"value": 4.5, "lower": 4, "method": "cells"}}
    for key in KEYS
]


def test_formulas_stay_text_in_csv(tmp_path):
    write_records(str(tmp_path / "a.csv"), RECORDS)
    with open(tmp_path / "a.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["key", "window_start", "n", "m1", "m1_lower", "m1_method"]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-a", "'@a", "'\t=a", "' =a", "-5", "a,b\nc", ""]


def test_parquet_has_real_types_and_the_keys_unchanged(tmp_path):
    write_records(str(tmp_path / "a.parquet"), RECORDS)
    start = datetime(2024, 1, 1, tzinfo=timezone.utc)
    assert pq.read_table(tmp_path / "a.parquet").to_pylist() == [
        {"key": key, "window_start": start, "n": 2, "m1": 4.5, "m1_lower": 4, "m1_method": "cells"} for key in KEYS
    ]


def test_json_lines_keep_the_nesting(tmp_path):
    write_records(str(tmp_path / "a.jsonl.gz"), RECORDS)
    assert list(map(json.loads, gzip.decompress((tmp_path / "a.jsonl.gz").read_bytes()).splitlines())) == RECORDS


def test_csv_is_what_the_csv_module_writes(tmp_path):
    rows = [["key", "n", "m1"], ['a "b", c', 10**20, 1e-07], ["é\ud800", 2.0, None], ["", -3, float("inf")]]
    write_records(str(tmp_path / "a.csv"), [dict(zip(rows[0], row, strict=True)) for row in rows[1:]])
    csv.writer(expected := io.StringIO()).writerows(rows)
    assert (tmp_path / "a.csv").read_bytes() == expected.getvalue().encode(errors="backslashreplace")
