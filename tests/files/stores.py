"""Object stores that live in memory and count what is fetched, behind the readers of Beam's own stores."""

import io
from types import SimpleNamespace
from typing import ClassVar

from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.filesystemio import Downloader, DownloaderStream, Uploader, UploaderStream
from apache_beam.io.localfilesystem import LocalFileSystem


class Blob(Downloader, Uploader):
    def __init__(self, path):
        self.path, self.parts = path, []

    @property
    def size(self):
        return len(Store.objects[self.path])

    def get_range(self, start, end):
        Store.fetched.append(len(data := Store.objects[self.path][start:end]))
        return data

    def put(self, data):
        self.parts.append(bytes(data))

    def finish(self):
        Store.objects[self.path] = b"".join(self.parts)


class Store(LocalFileSystem):
    objects: ClassVar = {}
    fetched: ClassVar = []  # the size of each request
    like = "s3"

    def __init__(self, pipeline_options):
        self.options = pipeline_options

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
        blob = Blob(path)
        if self.like == "s3":
            assert self.options is not None, "as S3's filesystem does"
            return io.BufferedReader(DownloaderStream(blob), 16 << 20)
        from apache_beam.io.gcp.gcsio import BeamBlobReader

        def download(start, end, **_):
            return blob.get_range(start, None if end is None else end + 1)

        return BeamBlobReader(SimpleNamespace(size=blob.size, chunk_size=None, download_as_bytes=download))

    def create(self, path, *_, **__):
        return io.BufferedWriter(UploaderStream(Blob(path)))

    def rename(self, sources, destinations):
        for source, destination in zip(sources, destinations, strict=True):
            self.objects[destination] = self.objects.pop(source)

    def delete(self, paths):
        for path in paths:
            self.objects.pop(path, None)
