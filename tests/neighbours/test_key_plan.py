import math

import numpy as np

from gk_beam.neighbours import shard_map
from gk_beam.neighbours.key_plan import KeyPlan
from gk_beam.neighbours.kmeans_lists import Lists
from gk_beam.neighbours.search_rows import SearchRows

ROWS, SAMPLED, ROW_BYTES = 1_000_000, 20_000, 1064


def test_on_one_machine_whole_lists_fill_the_fewest_shards():
    """A row's lists are far apart in their order, so cutting every list into pieces would shuffle the least."""
    rng = np.random.default_rng(0)
    plan = KeyPlan(Lists(rng.normal(size=(2000, 4)), [], 1.0), probes=20)
    rows = SearchRows(np.zeros((SAMPLED, 4)), np.ones(SAMPLED), nearest_lists=rng.integers(2000, size=(SAMPLED, 20)))
    loads = plan.count_loads(rows, np.ones(SAMPLED, bool))
    shards = plan.packed(loads, SAMPLED / ROWS, ROW_BYTES, holds_queries=False).shard_map
    assert shards.reference_pieces.max() == 1
    assert shards.shards == math.ceil(ROWS * ROW_BYTES / shard_map.SHARD_BYTES)
