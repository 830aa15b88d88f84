import json
import math

import numpy as np
import pytest

from pipelines import embedding_diversity
from tests.support import truth

pytestmark = pytest.mark.slow


def test_it_counts_and_finds_the_redundant_rows(tmp_path, rng):
    vectors = rng.normal(size=(400, 64)).astype(np.float32)
    vectors[300:330] = vectors[300] + 0.05 * rng.normal(size=(30, 64))
    for name, part in (("a", vectors[:200]), ("b", vectors[200:])):
        np.save(tmp_path / f"{name}.npy", part)
    embedding_diversity.main([str(tmp_path / "*.npy"), "--cosine", "0.95", "--output", str(tmp_path / "out")])

    unit = vectors / np.linalg.norm(vectors.astype(np.float64), axis=1, keepdims=True)
    report = json.loads((tmp_path / "out.json").read_text())
    assert report["diversity_index"]["value"] == pytest.approx(truth(unit, math.sqrt(0.05 / math.log(2)))[-1], rel=1e-5)
    rows = json.loads((tmp_path / "out-redundant.json").read_text())
    assert len(rows) == embedding_diversity.LISTED
    assert all(row["file"].endswith("b.npy") and 100 <= row["row"] < 130 for row in rows)
