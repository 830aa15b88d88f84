"""A two-level combine for hot keys that keeps late data.

Beam's own `with_hot_key_fanout` passes its input through `WindowInto` again, which resets the allowed lateness to 0,
and it pickles accumulators whatever coder the CombineFn names.
"""

import copy
import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing

from gk_beam.runners import beam_internals
from gk_beam.sketches.settings import integer


def shard_count(fanout: int | None) -> int:
    """Checks the option `fanout`. None means one shard."""
    return 1 if fanout is None else integer("fanout", fanout, 1, 2**31)


class CombineWithFanout(beam.PTransform[Any, Any]):
    """`beam.CombinePerKey(combine_fn)`, with each key's work spread over `fanout` shards first.

    Windows, triggers, accumulation mode and allowed lateness stay as they are. None or 1 means no first level, and
    nor is there one where it would change the panes: with windows that merge, or a trigger that counts or finishes.
    """

    def __init__(self, combine_fn: beam.CombineFn, fanout: int | None) -> None:
        super().__init__()
        self._combine_fn = combine_fn
        self._fanout = shard_count(fanout)

    def display_data(self) -> dict[str, Any]:
        return {"fanout": self._fanout}

    def expand(self, keyed: Any) -> Any:
        if self._fanout == 1 or not _can_shard(keyed.windowing):
            return keyed | "Combine" >> beam.CombinePerKey(self._combine_fn)
        # A shard passes on only what is new in each pane, or an accumulating second level would count it again.
        sharded = keyed | "Shard" >> beam.ParDo(ShardFn(self._fanout))
        beam_internals.set_accumulation_mode(sharded, trigger.AccumulationMode.DISCARDING)
        combined = sharded | "CombineShards" >> beam.CombinePerKey(_FirstLevel(self._combine_fn))
        partial = combined | "Unshard" >> beam.MapTuple(_unshard)
        beam_internals.set_accumulation_mode(partial, keyed.windowing.accumulation_mode)
        return partial | "Combine" >> beam.CombinePerKey(_SecondLevel(self._combine_fn))


class ShardFn(beam.DoFn):
    """Turns (key, value) into ((key, shard), value), with one shard a bundle so that lifted combines stay small."""

    def __init__(self, fanout: int) -> None:
        self._fanout = fanout

    def start_bundle(self) -> None:
        # Not `random`, which a pipeline may have seeded alike on every worker.
        self._shard = secrets.randbelow(self._fanout)

    def process(self, element: tuple[Any, Any]) -> Iterator[tuple[tuple[Any, int], Any]]:
        key, value = element
        yield (key, self._shard), value


def _unshard(sharded_key: tuple[Any, int], value: Any) -> tuple[Any, Any]:
    return sharded_key[0], value


def _can_shard(windowing: Windowing) -> bool:
    """Whether two levels would give the same panes as one."""
    # A shard sees only some of a session's elements, and would close it at a gap that the others fill.
    if windowing.windowfn.is_merging():
        return False
    trigger_fn = windowing.triggerfn
    if isinstance(trigger_fn, trigger.AfterWatermark):
        # Without a late trigger it finishes, and the second level would drop the shards' late panes or keep too many.
        keeps_late_panes = bool(trigger_fn.late or not windowing.allowed_lateness)
        return keeps_late_panes and all(map(_ignores_counts, filter(None, [trigger_fn.early, trigger_fn.late])))
    return isinstance(trigger_fn, trigger.DefaultTrigger | trigger.Always) or _ignores_counts(trigger_fn)


def _ignores_counts(trigger_fn: Any) -> bool:
    """Whether a trigger repeats, and is as ready for a shard's share of the elements as for all of them."""
    inner = trigger_fn.underlying if isinstance(trigger_fn, trigger.Repeatedly) else None
    return isinstance(inner, trigger.AfterProcessingTime | trigger.Always) or inner == trigger.AfterCount(1)


class _Level(beam.CombineFn):
    """What both levels leave to the wrapped CombineFn."""

    def __init__(self, combine_fn: beam.CombineFn) -> None:
        # Fused levels would otherwise share one object, and set it up and tear it down twice.
        self._fn: Any = copy.deepcopy(combine_fn)

    def setup(self) -> None:
        self._fn.setup()

    def create_accumulator(self) -> Any:
        return self._fn.create_accumulator()

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return self._fn.merge_accumulators(accumulators)

    def compact(self, accumulator: Any) -> Any:
        return self._fn.compact(accumulator)

    def get_accumulator_coder(self) -> Any:
        return self._fn.get_accumulator_coder()

    def teardown(self) -> None:
        self._fn.teardown()

    def display_data(self) -> dict[str, Any]:
        return {"combine_fn": self._fn}


class _FirstLevel(_Level):
    """Combines inputs into an encoded accumulator, which, being bytes, no later pane can change."""

    def add_input(self, accumulator: Any, element: Any) -> Any:
        return self._fn.add_input(accumulator, element)

    def add_inputs(self, accumulator: Any, elements: Iterable[Any]) -> Any:
        return self._fn.add_inputs(accumulator, elements)

    def extract_output(self, accumulator: Any) -> Any:
        return self.get_accumulator_coder().encode(self.compact(accumulator))


class _SecondLevel(_Level):
    """Merges the encoded accumulators into the output."""

    def add_input(self, accumulator: Any, element: bytes) -> Any:
        return self.merge_accumulators([accumulator, self.get_accumulator_coder().decode(element)])

    def extract_output(self, accumulator: Any) -> Any:
        return self._fn.extract_output(accumulator)
