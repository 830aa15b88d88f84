"""A coder for elements that hold megabytes of arrays, which measures them without copying them.

Between any two steps, even fused ones, Beam samples elements to estimate their size, and its default coder does that by
pickling them. Of a few dozen large elements it samples about half, on every edge.
"""

import pickle
from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.coders.typecoders import registry

_Value = TypeVar("_Value")


class LargeValueCoder(beam.coders.Coder):
    def encode(self, value: Any) -> bytes:
        return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Any) -> int:
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
        return len(rest) + sum(array.raw().nbytes for array in arrays)

    def to_type_hint(self) -> Any:
        return Any


def large_value(cls: type[_Value]) -> type[_Value]:
    """Gives a class this coder, in the collections that declare it as their type."""
    registry.register_coder(cls, LargeValueCoder)
    return cls
