"""Narrows a result that one pass left wider than epsilon, given further passes over the points. No Beam.

A first pass's sketch comes in. `reports.py` and `comparisons.py` decide whether reading again would help, and if so
make a `Refinement`, which says what each further pass must compute; `passes.py`, the file to read first, defines it.
In up to three dimensions a report needs one more pass, which groups all the grid cells by tile. Otherwise a second
pass samples query points (the paper's *candidates*), and a third sums their exact densities.
`transforms/multipass/` runs the passes on Beam.
"""
