"""Rows go from one format into another, or from several files into one, and what cannot go along is named."""

import datetime
import decimal
import gzip
import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.text import decoding
from tests.files.output.copying import copied, objects, thinned
from tests.files.reading import read, workbook, write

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
    assert copied(tmp_path, "k.tsv", write(tmp_path, "a.csv", "x;t\n1,5;a,b\n")).read_text() == "x\tt\n1.5\ta,b\n"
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
    assert np.load(copied(tmp_path, "k.npy", write(tmp_path, "b.csv", "0.5,1.5\n2,3\n"))).tolist() == [
        [0.5, 1.5],
        [2, 3],
    ]


def test_only_the_coordinates_are_respelled_since_other_cells_may_be_codes(tmp_path):
    path = write(tmp_path, "a.csv", "x;code;price;count\n1.000,5;1.100;1,10;1.100\n2,5;1.200;2,00;1.100.000\n")
    assert copied(tmp_path, "k.tsv", path, columns=("x",)).read_text().splitlines()[1] == "1000.5\t1.100\t1,10\t1.100"
    result = thinned(tmp_path / "k.parquet", path, columns=("x",))
    expected = {"x": [1000.5, 2.5], "code": ["1.100", "1.200"], "price": [1.1, 2], "count": [1100, 1_100_000]}
    assert pq.read_table(result.path).to_pydict() == expected
    assert re.findall("column '(.*)' has values in which '.' may mark", result.warnings) == ["code"]


@pytest.mark.parametrize(
    "text",
    [
        'x,n,t\n1.5,"3,868",a\n2,7,b\n',
        "x, n, t\n1.5, 3868, a\n2, 7, b\n",
        "x;n;t;\n1,5;3.868;a;\n2;7;b;\n",
        "x;n;t\n1,5;3\u00a0868;a\n2;7;b\n",
    ],
)
def test_a_dialect_leaves_no_trace_in_another_format(tmp_path, text):
    result = thinned(tmp_path / "k.jsonl", write(tmp_path, "a.csv", text), columns=("x",))
    assert type(objects(result.path)[0]["n"]) is int
    assert (objects(result.path), result.warnings) == (
        [{"x": 1.5, "n": 3868, "t": "a"}, {"x": 2, "n": 7, "t": "b"}],
        "",
    )


def test_files_of_different_dialects_become_one_table(tmp_path):
    a, b = write(tmp_path, "a.csv", "x;t\n1,5;007\n"), write(tmp_path, "b.csv", "t,x\n1.10,2.5\n")
    assert copied(tmp_path, "k.csv", a, b, columns=("x",)).read_text() == "x,t\n1.5,007\n2.5,1.10\n"


@pytest.mark.parametrize("names", [("_id", "id"), ("userId", "user_id"), ("N", "n")])
def test_names_that_are_loosely_alike_keep_their_own_values(tmp_path, names):
    rows = [{"x": 1, names[0]: "a", names[1]: "b"}, {names[1]: "c", names[0]: "d", "x": 2}, {"x": 3, names[1]: "e"}]
    paths = [write(tmp_path, f"{i}.jsonl", json.dumps(row)) for i, row in enumerate(rows)]
    result = thinned(tmp_path / "k.parquet", *paths, columns=("x",))
    assert pq.read_table(result.path).to_pydict() == {"x": [1, 2, 3], names[0]: ["a", "d", None], names[1]: [*"bce"]}
    assert not result.warnings


def test_a_loose_match_and_a_column_of_several_types_are_named(tmp_path):
    a = write(tmp_path, "a.jsonl", '{"x": 1, "Note": "a", "v": 1.5}\n{"x": 2, "Note": "b", "v": true}')
    result = thinned(tmp_path / "k.parquet", a, write(tmp_path, "b.jsonl", '{"x": 3, "note": "c"}'), columns=("x",))
    assert pq.read_table(result.path).to_pydict() == {"x": [1, 2, 3], "Note": [*"abc"], "v": ["1.5", "true", None]}
    assert "columns Note, note are written as one" in result.warnings
    assert "column 'v' has values that no one type holds" in result.warnings


@pytest.mark.parametrize(
    ("suffix", "named"), [("csv", ["list", "bytes", "formula"]), ("jsonl", ["bytes", "exact", "nan"]), ("arrow", [])]
)
def test_what_a_format_cannot_hold_is_named(tmp_path, suffix, named):
    row = {
        "x": 1.0,
        "list": [1],
        "bytes": b"a",
        "exact": decimal.Decimal("1.1"),
        "nan": np.nan,
        "formula": "=1",
        "t": "-1",
    }
    pq.write_table(pa.Table.from_pylist([row]), path := tmp_path / "a.parquet")
    assert sorted(
        re.findall("column '(.*?)'", thinned(tmp_path / f"k.{suffix}", path, columns=("x",)).warnings)
    ) == sorted(named)


def test_csv_tells_empty_text_from_null(tmp_path):
    pq.write_table(pa.table({"x": [1, 2, 3], "t": ["", None, "=1"]}), path := tmp_path / "a.parquet")
    assert copied(tmp_path, "k.csv", path).read_text() == 'x,t\n1,""\n2,\n3,=1\n'


def test_blank_lines_and_spaces_inside_quotes_are_values(tmp_path):
    path = write(tmp_path, "a.csv", 'x,t\n1,"a\n,\n \nb"\n , \n2,c\n')
    assert objects(copied(tmp_path, "k.jsonl", path)) == [{"x": 1, "t": "a\n,\n \nb"}, {"x": 2, "t": "c"}]
    path = write(tmp_path, "a.txt", '"x"  "t"\n1  "New  York"\n2  "Oslo"\n')
    assert objects(copied(tmp_path, "k.jsonl", path)) == [{"x": 1, "t": "New  York"}, {"x": 2, "t": "Oslo"}]


def test_a_type_that_parquet_lacks_is_named(tmp_path):
    table = pa.table({"x": [1.0], "wait": pa.array([(1, 2, 3)], pa.month_day_nano_interval())})
    with pa.ipc.new_file(str(path := tmp_path / "a.arrow"), table.schema) as writer:
        writer.write_table(table)
    result = thinned(tmp_path / "k.parquet", path)
    assert pq.read_table(result.path).to_pydict() == {"x": [1], "wait": ["[1, 2, 3]"]}
    assert "Parquet has no month_day_nano_interval" in result.warnings


@pytest.mark.parametrize("name", ["k.las", "k.xyz", "k.geojson", "k", "k.csv.zst", "k.parquet.gz"])
def test_a_format_that_cannot_hold_the_rows_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=r"cannot be written to|needs points on a map"):
        thinned(tmp_path / name, write(tmp_path, "a.csv", "x,y\n1,2\n"))
    assert not (tmp_path / name).exists()


@pytest.mark.skipif(not hasattr(pa, "json_"), reason="this Arrow cannot cast views")
def test_views_at_any_depth_go_into_parquet(tmp_path):
    text = pa.array(["b" * 20, "a", None] * 1000, pa.string_view())
    kinds = pa.DictionaryArray.from_arrays(pa.array([1, None, 1] * 1000, pa.uint32()), text[:2], ordered=True)
    nested = {
        "record": pa.StructArray.from_arrays([text], ["t"]),
        "list": pa.LargeListArray.from_arrays(range(3001), kinds),
    }
    table = pa.table({"x": np.arange(3000), "text": text, "kind": kinds, **nested})
    with pa.ipc.new_file(str(path := tmp_path / "a.arrow"), table.schema) as writer:
        writer.write_table(table)
    result = thinned(tmp_path / "k.parquet", path)
    kept = pq.read_table(result.path)
    assert (kept.to_pylist(), result.warnings) == (table.to_pylist(), "")
    assert kept["kind"].chunk(0).dictionary.to_pylist() == ["b" * 20, "a"]


@pytest.mark.parametrize("cells", [["555 123 456", "12"], ["12E3", "1"], ["(5)", "5-"], ['"1,2"', '"3,4"']])
def test_codes_that_a_lenient_parser_takes_for_numbers_stay_text(tmp_path, cells):
    path = write(tmp_path, "a.csv", "x,t\n" + "".join(f"1.5,{cell}\n" for cell in cells))
    assert [row["t"] for row in objects(copied(tmp_path, "k.jsonl", path, columns=("x",)))] == [
        c.strip('"') for c in cells
    ]


def test_ids_and_keys_stay_apart(tmp_path):
    path = write(tmp_path, "a.csv", "x,id,key,n\n1.5,1.1,NA,7\n2.5,1.10,3,8\n")
    kept = copied(tmp_path, "k.parquet", path, columns=("x",), ids=("id", "n"), key="key")
    assert pq.read_table(kept).to_pydict() == {"x": [1.5, 2.5], "id": ["1.1", "1.10"], "key": ["NA", "3"], "n": [7, 8]}


def test_a_repeated_or_empty_name_and_a_header_of_numbers(tmp_path):
    result = thinned(tmp_path / "k.jsonl", path := write(tmp_path, "a.csv", ",x,n,n\n0,1.5,2,3\n"), columns=("x",))
    assert (objects(result.path), "'n.1'" in result.warnings) == ([{"": 0, "x": 1.5, "n": 2, "n.1": 3}], True)
    assert copied(tmp_path, "k.tsv", path, columns=("x",)).read_text() == "\tx\tn\tn\n0\t1.5\t2\t3\n"
    path = write(tmp_path, "b.csv", "1,2\n3,4\n")
    assert copied(tmp_path, "k.tsv", path, options={"header": True}).read_text() == "1\t2\n3\t4\n"


@pytest.mark.parametrize("values", [[{"s": "a", "v": 1.5}, {"s": "b", "v": True}], [2**53 + 1, 0.5]])
@pytest.mark.parametrize("files", [1, 2])
def test_json_values_that_a_float_would_change_become_text(tmp_path, values, files):
    lines = [json.dumps({"x": 1, "v": value}) + "\n" for value in values]
    paths = [write(tmp_path, f"{i}.jsonl", text) for i, text in enumerate(lines if files == 2 else ["".join(lines)])]
    kept = copied(tmp_path, "k.parquet", *paths, columns=("x",))
    assert pq.read_table(kept)["v"].to_pylist() == list(map(json.dumps, values))


def test_numbers_from_csv_and_json_together_stay_numbers(tmp_path):
    paths = write(tmp_path, "a.csv", "x\n1.5\n"), write(tmp_path, "b.jsonl", '{"x": 3}')
    assert objects(copied(tmp_path, "k.jsonl", *paths)) == [{"x": 1.5}, {"x": 3}]


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_categories_of_several_files_may_outnumber_their_indices(tmp_path, suffix):
    kinds = [f"kind {i}" for i in range(300)]
    for i in range(3):
        column = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), kinds[100 * i : 100 * i + 100])
        pq.write_table(pa.table({"x": np.arange(100), "kind": column}), tmp_path / f"a{i}.parquet")
    kept = copied(tmp_path, f"k.{suffix}", tmp_path / "a*.parquet")
    assert (pq.read_table if suffix == "parquet" else pyarrow.feather.read_table)(kept)["kind"].to_pylist() == kinds
