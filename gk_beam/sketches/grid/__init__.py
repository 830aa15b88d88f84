"""Summaries on a grid, for points of up to three dimensions.

Batches of points come in, and estimates of the diversity index and the moments go out. Read `summary` first. It adds
points to a table of cells (`cells`), from which `cell_densities` computes every statistic while the table fits the
budget. After that, three sketches share the budget: a hash sample of tiles for the diversity index (`tiles`,
`box_counts`, `tile_estimate`), AMS counters for M1 (`ams`), and a reservoir for the higher moments, whose upper bound
`missed_clusters` tightens. `envelope` is the paper's own algorithm for the diversity index, `peaks` finds hot spots,
and `row_densities` gives each row its density.

- A fine cell is about half a sigma wide, and a coarse cell twice that. A cell's key is its integer coordinates.
- A cell Gaussian is a cell taken as a Gaussian with the weight, mean and covariance of its points.
- A cell's cubature points are up to two points an axis with that same weight, mean and covariance. They take its place
  in the sketches that accept only points.
- A box is 1, 2 or 4 coarse cells a side and a tile is 8. A tile's halo is the three layers of cells around it.
- The contribution of a cell or a tile is its part of the diversity index: the sum of weight / density over its points.
"""
