import json

import pyarrow as pa
import pytest

from gk_beam.errors import InputError
from gk_beam.tables.adapters import arrow
from tests.files.reading import read
from tests.files.stores import Store


def shard(x):
    return arrow.to_ipc_stream(pa.table({"x": [x]}))


def saved(prefix, listed, **state):
    """The files of save_to_disk, after a map has left its cache and an earlier save a shard."""
    state = {"_data_files": [{"filename": name} for name in listed], **state}
    files = {"state.json": json.dumps(state).encode(), "dataset_info.json": b"{}"}
    files |= {name: shard(x) for name, x in (listed | {"cache-0a.arrow": 99, "data-old.arrow": 99}).items()}
    return {prefix + name: content for name, content in files.items()}


@pytest.fixture(params=["local", "remote"])
def folder(request, tmp_path, monkeypatch):
    def fill(files):
        monkeypatch.setattr(Store, "objects", {f"memory://b/t/{name}": data for name, data in files.items()})
        for name, data in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(data)
        return str(tmp_path) if request.param == "local" else "memory://b/t"

    return fill


def test_a_saved_dataset_is_the_files_that_its_state_lists(folder):
    root = folder(files := saved("", {"b.arrow": 1, "a.arrow": 2}))
    for paths in ([root], [f"{root}/*"], [f"{root}/*.arrow"], [f"{root}/{name}" for name in sorted(files)]):
        assert read(*paths).points == [[1], [2]]
    assert read(f"{root}/a*").points == [[2]]
    assert read(f"{root}/cache-0a.arrow").points == [[99]]


def test_a_dataset_dict_is_its_splits_in_order(folder):
    files = saved("train/", {"a.arrow": 1}) | saved("test/", {"a.arrow": 2}) | saved("old/", {"a.arrow": 99})
    root = folder(files | {"dataset_dict.json": b'{"splits": ["train", "test"]}'})
    assert (read(root).points, read(f"{root}/test").points) == ([[1], [2]], [[2]])


def test_the_hubs_cache_has_no_state(folder):
    files = {"d-train.arrow": shard(1), "cache-0a_00000_of_00002.arrow": shard(99), "tmpab_12xyz": shard(99)}
    root = folder(files | {"dataset_info.json": b"{}"})
    assert read(root).points == read(f"{root}/*.arrow").points == [[1]]


def test_the_same_names_elsewhere_are_data(folder):
    root = folder({"a.arrow": shard(1), "cache-b.arrow": shard(2), "state.json": b'[{"x": 3}]'})
    assert read(root).points == [[1], [2], [3]]


def test_a_missing_shard_and_an_indices_mapping_are_refused(folder):
    files = saved("a/", {"1.arrow": 1, "2.arrow": 2}) | saved("b/", {"1.arrow": 1}, _indices_data_files=[{}])
    del files["a/2.arrow"]
    root = folder(files)
    with pytest.raises(InputError, match=r"lists 2\.arrow"):
        read(f"{root}/a")
    with pytest.raises(InputError, match="flatten_indices"):
        read(f"{root}/b")
