import numpy as np
import pytest

from gk_beam.sketches.sketch import DensitySketch
from gk_beam.streaming.state import PartialSketch
from gk_beam.streaming.windows import partial_sketches
from gk_beam.streaming.windows.partial_sketches import MergePartialSketchesFn
from tests.streams import assert_record

# Each batch is somewhere else, so that losing or repeating any one shows in every statistic.
BATCHES = np.random.default_rng(0).normal(size=(12, 20, 2)) + np.arange(12)[:, None, None] * 3


def partial_sketch_of(number):
    sketch = DensitySketch(1.0)
    sketch.update(BATCHES[number])
    return PartialSketch(
        2,
        sketch.to_bytes(),
        2**number,
        20,
        3**number,
        arrival_time=100 + (number + 5) % 12,
        watermark_at_read=50 - number,
    )


@pytest.mark.parametrize("shards", [1, 2, 5, 13])
@pytest.mark.parametrize(("unmerged", "max_bytes"), [(100, 1 << 20), (2, 1 << 20), (100, 1)])
def test_every_shard_and_every_count_reaches_the_merge(shards, unmerged, max_bytes, monkeypatch):
    monkeypatch.setattr(partial_sketches, "_MAX_UNMERGED", unmerged)
    fn = MergePartialSketchesFn(max_bytes)
    parts = (
        fn.add_inputs(fn.create_accumulator(), map(partial_sketch_of, range(i, 12, shards))) for i in range(shards)
    )
    merged = fn.extract_output(fn.merge_accumulators(parts))
    assert (merged.message_count, merged.row_count, merged.rejected_count) == (2**12 - 1, 240, (3**12 - 1) // 2)
    assert (merged.dimension, merged.arrival_time, merged.watermark_at_read) == (2, 100, 39)
    assert_record(DensitySketch.from_bytes(merged.sketch).report().to_dict(), np.vstack(BATCHES), 1.0)


def test_no_input_gives_none():
    fn = MergePartialSketchesFn(1 << 20)
    assert fn.extract_output(fn.compact(fn.merge_accumulators([]))) is None
