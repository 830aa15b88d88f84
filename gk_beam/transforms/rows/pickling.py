"""Pickles rows whose class a worker cannot import.

Beam ships the classes of the user's script by value. In another process, plain pickle cannot find such a class by its
name. So a row of such a class carries the class with it, which takes a kilobyte or two.
"""

import functools
import io
import pickle
from typing import Any

from apache_beam.coders.coders import CloudpickleCoder

_encode_class = functools.cache(CloudpickleCoder().encode)


def pickle_row(row: Any) -> bytes:
    """Returns bytes that `pickle.loads` reads in any worker."""
    try:
        return pickle.dumps(row, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError):
        _ClassByValuePickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(row)
        return file.getvalue()


class _ClassByValuePickler(pickle.Pickler):
    """Uses cloudpickle for classes alone. That is slow, so each class is encoded and decoded once in a process."""

    def reducer_override(self, value: Any) -> Any:
        is_local_class = isinstance(value, type) and (value.__module__ == "__main__" or "<" in value.__qualname__)
        return (_decode_class, (_encode_class(value),)) if is_local_class else NotImplemented


@functools.cache
def _decode_class(data: bytes) -> Any:
    return CloudpickleCoder().decode(data)
