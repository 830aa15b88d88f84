import json

import numpy as np

from pipelines import point_files
from tests.cli.running import assert_true_to, parquet


def test_the_example_reports_the_file(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 500))
    path = parquet(tmp_path / "a.parquet", x=x, y=y, other=x)
    point_files.main([str(path), "--columns", "x,y", "--sigma", "0.3", "--output", str(tmp_path / "report.jsonl")])
    assert_true_to(json.loads((tmp_path / "report.jsonl").read_text()), np.c_[x, y], 0.3)
