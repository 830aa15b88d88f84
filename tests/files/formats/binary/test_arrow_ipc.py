import gzip

import pyarrow as pa
import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats import source
from gk_beam.files.formats.binary import arrow_ipc
from tests.files.reading import read, write

TABLE = pa.table({"k": pa.array(["a", "b"] * 500).dictionary_encode(), "v": [[i, -i] for i in range(1000)]})


def encoded(table, writer=pa.ipc.new_file, rows=None, **options):
    sink = pa.BufferOutputStream()
    with writer(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(table, rows)
    return sink.getvalue().to_pybytes()


SAVED = {
    "one batch": encoded(TABLE),
    "small batches": encoded(TABLE, rows=7),
    "compressed, as Feather is": encoded(TABLE, rows=300, compression="lz4"),
    "stream": encoded(TABLE, pa.ipc.new_stream, rows=7),
    "gzip of a stream": gzip.compress(encoded(TABLE, pa.ipc.new_stream), mtime=0),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("mapped_bytes", [1, 1 << 30])
def test_every_row_comes_once_in_blocks_of_bounded_size(tmp_path, monkeypatch, how, mapped_bytes):
    monkeypatch.setattr(source, "BLOCK_ROWS", 100)
    monkeypatch.setattr(arrow_ipc, "_MAPPED_BYTES", mapped_bytes)
    result = read(write(tmp_path, "data", SAVED[how]), key="k", split_bytes=9000)
    assert (result.points, result.keys) == (TABLE["v"].to_pylist(), TABLE["k"].to_pylist())
    assert 10 <= len(result.blocks) <= 30
    assert max(block.size for block in result.blocks) <= 100


def test_geoarrows_fields_are_believed(tmp_path):
    metadata = {"ARROW:extension:name": "geoarrow.point", "ARROW:extension:metadata": '{"crs": "OGC:CRS84"}'}
    schema = pa.schema([("floors", pa.int64()), pa.field("at", pa.list_(pa.float64(), 3), metadata=metadata)])
    result = read(write(tmp_path, "a.arrow", encoded(pa.table([[1], [[10, 60, 5]]], schema=schema))))
    assert (result.dataset.geo, result.points) == (True, [[60, 10]])


@pytest.mark.parametrize("how", ["one batch", "stream"])
def test_a_cut_file_is_refused(tmp_path, how):
    with pytest.raises(InputError, match=r"cannot read .*a.arrow"):
        read(write(tmp_path, "a.arrow", SAVED[how][:-40]))
