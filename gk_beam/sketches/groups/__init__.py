"""Many small sketches at once, for a job with many keys or many sigmas.

A group is the points of one key. Read `grouped_points` first: it packs the points of many groups into a few arrays,
which are split, shuffled and concatenated as one. `many_reports` then computes the exact reports of all the small
groups in one call, with no sketch for each.
"""
