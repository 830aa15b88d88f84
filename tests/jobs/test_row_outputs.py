"""`score` and `thin` with a star in their outputs, against the same commands with single files."""

import os
from collections import Counter
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from gk_beam.files.output import sorted_runs, thinned_files
from gk_beam.jobs import batch, row_outputs, thin_job, thin_summary
from tests.cli.running import failure, parquet, run
from tests.files.stores import Store
from tests.support import clumps


@pytest.fixture(autouse=True)
def _points(tmp_path, monkeypatch, rng):
    """A file that is cut into splits of several runs, with a rejected row, and a second file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch, "_MIN_SPLIT_BYTES", 1000)
    monkeypatch.setattr(sorted_runs, "_RUN_BYTES", 4096)
    lines = [f"{i:03},{x!r},{y!r}" for i, (x, y) in enumerate(clumps(rng, 600, 2, 15).tolist())]
    lines.insert(7, "bad,,")
    for name, part in (("a", lines[:450]), ("b", lines[450:])):
        Path(f"{name}.csv").write_text("\n".join(["code,x,y", *part, ""]))


def succeed(command, flags):
    done = run(command, "a.csv", "b.csv", "--columns", "x,y", *flags.split())
    assert done.status == 0, done.err
    return done.err


def test_the_parts_of_thin_and_its_summary_are_those_of_single_files(monkeypatch):
    single = succeed("thin", "--within 1 --output kept.csv --dropped dropped.parquet")
    monkeypatch.setattr(thin_job, "SPLIT_BYTES", 1000)  # so that the workers also find the columns' types
    monkeypatch.setattr(thin_summary, "_GROUP_SHARDS", 7)
    said = succeed("thin", "--within 1 --output k/p-*.csv --dropped d/p-*.parquet --direct_num_workers=3")
    assert sorted(os.listdir("k")) == [f"p-0000{i}-of-00003.csv" for i in range(3)]
    assert duckdb.sql("from 'k/p-*.csv'").fetchall() == duckdb.sql("from 'kept.csv'").fetchall()
    dropped = pq.read_table("d")
    assert dropped == pq.read_table("dropped.parquet")
    assert said.replace("k/p-*", "kept").replace("d/p-*", "dropped") == single

    def name(row):
        return "{file}:{row}".format(**row)

    rows = sorted(dropped.to_pylist(), key=lambda row: tuple(row["duplicate_of"].values()))
    groups = Counter(name(row["duplicate_of"]) for row in rows).most_common(5)
    first_copies = {(row["likeness"], name(row["duplicate_of"])): row for row in reversed(rows)}
    least = [first_copies[pair] for pair in sorted(first_copies)[:5]]
    assert [line.split() for line in said.splitlines() if line.startswith(" ")] == [
        *([str(size), match] for match, size in groups),
        *([f"{row['likeness']:.4f}", name(row), name(row["duplicate_of"])] for row in least),
    ]


@pytest.mark.slow
def test_the_parts_of_score_on_a_store_are_the_single_file(monkeypatch):
    monkeypatch.setattr(Store, "objects", {})
    single = succeed("score", "--sigma 1 --against b.csv --output s.csv")
    monkeypatch.setattr(row_outputs, "SPLIT_BYTES", 8000)
    said = succeed("score", "--sigma 1 --against b.csv --output memory://b/s/*.csv --temp_location memory://b/tmp")
    assert said.replace("memory://b/s/*", "s") == single
    assert sorted(Store.objects) == [f"memory://b/s/0000{i}-of-00003.csv" for i in range(3)]
    for name, content in Store.objects.items():
        Path(os.path.basename(name)).write_bytes(content)
    parts = pd.concat(map(pd.read_csv, sorted(Path().glob("*-of-*"))), ignore_index=True)
    pd.testing.assert_frame_equal(parts, pd.read_csv("s.csv"))


@pytest.mark.slow
def test_an_index_that_is_only_metadata_stays_with_its_rows_in_every_part():
    frame = pd.DataFrame({"x": np.arange(900.0) // 2}, pd.RangeIndex(100, 1000, name="n"))
    frame.to_parquet("in.parquet", row_group_size=100)
    flags = "--within 0 --prefer x --columns x --output kept/*.parquet --dropped dropped.parquet --direct_num_workers=3"
    assert run("thin", "in.parquet", *flags.split()).status == 0
    kept, dropped = pd.read_parquet("kept"), pd.read_parquet("dropped.parquet")
    assert (len(os.listdir("kept")), len(kept), sorted([*kept.index, *dropped.index])) == (3, 450, [*frame.index])
    pd.testing.assert_frame_equal(kept, frame.loc[kept.index])


@pytest.mark.slow
def test_a_job_that_fails_among_its_parts_leaves_the_earlier_result(monkeypatch):
    def files():
        return {path: path.read_bytes() for path in Path("out").rglob("*")}

    def fail_in_the_second_file(writer, decisions, locator):
        if locator.locate_positions(decisions[0])[0]["file"].as_py() == "b.csv":
            raise OSError("the disk is full")
        return add_columns(writer, decisions, locator)

    flags, add_columns = "--output out/k-*.csv --dropped out/d-*.csv", thinned_files.ThinnedFileWriter._added_columns
    succeed("thin", f"--within 1 {flags}")
    before = files()
    monkeypatch.setattr(thinned_files.ThinnedFileWriter, "_added_columns", fail_in_the_second_file)
    assert "the disk is full" in failure("thin", "a.csv", "b.csv", "--columns", "x,y", "--within", 2, *flags.split())
    assert (files(), len(before)) == (before, 4)


def test_a_store_that_cannot_be_written_is_refused_and_a_large_single_file_draws_a_warning(monkeypatch):
    def refuse(*_, **__):
        raise OSError("access denied")

    monkeypatch.setattr(batch.BatchJob, "pipeline", refuse)
    monkeypatch.setattr(Store, "create", refuse)
    monkeypatch.setattr(row_outputs, "_LARGE_INPUT_BYTES", 10)
    command = "score", parquet("in.parquet", x=[1.0]), "--sigma", 1, "--output"
    assert "cannot write memory://b/s-*.csv: access denied" in failure(*command, "memory://b/s-*.csv")
    cases = ("s.csv", "--runner=FlinkRunner"), ("s-*.csv", "--runner=FlinkRunner"), ("s.csv",)
    assert ["with a star" in run(*command, *case).err for case in cases] == [True, False, False]


def test_flink_gets_a_split_for_each_task_and_a_warning_if_they_are_too_few(monkeypatch):
    def stop(job):
        raise OSError(f"{len(job.splits)} splits")

    monkeypatch.setattr(batch.BatchJob, "pipeline", stop)
    monkeypatch.setattr(batch, "_MIN_SPLIT_BYTES", 1)
    monkeypatch.setattr(row_outputs, "_FLINK_TASK_BYTES", 30_000)
    np.save("in.npy", np.zeros((10_000, 1)))  # 80 kB
    command = "score", "in.npy", "--sigma", 1, "--output", "s-*.csv", "--runner=FlinkRunner", "--parallelism"
    two, three = (run(*command, tasks).err for tasks in (2, 3))
    assert "--parallelism of at least 3" in two and "2 splits" in two
    assert "--parallelism" not in three and "3 splits" in three
