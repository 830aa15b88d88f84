"""Writes a small sample to try gk-beam on: towns of unequal size, with farms scattered between them.

python pipelines/make_sample.py sample.parquet
gk-beam stats sample.parquet --columns x,y --sigma 25
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

SIDE = 2000.0  # of the square region
TOWNS = 12
TOWN_RADIUS = 15.0  # under the suggested sigma of 25, so that a town counts as about one place
TOWN_POINTS = 20_000
FARMS = 60
DAYS = 3


def sample(seed: int = 0) -> pa.Table:
    """Returns the points, with the columns x, y, kind ("town" or "farm") and time."""
    rng = np.random.default_rng(seed)
    town_sizes = 1 / np.arange(1, TOWNS + 1)  # Zipf's law
    town_of_point = rng.choice(TOWNS, TOWN_POINTS, p=town_sizes / town_sizes.sum())
    town_centres = rng.uniform(0, SIDE, (TOWNS, 2))
    town_points = town_centres[town_of_point] + rng.normal(0, TOWN_RADIUS, (TOWN_POINTS, 2))
    farms = rng.uniform(0, SIDE, (FARMS, 2))
    x, y = np.concatenate([town_points, farms]).T
    time = np.datetime64("2024-01-01T00:00:00") + rng.integers(0, DAYS * 24 * 3600, len(x))
    return pa.table({"x": x, "y": y, "kind": ["town"] * TOWN_POINTS + ["farm"] * FARMS, "time": time})


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path, help="the Parquet file to write")
    path = parser.parse_args(argv).path
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(sample(), path)


if __name__ == "__main__":
    main()
