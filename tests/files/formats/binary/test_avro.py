import datetime as dt
import gzip
import uuid
from decimal import Decimal

import fastavro
import pyarrow as pa
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats.binary import avro
from tests.files.reading import read, write

TIME, ID = dt.datetime(2020, 1, 2, 3, 4, 5, 6000, dt.timezone.utc), uuid.UUID(int=7)
UUID = {"type": "string", "logicalType": "uuid"}


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


def saved(folder, schema, rows, **options):
    with open(folder / "part-0", "wb") as file:
        fastavro.writer(file, schema, rows, **options)
    return folder / "part-0"


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


@pytest.mark.parametrize(
    ("avro_type", "value", "arrow_type", "expected"),
    [
        (logical("long", "timestamp-millis"), TIME, pa.timestamp("ms", "UTC"), TIME),
        (logical("long", "local-timestamp-micros"), 5, pa.timestamp("us"), dt.datetime(1970, 1, 1, 0, 0, 0, 5)),
        (logical("int", "date"), TIME.date(), pa.date32(), TIME.date()),
        (logical("long", "time-micros"), TIME.time(), pa.time64("us"), TIME.time()),
        (logical("bytes", "decimal", precision=9, scale=2), Decimal("1.10"), pa.decimal128(9, 2), Decimal("1.10")),
        (logical("bytes", "decimal", precision=77, scale=38), Decimal(3), pa.decimal256(76, 38), Decimal(3)),
        (UUID, ID, *((pa.uuid(), ID) if hasattr(pa, "uuid") else (pa.string(), str(ID)))),
        ({"type": "array", "items": UUID}, [ID], pa.list_(pa.string()), [str(ID)]),
        ({"type": "map", "values": "int"}, {"a": 1}, pa.map_(pa.string(), pa.int32()), [("a", 1)]),
        ({"type": "enum", "name": "E", "symbols": ["A"]}, "A", pa.string(), "A"),
        ({"type": "fixed", "name": "F", "size": 2}, b"ab", pa.binary(2), b"ab"),
        (record("n.S", a=record("T", b="long"), c="T"), {"a": {"b": 1}, "c": {"b": 2}}, None, None),
        (record("L", next=["null", "L"]), {"next": {"next": None}}, None, {"next": '{"next": null}'}),
    ],
)
def test_a_nullable_field_gets_its_arrow_type(tmp_path, avro_type, value, arrow_type, expected):
    path = saved(tmp_path, record("R", x="double", v=["null", avro_type]), [{"x": 1, "v": value}, {"x": 2, "v": None}])
    column = read(path, columns=("x",)).blocks[0].block.table()["v"]
    assert column.to_pylist() == [expected or value, None]
    assert arrow_type is None or column.type == arrow_type


def test_unions_nested_fields_and_vectors(tmp_path):
    schema = record(
        "R", at=record("P", x=["int", "double"], y="float"), k=["long", "string"], v={"type": "array", "items": "float"}
    )
    rows = [{"at": {"x": 1, "y": 2}, "k": 7, "v": [1, 2, 3]}, {"at": {"x": 0.5, "y": 4}, "k": "a", "v": [4, 5, 6]}]
    result = read(path := saved(tmp_path, schema, rows, codec="deflate"), columns=("at.x", "at.y"), key="k")
    assert (result.points, result.keys) == ([[1, 2], [0.5, 4]], ["7", "a"])
    assert read(write(tmp_path, "a.gz", gzip.compress(path.read_bytes()))).points == [[1, 2, 3], [4, 5, 6]]


def test_blocks_are_bounded_by_bytes_within_one_of_the_files_own(tmp_path, monkeypatch):
    monkeypatch.setattr(avro, "_BLOCK_BYTES", 160)
    result = read(saved(tmp_path, {"type": "array", "items": "double"}, [[i, 0] for i in range(90)]))
    assert result.points == [[i, 0] for i in range(90)]
    assert max(rows.size for rows in result.blocks) == 9  # a record takes 18 bytes


def test_cut_and_empty_files_are_refused(tmp_path):
    data = saved(tmp_path, record("R", x="double"), [{"x": 1}] * 50).read_bytes()
    for size in (10, len(data) - 100, len(data) - 1):
        with pytest.raises(InputError, match="damaged"):
            read(write(tmp_path, "cut.avro", data[:size]))
    with pytest.raises(InputError, match="is empty"):
        read(saved(tmp_path, record("R", x="double"), []))
