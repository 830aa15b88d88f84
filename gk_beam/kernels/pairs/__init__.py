"""Sums of the Gaussian kernel, and best matches, over pairs of a query point and a reference point.

Query and reference coordinates come in; a sum or a match for each query goes out, in linear memory. Read `kernel_sums`
first. It picks a route by the dimension: `near_sums` takes differences over the pairs that a k-d tree (`tree`) cannot
rule out, and `gram_sums` uses matrix products. `many_sigmas` shares one product among several sigmas. `matches` runs
the same two routes with a minimum in place of the sum.

Distances are in sigmas, and a name that ends in 2 is a square: `cutoff2` is the squared distance beyond which a pair
may be left out. A reference's mass is the weight that it counts for, and a query's floor is a lower bound on its
density, against which errors are judged. In a symmetric sum the queries are the references, so a pair is computed once
and added to both points.
"""
