import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from pipelines import clean_training_set
from tests.cli.running import parquet

pytestmark = pytest.mark.slow


def test_one_of_each_pair_is_kept_whole(tmp_path, rng):
    vectors = np.tile(rng.normal(size=(50, 64)), (2, 1)) + 0.05 * rng.normal(size=(100, 64))
    for i, rows in enumerate(np.split(np.arange(100), 2)):
        parquet(tmp_path / f"in-{i}.parquet", id=rows, text=rows.astype(str), embedding=vectors[rows].tolist())
    clean_training_set.main([str(tmp_path / "in-*"), "--cosine", "0.95", "--output", str(tmp_path / "out")])

    kept = [row for path in tmp_path.glob("out-*.parquet") for row in pq.read_table(path).to_pylist()]
    dropped = [json.loads(line) for path in tmp_path.glob("*.jsonl") for line in path.read_text().splitlines()]
    assert sorted(row["id"] % 50 for row in kept) == list(range(50))
    assert all(row == {"id": row["id"], "text": str(row["id"]), "embedding": list(vectors[row["id"]])} for row in kept)
    assert {(row["duplicate_of"], row["id"]) for row in dropped} == {(r["id"], (r["id"] + 50) % 100) for r in kept}
