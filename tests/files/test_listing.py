"""Folders and globs, on disk and in a store."""

import os

import pytest

from gk_beam.errors import InputError
from tests.files.reading import read
from tests.files.stores import Store

CLUTTER = [
    "_SUCCESS",
    "._SUCCESS.crc",
    "README.md",
    "a.csv.sha256",
    ".0a1b.partial",
    "_temporary/0/a.csv",
    ".old/a.csv",
]


@pytest.fixture(params=["local", "remote"])
def folder(request, tmp_path):
    def fill(files):
        Store.objects = {f"memory://b/t/{name}": text.encode() for name, text in files.items()} | {"memory://b/t/": b""}
        Store.objects["memory://b/two.csv"] = b"x\n99\n"
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return str(tmp_path) if request.param == "local" else "memory://b/t"

    return fill


@pytest.mark.parametrize("ending", ["", "/", "/**", "/**/*"])
def test_markers_checksums_and_notes_are_passed_over(folder, ending):
    root = folder({"a.csv": "x\n1\n", "more/b.csv": "x\n2\n"} | dict.fromkeys(CLUTTER, "x\n99\n"))
    assert read(root + ending).points == [[1], [2]]


def test_so_they_are_where_a_shell_has_expanded_the_glob(folder):
    root = folder({"_a.csv": "x\n1\n", "README.md": "x\n99\n", "_SUCCESS": ""})
    assert read(*(f"{root}/{name}" for name in ("README.md", "_SUCCESS", "_a.csv"))).points == [[1]]
    assert read(f"{root}/*").points == [[1]]
    assert read(f"{root}/README.md").points == [[99]]


def test_partition_folders_are_columns_but_not_coordinates(folder):
    cities = {"S%C3%A3o%20Paulo": 1, "__HIVE_DEFAULT_PARTITION__": 2}
    root = folder({f"_day=1970-01-0{x + 1}/city={city}/w={x}/a.csv": f"x\n{x}\n" for city, x in cities.items()})
    result = read(root, key="city", time="_day", weight="w")
    assert (result.points, result.keys, result.weights) == ([[1], [2]], ["São Paulo", None], [1, 2])
    assert (result.times, read(root).points) == ([86_400e6, 172_800e6], [[1], [2]])


@pytest.mark.parametrize(
    ("table", "log", "data"),
    [
        ("Delta", "_delta_log/0.json", "k=a"),
        ("Delta", "_delta_log/0.json", "x7"),
        ("Iceberg", "metadata/v1.metadata.json", "data/k=a"),
        ("Hudi", ".hoodie/hoodie.properties", "k=a"),
    ],
)
def test_a_table_with_a_log_is_never_summed_file_by_file(folder, table, log, data):
    root = folder({f"t/{log}": "{}", f"t/{data}/a.csv": "x\n1\n", f"t/{data}/b.csv": "x\n2\n"})
    files = [f"{root}/t/{data}/{name}.csv" for name in "ab"]
    for paths in ([root], [f"{root}/t"], [f"{root}/t/**/*.csv"], [os.path.dirname(files[0])], files):
        with pytest.raises(InputError, match=f"/t is an? {table} table"):
            read(*paths)
    assert read(files[0]).points == [[1]]


def test_a_partition_gives_its_value_to_every_row(tmp_path):
    (folder := tmp_path / "city=Oslo").mkdir()
    (folder / "a.csv").write_text("x\n1\n2\n3\n4\n")
    result = read(tmp_path, key="city")
    assert (result.points, result.keys) == ([[1], [2], [3], [4]], ["Oslo"] * 4)
