import pickle

import numpy as np
import pytest

from gk_beam.neighbours.partition_plan import LargeKey, PartitionPlan
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.shard_map import ShardMap
from gk_beam.row_search import scores, shards
from gk_beam.sketches.settings import Settings


@pytest.mark.parametrize("shard_count", [1000, 160_000, 7_000_000])
def test_a_batchs_results_fit_one_worker_however_many_shards_answer(shard_count):
    probes, kind = 384, scores.query_kind(Settings(1), against=False)
    counts, large = RowCounts(10**9, 10**9, dimension=384), {0: LargeKey(shard_count, probes, True)}
    plan = PartitionPlan(counts, ShardMap.of_groups(np.zeros(1, np.int64)), None, large)
    answers = min(plan.max_batch_rows * probes, shard_count)
    rows = -(-plan.max_batch_rows * probes // answers)
    answer = shards._ShardResults(np.arange(rows, dtype=np.int32), kind.empty_results(rows), None)
    assert answers * len(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL)) < 256 << 20
