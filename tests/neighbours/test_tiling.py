import numpy as np

from gk_beam.neighbours.query_kinds import QueryKind
from gk_beam.neighbours.row_counts import RowCounts
from gk_beam.neighbours.search_rows import SearchRows
from gk_beam.neighbours.shard_map import Loads
from gk_beam.neighbours.tiling import Tiling
from gk_beam.sketches import points
from gk_beam.sketches.settings import Settings

ROWS, SAMPLED = 5_000_000, 50_000


def test_few_densities_of_a_city_are_summed_in_more_than_one_shard():
    """The widest tiles would shuffle least, but each would be cut into pieces that all its query rows must search."""
    tiling = Tiling(RowCounts(ROWS, ROWS, float(ROWS), 1.0, dimension=3, itemsize=8), QueryKind(200.0, density=True))
    degrees = np.random.default_rng(0).normal((40.75, -73.98), 0.045, (SAMPLED, 2))
    rows = SearchRows(points.embed(degrees, Settings(200.0, geo=True)), np.ones(SAMPLED))
    is_query = np.ones(SAMPLED, bool)
    tiling, shards = tiling.packed(Loads.merge([tiling.count_loads(rows, is_query)] * (ROWS // SAMPLED)))
    groups = tiling.partitioner(tiling.kind, shards).assign(rows, is_query).queries.shards
    assert shards.reference_pieces[groups].mean() < 1.25
