"""Damaged files give rows or a refusal, never another exception, a hang or runaway memory.

GK_BEAM_FUZZ_CASES=3000 makes a longer run of the same seeds.
"""

import io
import json
import os
import tracemalloc
import zipfile

import laspy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gk_beam.errors import InputError
from gk_beam.files import reader
from gk_beam.files.dataset import open_dataset
from gk_beam.tables.adapters.arrow import to_ipc_stream
from gk_beam.tables.groups import iter_groups
from gk_beam.tables.selection import Selection
from tests.files.reading import wkb_point, workbook, write, zipped

CASES = int(os.environ.get("GK_BEAM_FUZZ_CASES", 25))
PIECES = [bytes([byte]) for byte in b'\0\xff",;\t \n\r()[]{}:.-e9'] + [
    b"9" * 30,
    b"9" * 5000,
    b" " * 5000,
    b"null",
    b"[]",
    b"{}",
    b"\\ud800",
    b"\xff" * 4,
]


def binary(save, *args, **kwargs):
    save(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def lines(*rows):
    return "\n".join([rows[0], *rows[1:] * 3, ""]).encode()


def feature(kind, coordinates):
    return {"type": "Feature", "properties": {"k": "a"}, "geometry": {"type": kind, "coordinates": coordinates}}


MULTIPOINT = b"\1\4\0\0\0\2\0\0\0" + wkb_point(1, 2) * 2
GEO = {"geo": json.dumps({"columns": {"at": {"encoding": "WKB", "crs": {"type": "GeographicCRS"}}}})}
GEOMETRY = pa.table({"at": [wkb_point(1, 2), MULTIPOINT], "k": ["a", "b"]}).replace_schema_metadata(GEO)
CRS = {"crs": {"type": "name", "properties": {"name": "EPSG:3857"}}}
SPARSE = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
SEEDS = {
    "a.csv": (
        lines("k,x,t,n", 'a,1.5,2024-01-01,"p\nq"', 'b,"1,234.5",17,"r', 'c,(2),5,s",,'),
        {"keys": ("k",), "time": "t"},
    ),
    "a.pts": (lines("6", "1.5 2.5 3.5 -4 0 80 0", "1 2 3 4 5 6 7"), {}),
    "vectors.csv": (lines("k;v", "a;[1 2 3]", "b;(3,[0,2],[1.5,2])", "c;{1:2}/3", "d;array([1., 2., 3.])"), {}),
    "degrees.csv": (lines("a,b", "33°52'30\"S,151 15 0 E", "1.5N,W2.5"), {"geo": ("a", "b")}),
    "pairs.tsv": (lines("k\tat", "a\t1.5, 2.5", "b\t33°52'S 151°15'E", "c\t(1;2)"), {"geo": ("at",)}),
    "shapes.tsv": (
        lines("k\tat", "a\tSRID=4326;POINT (1 2)", "b\tMULTIPOINT (1 2, 3 4)", f"c\t{MULTIPOINT.hex()}"),
        {},
    ),
    "days.csv": (lines("x,t", "1,46095.5", "2,20260314"), {"time": "t", "time_format": "excel"}),
    "a.jsonl": (
        lines(*[json.dumps({"k": "a", "w": 1, "v": v}) for v in (SPARSE, [1, 2, 3], "[1,2,3]")]),
        {"keys": ("k",), "weight": "w"},
    ),
    "a.geojson": (
        json.dumps({"features": [feature("Point", [1, 2]), feature("MultiPoint", [[1, 2, 3]])], **CRS}).encode(),
        {"keys": ("k",)},
    ),
    "columns.json": (b'{"x": {"0": 1, "1": 2, "2": 3}, "y": {"0": 1.5, "1": 2, "2": null}}', {}),
    "split.json": (b'{"columns": ["x", "y"], "index": [0, 1], "data": [[1, 2], [3, 4]]}', {}),
    "table.json": (b'{"schema": {"primaryKey": ["i"]}, "data": [{"i": 0, "x": 1}, {"i": 1, "x": 2}]}', {}),
    "a.npy": (
        binary(np.save, np.zeros(3, [("k", "U2"), ("t", "M8[h]"), ("v", "f4", 2)])),
        {"keys": ("k",), "time": "t"},
    ),
    "a.npz": (binary(np.savez, v=np.ones((3, 2)), k=np.arange(3)), {"keys": ("k",)}),
    "a.zip": (zipped({"a.csv": "x,y\n1,2\n"}), {}),
    "a.arrow": (to_ipc_stream(GEOMETRY), {"keys": ("k",)}),
    "a.parquet": (
        binary(lambda file: pq.write_table(GEOMETRY, file, compression="none", store_schema=True)),
        {"keys": ("k",)},
    ),
    "a.las": (
        binary(laspy.LasData(laspy.LasHeader(), laspy.ScaleAwarePointRecord.zeros(3, header=laspy.LasHeader())).write),
        {},
    ),
    "a.xlsx": (workbook(Data={"A1": "x", "B1": "t", "A2": 1.5, "B2": (25570,)}), {"time": "t"}),
}
ONCE_RAN_AWAY = {"a.las": (90, 404, 418), "a.xlsx": (315, 318)}  # seeds that damage a size in the header


def damaged(data, rng):
    if data.startswith(b"PK") and rng.random() < 0.7:  # inside the archive, or its checksums would catch it all
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice(list(members))
        return zipped(members | {name: damaged(members[name], rng)})
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(data) + 1, size=2)
        piece = [PIECES[rng.integers(len(PIECES))], rng.bytes(1), data[other : other + 9], b""][rng.integers(4)]
        data = data[:at] + piece + data[at + (len(piece) if b"\0" in data else rng.integers(4)) :]
    return data


def count_rows(path, selection):
    dataset, count = open_dataset([str(path)], Selection(**selection)), 0
    if dataset.dimension > 1000:  # the command refuses or allows for it before reading
        return 0
    for split in dataset.splits(dataset.size // 2 + 1):
        for rows in reader.read_split(split, reader.lenient_settings(geo=dataset.geo), whole_rows=True):
            assert np.isfinite(rows.coords).all()
            assert len(np.union1d(rows.row_indices(), rows.rejects.positions)) == rows.size
            assert len(rows.rejects.details(list(range(len(rows.rejects))))) == len(rows.rejects)
            assert not rows.rejects or len(rows.rejects.rows()) == len(rows.rejects)
            count += sum(len(points) for _, points in iter_groups(rows, None))
    return count


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEEDS)
def test_damage_gives_rows_or_a_refusal(tmp_path, name):
    data, selection = SEEDS[name]
    assert count_rows(write(tmp_path, name, data), selection)
    tracemalloc.start()
    try:
        for seed in (*range(CASES), *ONCE_RAN_AWAY.get(name, ())):
            path = write(tmp_path, name, damaged(data, np.random.default_rng(seed)))
            try:
                count_rows(path, selection)
            except InputError as refusal:
                assert name in str(refusal), seed
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()
