import pytest

from gk_beam.errors import InputError
from gk_beam.files.formats import compression
from tests.cli.running import parquet
from tests.files.reading import read, write, zipped


def test_a_zipped_table_of_any_format(tmp_path):
    tables = {
        "a.csv": "x,y\n1,2\n",
        "a.jsonl": '{"x": 1, "y": 2}',
        "a": parquet(tmp_path / "p", x=[1], y=[2]).read_bytes(),
    }
    for name, content in tables.items():
        members = {"README.txt": "5,6", "export/": "", f"export/{name}": content, f"__MACOSX/export/._{name}": "\0"}
        assert read(write(tmp_path, "data.zip", zipped(members))).points == [[1, 2]]


def test_an_archive_of_several_tables_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"data.zip: .* 2 files \(a.csv, b.csv\)"):
        read(write(tmp_path, "data.zip", zipped({"a.csv": "1", "b.csv": "2"})))


@pytest.mark.parametrize("name", ["a.csv", "a.npy", "xl/workbook.xml"])
def test_an_archive_that_unpacks_too_far_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(compression, "ANY_RATIO_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to 2 MiB, past the limit of 1 MiB or 200 times"):
        read(write(tmp_path, "data.zip", zipped({name: "0\n" * (1 << 20)})))
