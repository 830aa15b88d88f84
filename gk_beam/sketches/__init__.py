"""The mathematics of density sketches, in NumPy and numba, with no Beam.

Weighted points come in, and a `Report` goes out. A point's density D is the sum of its Gaussian kernel with every
point, itself included. Each statistic is the sum of weight * D ** order: order -1 is the diversity index, and order p
is the moment Mp.

Read `sketch` first, for the public `DensitySketch`, and then `accumulator`, the state behind it. `input_buffer` and
`points` validate the input and embed it in the space where distances are taken. `distinct` keeps the distinct points
while they fit the budget. After that, `summary_spec` picks a summary from `grid/` for up to three dimensions, or from
`sampling/` for more. `stored/` turns the state into bytes. `comparing/` compares two sketches, `locating/` finds hot
spots and draws maps, and `groups/` handles many small sketches at once. The results are defined in `report`, `estimate`
and `comparison`. A spectrum (`spectrum`) is the distribution of D over the points. `metadata` is what a saved sketch
remembers of its columns and coordinate system.
"""
