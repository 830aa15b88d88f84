import numpy as np
import pyarrow as pa

from gk_beam.neighbours.census import Census
from gk_beam.neighbours.members import Members
from gk_beam.transforms.rows import survey
from gk_beam.transforms.rows.batches import Batch


def test_the_counts_keep_every_workers_share(rng):
    """A lost share would only choose a worse route, which no test of densities sees."""
    members = Members(rng.normal(size=(300, 8)), np.arange(300.0)[::-1], np.arange(300, dtype=np.uint64) % 3)
    parts = [Batch(members.take(rows), rows < 150, pa.table({})) for rows in np.split(np.arange(300), 3)]
    census, by_key, _ = survey._add_counts(counts for part in parts for _, counts in survey._count(part))
    assert census == Census(sources=299, targets=150, total=299 * 150, lightest=1, dimension=8, itemsize=8)
    assert [column.tolist() for column in by_key] == [[0, 1, 2], [100, 100, 99], [50, 50, 50]]
