import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.typehints.typehints import normalize

import gk_beam as gk
from gk_beam.transforms import shuffle


def test_large_values_cross_a_clusters_shuffle_in_fragments_of_any_order(rng):
    values = [rng.random(size) for size in (10, 50_000, 100_000)]
    write = shuffle._WriteChunksFn(None, may_fragment=True)
    write.start_bundle()
    chunks = [chunk for value in (*values, "of another type" * 20_000) for _, chunk in write.process((0, value))]
    assert max(len(data) for _, data, _, _ in chunks) == 128 << 10
    found = sorted(shuffle.read_chunks([chunks[i] for i in rng.permutation(len(chunks))], np.ndarray), key=len)
    assert [each.tolist() for each in found] == [each.tolist() for each in values]
    with pytest.raises(RuntimeError, match="lost a part"):
        list(shuffle.read_chunks(chunks[:3], np.ndarray))


def test_large_values_are_grouped_whole_or_merged_by_key():
    pairs = [("a", np.full(20_000, number)) for number in range(25)] + [("b", np.arange(3))]
    with beam.Pipeline("FnApiRunner") as pipeline:
        values = pipeline | beam.Create(pairs)
        grouped = values | "Group" >> shuffle.GroupLargeValues(str)
        sums = grouped | "Sums" >> beam.MapTuple(lambda key, arrays: (key, sorted(each.sum() for each in arrays)))
        assert_that(sums, equal_to([("a", [20_000 * number for number in range(25)]), ("b", [3])]), label="Grouped")
        merged = values | "Merge" >> shuffle.GroupLargeValues(str, sum)
        lists = merged | "Lists" >> beam.MapTuple(lambda key, array: (key, array.tolist()))
        assert_that(lists, equal_to([("a", [300] * 20_000), ("b", [0, 1, 2])]), label="Merged")


def steps_of(step):
    return [step, *(inner for part in step.parts for inner in steps_of(part))]


@pytest.mark.parametrize("transform", [gk.Score(1), gk.Thin(within=1), gk.Thin(keep=10)], ids=["score", "edge", "keep"])
def test_every_shuffle_of_rows_or_samples_takes_chunks(transform):
    """Flink fails on a record that is larger than a sort buffer. Only the check's few sums go as they are."""
    pipeline = beam.Pipeline("FnApiRunner")
    _ = pipeline | beam.Create([(np.zeros((1, 2)), pa.table({"id": [0]}))]) | transform
    steps, chunk = steps_of(pipeline.transforms_stack[0]), normalize(shuffle.Chunk)
    shuffles = [step for step in steps if isinstance(step.transform, beam.GroupByKey)]
    others = [step.full_label for step in shuffles if step.inputs[0].element_type.tuple_types[1] != chunk]
    assert (len(shuffles) > 5, [label for label in others if "SumChecks" not in label]) == (True, [])
