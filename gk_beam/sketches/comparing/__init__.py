"""Compares two sketches, with one method for each state that they can be in.

Two accumulators come in, each wrapped as an `Operand`, and a `Comparison` goes out. Read `choice` first. It picks
`by_points` if both have all their points, `by_cells` if their cells fit, `by_tiles` with `by_counters` if the cells
have overflowed, `by_codes` for embeddings, and `by_samples` for plain reservoirs. `refinement/` does better than that
where the input can be read again. Each method returns the four counts (union, shared, only_a, only_b) and the
`PairStatistics`, from which `results` builds the `Comparison`.

`among_keys` is apart from those: it compares each of many sketches with all the others, at the points of `key_queries`.
"""
