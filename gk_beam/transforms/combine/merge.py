"""Merges sketches that were made earlier, by the rule of `sketches/merging.py`."""

from collections.abc import Iterable
from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.pvalue import AsDict, PCollection
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import with_input_types, with_output_types

from gk_beam.sketches import merging
from gk_beam.sketches.accumulator import Accumulator, restore
from gk_beam.sketches.settings import Settings
from gk_beam.sketches.sketch import DensitySketch, unwrap, wrap
from gk_beam.sketches.stored import frame
from gk_beam.transforms.combine.fanout import CombineWithFanout
from gk_beam.transforms.combine.many_keys.batching import key_coder, key_type
from gk_beam.transforms.nested import NestedTransform
from gk_beam.transforms.shuffle import SpillingShuffle, read_chunks

_Key = TypeVar("_Key")


class MergeSketches:
    """Sketches or their stored bytes in, one `DensitySketch` out. Use `.Globally` or `.PerKey`.

    The result does not depend on the sketches' order. It has the largest budget, the smallest epsilon and delta, and
    every moment of any of them. On bounded input those limits are found first, over all of a key's windows. In a stream
    they cannot be, so sketches with equal limits are merged within those, and then combined for each result.
    """

    class Globally(NestedTransform):
        """One `DensitySketch` for each window that has any."""

        def __init__(self) -> None:
            super().__init__()

        def expand(self, sketches: PCollection[Any]) -> PCollection[DensitySketch]:
            if sketches.is_bounded:
                sketches = _with_common_limits(sketches | beam.WithKeys(None)) | beam.Values()
            merged: PCollection[Any] = sketches | beam.CombineGlobally(MergeFn()).without_defaults()  # type: ignore[no-untyped-call]
            return merged | beam.Filter(_is_sketch).with_output_types(DensitySketch)

    class PerKey(NestedTransform):
        """(key, sketch or bytes) in; (key, `DensitySketch`) out, for each window."""

        _keeps_keys = True

        def __init__(self) -> None:
            super().__init__()

        def expand(self, sketches: PCollection[tuple[_Key, Any]]) -> PCollection[tuple[_Key, DensitySketch]]:
            keyed = _with_common_limits(sketches) if sketches.is_bounded else sketches
            merged: PCollection[Any] = keyed | CombineWithFanout(MergeFn(), None)  # type: ignore[no-untyped-call]
            pair_type = beam.typehints.Tuple[key_type(sketches), DensitySketch]
            return merged | beam.Filter(lambda pair: _is_sketch(pair[1])).with_output_types(pair_type)


def _is_sketch(merged: Any) -> bool:
    """A trigger can fire an empty pane, which has no sketch."""
    return merged is not None


def _with_common_limits(keyed: Any) -> Any:
    """Raises each sketch's limits to those of its key. The side input has only the keys whose sketches differ.

    The sketches must wait until all have been seen, so a runner that would hold them in memory spills them.
    """
    coder, shuffle = key_coder(keyed), SpillingShuffle(keyed.pipeline)
    stored = keyed | "Encode" >> beam.MapTuple(_to_bytes)
    limits = (
        stored
        | "Limits" >> beam.MapTuple(lambda key, data: (coder.encode(key), {frame.read_frame(data)[0]}))
        | "AllWindows" >> beam.WindowInto(GlobalWindows())
        | "DistinctLimits" >> beam.CombinePerKey(lambda sets: set().union(*sets))
        | "MixedKeys" >> beam.Filter(lambda pair: len(pair[1]) > 1)
    )
    chunks = shuffle.to_chunks(stored, "Spill", grouped=False, key_type=key_type(keyed))
    shuffle.clear_after(raised := chunks | "RaiseLimits" >> beam.Map(_raise_limits, coder, AsDict(limits)))
    return raised


def _to_bytes(key: _Key, sketch: Any) -> tuple[_Key, bytes]:
    return key, sketch.to_bytes() if isinstance(sketch, DensitySketch) else bytes(memoryview(sketch))


def _raise_limits(pair: tuple[_Key, Any], coder: Any, limits: dict[bytes, set[Settings]]) -> tuple[_Key, Any]:
    key, (data,) = pair[0], read_chunks([pair[1]], bytes)
    mixed = limits.get(coder.encode(key))
    return key, wrap(merging.raise_limits(restore(data), merging.covering_settings(mixed))) if mixed else data


@with_input_types(Any)
@with_output_types(Any)
class MergeFn(beam.CombineFn):
    """Keeps one merged sketch for each set of limits. Having no settings of its own, it gives None for no input."""

    def create_accumulator(self) -> list[Accumulator]:
        return []

    def add_input(self, accumulator: list[Accumulator], element: DensitySketch | bytes) -> list[Accumulator]:
        sketch = unwrap(element) if isinstance(element, DensitySketch) else restore(element)
        if accumulator:
            accumulator[0].check_compatible(sketch)
        if (same_limits := next((part for part in accumulator if part.settings == sketch.settings), None)) is None:
            accumulator.append(same_limits := Accumulator(sketch.settings))
        same_limits.merge(sketch)
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[list[Accumulator]]) -> list[Accumulator]:
        rest = iter(accumulators)
        merged = next(rest, [])
        for accumulator in rest:
            for part in accumulator:
                self.add_input(merged, wrap(part))
        return merged

    def extract_output(self, accumulator: list[Accumulator]) -> DensitySketch | None:
        return wrap(merging.merge_all(accumulator)) if accumulator else None
