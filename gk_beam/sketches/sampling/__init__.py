"""Estimates from samples of points, in any dimension.

Weighted points come in, and estimates with intervals go out. Read `priority_sample` first: it is the mergeable sample
that the rest builds on. In one pass, `reservoir` keeps such a sample, `weighted_sample` is its finished form, and
`one_pass` estimates the moments from it. If the input can be read twice more, `candidates` gets every statistic to
epsilon, with the estimator in `regression`. `all_points` picks between that and the exact sum for points that are all
in memory, and `randomness` gives each sample its own random numbers.

A point is kept with inclusion probability min(1, weight / threshold). Its mass is its Horvitz-Thompson weight,
max(weight, threshold): its own weight and that of the unsampled points that it represents. A sample's variance cannot
show a cluster or an isolated point that the sample missed, so each interval has a separate allowance for those.
"""
