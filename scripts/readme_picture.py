"""Draws docs/picture.png: `python -m scripts.readme_picture`."""

import matplotlib.pyplot as plt
import numpy as np

import gk_beam as gk
from pipelines import make_sample

SIGMA = 25.0


def main() -> None:
    table = make_sample.sample()
    points = np.stack([table["x"], table["y"]], axis=1)
    sigmas = np.geomspace(0.25, 2500, 29)
    diversities = []
    for sigma in sigmas:
        sketch = gk.DensitySketch(sigma)
        sketch.update(points)
        diversities.append(sketch.report().diversity_index.value)
    diversity = gk.exact(points, SIGMA).diversity_index.value

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), width_ratios=(1, 1.5), layout="constrained")
    left.scatter(*points.T, s=5, linewidths=0)
    left.set(title=f"{len(points):,} points: {make_sample.TOWNS} towns, {make_sample.FARMS} farms", aspect="equal")
    right.loglog(sigmas, diversities)
    right.plot(SIGMA, diversity, "o")
    right.annotate(f"{diversity:.0f} places at sigma {SIGMA:g}", (SIGMA, diversity), (8, 6), textcoords="offset points")
    right.set(
        title="How many are really different?", xlabel="sigma: how close counts as alike", ylabel="diversity index"
    )
    for axis in (right.xaxis, right.yaxis):
        axis.set_major_formatter("{x:,g}")
    figure.savefig("docs/picture.png", dpi=100)


if __name__ == "__main__":
    main()
