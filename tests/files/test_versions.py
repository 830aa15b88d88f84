"""Inputs that change between planning and reading, or during a read."""

import os
import time
from dataclasses import replace

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.io.filesystem import FileMetadata

import gk_beam as gk
from gk_beam.errors import InputError
from gk_beam.files import reader, versions
from gk_beam.files.dataset import open_dataset
from gk_beam.files.formats.binary import npy
from gk_beam.tables.selection import Selection
from tests.files.reading import write
from tests.files.stores import Store

CHANGED = "was changed, replaced or removed"


def plan(path):
    return open_dataset([str(path)], Selection())


def count_rows(dataset):
    return sum(rows.size for rows in reader.read_dataset(dataset))


def overwrite(path, offset, data):
    """Changes bytes in place and restores the mtime, as `cp -p` does. It waits for the clock of ctime to tick."""
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(data)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("content", ["x\n2\n1\n", "x\n1\n2\n3\n", "", "\0\0", None])
def test_a_replaced_file_is_an_error(tmp_path, content):
    dataset, before = plan(path := write(tmp_path, "a.csv", "x\n1\n2\n")), path.stat()
    path.unlink()
    if content is not None:
        os.utime(write(tmp_path, "a.csv", content), ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match=f"a.csv {CHANGED}"):
        count_rows(dataset)


def test_one_value_of_a_large_file_counts_though_its_size_and_mtime_stay(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros(200_000))
    dataset = plan(path)
    overwrite(path, 100_000, b"\1")
    with pytest.raises(InputError, match=CHANGED):
        count_rows(dataset)


def test_a_small_file_may_be_touched(tmp_path):
    dataset = plan(path := write(tmp_path, "a.csv", "x\n1\n2\n"))
    os.utime(path, (1, 1))
    assert count_rows(dataset) == 2


def test_another_mount_may_show_other_times_but_no_change_during_the_read(tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "BLOCK_BYTES", 800_000)
    np.save(path := tmp_path / "a.npy", np.zeros(200_000))
    with monkeypatch.context() as launcher:
        launcher.setattr(versions.platform, "node", lambda: "another host")
        dataset = plan(path)
    os.utime(path, (1, 1))
    assert count_rows(dataset) == 200_000
    next(blocks := reader.read_dataset(dataset))
    overwrite(path, 100_000, b"\1")
    with pytest.raises(InputError, match=CHANGED):
        next(blocks)


def test_read_points_fails_its_pipeline(tmp_path):
    transform = gk.ReadPoints(write(tmp_path, "a.csv", "x\n1\n2\n"))
    write(tmp_path, "a.csv", "x\n2\n1\n")
    with pytest.raises(Exception, match=CHANGED), beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | transform


@pytest.fixture
def clock(monkeypatch):
    """The times that the store gives: in a listing, and then for each request about one object."""
    times = {"listed": 1000.25, "now": 1000.25, "requests": 0}

    def metadata(self, path):
        times["requests"] += 1
        return FileMetadata(path, len(Store.objects[path]), times["now"])

    monkeypatch.setattr(Store, "objects", {"memory://b/in/a.csv": b"x\n1\n2\n"})
    monkeypatch.setattr(Store, "metadata", metadata)
    listed = FileMetadata("memory://b/in/a.csv", 6, times["listed"])
    monkeypatch.setattr(Store, "_list", lambda _, prefix: [listed] * listed.path.startswith(prefix))
    return times


@pytest.mark.parametrize(("now", "is_changed"), [(1000.25, False), (1000, False), (1000.5, True), (4600.25, True)])
def test_an_object_is_judged_by_its_time(clock, now, is_changed):
    dataset, clock["now"] = plan("memory://b/in/*"), now
    if is_changed:
        with pytest.raises(InputError, match=CHANGED):
            count_rows(dataset)
    else:
        assert (count_rows(dataset), clock["requests"]) == (2, 2)


def test_a_worker_in_another_time_zone_may_be_an_hour_off(clock):
    clock["now"] += 3600
    version = versions.RemoteVersion("memory://b/in/a.csv", 6, clock["listed"], ("A", "B"))
    assert version.is_current()
    assert not replace(version, time_zone=time.tzname).is_current()
    assert not replace(version, size=7).is_current()
