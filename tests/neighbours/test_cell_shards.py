from collections import defaultdict

import numpy as np
import pytest

from gk_beam.neighbours import cell_shards
from gk_beam.neighbours.cell_shards import CellPartitioner
from gk_beam.sketches.sketch import unwrap
from gk_beam.sketches.spectrum import Spectrum
from tests.support import estimates, holds, sketch_of, truth


@pytest.mark.parametrize(("dimension", "side"), [(1, 5000), (2, 150), (3, 60)])
def test_shards_add_up_to_one_table_of_all_the_cells(dimension, side, rng, monkeypatch):
    """A few points are so heavy that they matter to others six sigmas away."""
    monkeypatch.setattr(cell_shards, "SHARD_CELLS", 500)
    points, weights = rng.random((6000, dimension)) * side, np.where(np.arange(6000) % 100, 1.0, 1e8)
    sketch = unwrap(sketch_of(points, weights, max_bytes=16 << 10))
    partitioner, shards = CellPartitioner.for_sketch(sketch), defaultdict(list)
    for rows in np.split(np.arange(6000), 3):
        for chunk in partitioner.partition(points[rows], weights[rows]):
            shards[chunk.shard].append(chunk)
    spectra = []
    for number, chunks in shards.items():
        shard = cell_shards.CellShard(partitioner, number)
        for chunk in chunks:
            shard.add(chunk)
        spectra += shard.spectra()
    assert len(spectra) > 3
    whole, expected = Spectrum.concatenate(spectra), truth(points, weights=weights)
    for order, one_table in estimates(sketch_of(points, weights, moments=(2, 3)).report()).items():
        assert whole.total(order).value == pytest.approx(one_table.value, rel=2e-5)
        assert holds(whole.total(order), expected[order])
