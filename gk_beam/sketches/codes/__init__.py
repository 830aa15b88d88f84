"""The summary for embeddings: a sample of real vectors, and a binary code of 32 bytes for every other point.

A density in many dimensions is a few large kernels and very many small ones. A sample measures the small ones and
misses the large. Codes find the large ones and blur the small. So each kernel is split into a near part, which is
summed over all the codes, and a far part, which is estimated from the sample.

Batches of points come in, and estimates of the diversity index and the moments go out. Read `summary` first. It keeps
the sample, and gives each point that the sample drops to `encoding` and then to `code_sample`. To estimate,
`densities` measures the density at each sampled vector with `near_table`, `terms` raises those densities to a power
without bias, and `totals` adds them up, with `predictor` to narrow the interval.

- A target is a sampled vector at which the density is measured.
- A mass is a Horvitz-Thompson weight: that of a sampled point together with the points that it represents.
- The capacity is the number of codes that fit the budget. Past it, the codes are sampled too.
"""
