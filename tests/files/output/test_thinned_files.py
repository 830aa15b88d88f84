"""Rows are copied from each format to each, with every one of them kept."""

import datetime
import decimal
import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.files import reader
from gk_beam.files.audit import AuditSummary
from gk_beam.files.formats.text import decoding
from gk_beam.files.output import row_order, thinned_files
from gk_beam.tables.added_columns import ROW_POSITION
from tests.files.reading import read, workbook, write


def copied(folder, name, *paths, **selection):
    dataset = read(*paths, **selection).dataset
    settings, splits = reader.lenient_settings(geo=dataset.geo), dataset.splits()
    positions = np.concatenate(
        [row_order.row_positions(s, rows) for s in splits for rows in reader.read_split(s, settings)]
    )
    decisions = pa.table({ROW_POSITION: positions, thinned_files.KEPT: np.ones(len(positions), bool)})
    writer = thinned_files.ThinnedFileWriter(dataset, settings, str(folder / name), None, pa.schema([]))
    writer.copy_rows(splits, row_order.RowLocator(splits, AuditSummary()), len(positions), iter([decisions]))
    return folder / name


def objects(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


TEXT = 'x,n,zip,big,note\n1.50,1,10,9007199254740993,=1+1\n2,NA,20,2,"a,""b""\nc"\n3,3.5,007,,NA\n'


def test_text_is_copied_to_text_as_it_stands(tmp_path):
    path = copied(tmp_path, "k.csv.gz", write(tmp_path, "a.csv", TEXT), columns=("x",))
    assert gzip.decompress(path.read_bytes()).decode() == TEXT


@pytest.mark.parametrize("chunk_bytes", [16, 1 << 20])
def test_text_is_typed_by_all_its_values(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk_bytes)
    path = write(tmp_path, "a.csv", TEXT)
    expected = pa.table(
        {
            "x": [1.5, 2, 3],
            "n": [1, None, 3.5],
            "zip": ["10", "20", "007"],
            "big": [2**53 + 1, 2, None],
            "note": ["=1+1", 'a,"b"\nc', "NA"],
        }
    )
    assert pq.read_table(copied(tmp_path, "k.parquet", path, columns=("x",))) == expected
    assert objects(copied(tmp_path, "k.jsonl", path, columns=("x",))) == expected.to_pylist()


def test_what_a_number_would_lose_stays_text_across_files(tmp_path):
    a, b = write(tmp_path, "a.csv", "x,n,t\n1,9007199254740993,NA\n"), write(tmp_path, "b.csv", "x,n,t\n2,0.5,NA\n")
    got = pq.read_table(copied(tmp_path, "k.parquet", a, b, columns=("x",)))
    assert got.to_pydict() == {"x": [1, 2], "n": ["9007199254740993", "0.5"], "t": ["NA", "NA"]}


def test_decimal_commas_and_a_workbook_become_plain_numbers(tmp_path):
    assert copied(tmp_path, "k.csv", write(tmp_path, "a.csv", "x;t\n1,5;a,b\n")).read_text() == 'x,t\n1.5,"a,b"\n'
    book = write(tmp_path, "a.xlsx", workbook(Data={"A1": "x", "B1": "t", "A2": 1.5, "B2": "p"}))
    assert objects(copied(tmp_path, "k.jsonl", book)) == [{"x": 1.5, "t": "p"}]


ROWS = [{"x": 1, "any": "a", "more": {"p": [1]}, "none": {}}, {"x": 2.5, "any": [1], "more": {"q": True}, "late": None}]


@pytest.mark.parametrize("text", ["\n".join(map(json.dumps, ROWS)), json.dumps(ROWS)])
def test_json_keeps_its_objects_or_gets_the_types_that_hold_them(tmp_path, text):
    path = write(tmp_path, "a.json", text)
    assert copied(tmp_path, "k.jsonl", path, columns=("x",)).read_text().splitlines() == list(map(json.dumps, ROWS))
    assert pq.read_table(copied(tmp_path, "k.parquet", path, columns=("x",))).to_pydict() == {
        "x": [1, 2.5],
        "any": ["a", "[1]"],
        "more": [{"p": [1], "q": None}, {"p": None, "q": True}],
        "none": ["{}", None],
        "late": [None, None],
    }


def test_projected_features_still_name_their_system(tmp_path):
    feature = {"type": "Feature", "properties": {"k": 1}, "geometry": {"type": "Point", "coordinates": [10, 20]}}
    path = write(
        tmp_path, "a.geojson", json.dumps({"crs": {"properties": {"name": "EPSG:3857"}}, "features": [feature]})
    )
    again = read(copied(tmp_path, "k.jsonl", path))
    assert (again.dataset.geo, again.points) == (False, [[10, 20]])


def test_typed_values_as_text(tmp_path):
    row = {"v": [1.5, 2], "day": datetime.date(2026, 3, 14), "b": b"\xff", "d": decimal.Decimal("1.10"), "f": np.nan}
    pq.write_table(pa.Table.from_pylist([row]), path := tmp_path / "a.parquet")
    assert copied(tmp_path, "k.tsv", path).read_text() == "v\tday\tb\td\tf\n[1.5, 2.0]\t2026-03-14\tff\t1.10\tnan\n"
    assert objects(copied(tmp_path, "k.jsonl", path)) == [
        row | {"day": "2026-03-14", "b": "ff", "d": "1.10", "f": None}
    ]


def test_files_line_up_by_name_and_folders_give_columns(tmp_path):
    (folder := tmp_path / "in" / "city=Oslo").mkdir(parents=True)
    pq.write_table(pa.table({"x": [1.0], "n": pa.array([7], pa.int8())}), folder / "a.parquet")
    write(folder, "b.csv", "N,X,t\n300,2,p\n")
    np.savez(folder / "c.npz", x=[3.0], t=["q"])
    got = pq.read_table(copied(tmp_path, "k.parquet", tmp_path / "in", columns=("x",)))
    assert got.to_pydict() == {"x": [1, 2, 3], "n": [7, 300, None], "city": ["Oslo"] * 3, "t": [None, "p", "q"]}


def test_columns_with_no_names_get_no_header(tmp_path):
    np.save(tmp_path / "a.npy", [[0.5, 1], [2, 3]])
    assert copied(tmp_path, "k.csv", tmp_path / "a.npy").read_text() == "0.5,1\n2,3\n"
