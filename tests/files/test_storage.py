"""Every file that the command touches, on an object store that lives in memory."""

import io
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.filesystemio import Downloader, DownloaderStream, Uploader, UploaderStream
from apache_beam.io.localfilesystem import LocalFileSystem

from tests.cli.running import assert_true_to, parquet, run, run_json


class Blob(Downloader, Uploader):
    def __init__(self, path):
        self.path, self.parts = path, []

    @property
    def size(self):
        return len(Store.objects[self.path])

    def get_range(self, start, end):
        return Store.objects[self.path][start:end]

    def put(self, data):
        self.parts.append(bytes(data))

    def finish(self):
        Store.objects[self.path] = b"".join(self.parts)


class Store(LocalFileSystem):
    objects: ClassVar = {}

    @classmethod
    def scheme(cls):
        return "memory"

    def has_dirs(self):
        return False

    def split(self, path):
        return tuple(path.rsplit("/", 1))

    def _list(self, prefix):
        return [FileMetadata(path, len(data)) for path, data in self.objects.items() if path.startswith(prefix)]

    def exists(self, path):
        return path in self.objects

    def metadata(self, path):
        return FileMetadata(path, len(self.objects[path]))

    def open(self, path, *_, **__):
        return io.BufferedReader(DownloaderStream(Blob(path)))

    def create(self, path, *_, **__):
        return io.BufferedWriter(UploaderStream(Blob(path)))

    def rename(self, sources, destinations):
        for source, destination in zip(sources, destinations, strict=True):
            self.objects[destination] = self.objects.pop(source)

    def delete(self, paths):
        for path in paths:
            self.objects.pop(path, None)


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
