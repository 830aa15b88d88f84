"""Every file that the command touches, on an object store that lives in memory."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems

from gk_beam.files import remote
from gk_beam.files.dataset import open_dataset
from gk_beam.tables.selection import Selection
from tests.cli.running import assert_true_to, parquet, run, run_json
from tests.files.stores import Store
from tests.support import sketch_of


@pytest.fixture(params=["s3", "gcs"])
def store(request, monkeypatch):
    monkeypatch.setattr(Store, "like", request.param)
    monkeypatch.setattr(Store, "fetched", [])
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)


def test_inputs_outputs_and_scratch_files(tmp_path):
    points = np.random.default_rng(0).normal(size=(200, 2))
    inputs = {
        "memory://b/in/a.parquet": parquet(tmp_path / "a", x=points[:100, 0], y=points[:100, 1]).read_bytes(),
        "memory://b/in/b.csv": "\n".join(["x,y", *(f"{x},{y}" for x, y in points[100:].tolist()), "1,"]).encode(),
    }
    Store.objects = dict(inputs)
    outputs = {flag: f"memory://b/out/{flag}.parquet" for flag in ("output", "rejected", "save")}
    flags = [f"--{flag}={path}" for flag, path in outputs.items()]
    done = run("stats", "memory://b/in/*", "--sigma", 1, "--temp_location=memory://b/tmp", *flags)
    assert done.status == 0, done.err
    assert set(Store.objects) == {*inputs, *outputs.values()}
    assert pq.read_table(pa.BufferReader(Store.objects[outputs["rejected"]]))["row"].to_pylist() == [100]
    assert_true_to(run_json("merge", outputs["save"])[0][0], points, 1)


def test_merge_takes_a_folder_and_passes_over_what_a_crash_left(store):
    points = np.arange(6.0).reshape(3, 2)
    sketches = {"a.gks": points[:1], "more/b.gks": points[1:], ".0a1b.partial": points[1:]}
    Store.objects = {f"memory://b/s/{name}": sketch_of(part).to_bytes() for name, part in sketches.items()}
    for pattern in ("memory://b/s", "memory://b/s/", "memory://b/s/**"):
        assert_true_to(run_json("merge", pattern)[0][0], points, 1)


def test_reads_and_seeks_give_the_files_bytes(store, rng):
    data = rng.bytes(300_000)
    Store.objects = {"memory://b/a": data}
    with remote.open_file("memory://b/a") as file:
        for place, size in rng.integers(0, [310_000, 70_000], (200, 2)).tolist():
            file.seek(*((place - len(data), 2) if size % 2 else (place, 0)))
            assert file.read(size) + file.read(9) == data[place : place + size + 9]


def large(kind):
    """About 10 MB of 1-D points, beside text that no job needs."""
    x = np.random.default_rng(0).random(450_000)
    table, file = pa.table({"x": x, "note": np.char.add("note no. ", x.astype("U8"))}), io.BytesIO()
    if kind == "npy":
        np.save(file, np.tile(x, 3))
    elif kind == "jsonl":
        file.writelines(b'{"x": %r}\n' % value for value in x.tolist())
    elif kind == "vectors.parquet":
        pq.write_table(pa.table({"v": pa.ListArray.from_arrays(np.arange(450_001) * 3, np.repeat(x, 3))}), file)
    else:
        {"parquet": pq.write_table, "csv": pyarrow.csv.write_csv}[kind](table, file)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["parquet", "vectors.parquet", "csv", "jsonl", "npy"])
@pytest.mark.slow
def test_planning_fetches_little_and_a_job_little_more_than_the_data(store, kind):
    Store.objects = {(path := f"memory://b/a.{kind}"): large(kind)}
    open_dataset([path], Selection()).splits(1 << 20)
    assert sum(Store.fetched) < 1_500_000
    Store.fetched.clear()
    (record,), _ = run_json("stats", path, "--sigma", 1)
    assert record["n"] == 450_000 * (3 if kind == "npy" else 1)
    assert sum(Store.fetched) < 1.3 * len(Store.objects[path])
    assert len(Store.fetched) < 60


def test_a_remote_files_columns_are_judged_by_what_the_job_read(store):
    Store.objects = {"memory://b/a.csv": b"n,x\n" + b"".join(b"%d,0.5\n" % i for i in range(50))}
    assert "n looks like an id" in run("stats", "memory://b/a.csv", "--sigma", 1).err
