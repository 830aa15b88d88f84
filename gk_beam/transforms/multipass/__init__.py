"""Statistics and comparisons to epsilon, for bounded input that can be read again.

Sources, such as file names, come in with a transform that reads them. The first pass is that of `combine/many_keys/`.
A result that it leaves too wide becomes a `Refinement`, and `driver.py` runs the further passes that those need; if
there is none, nothing is read again. Read `stats.py` (`MultiPassStats`) first, then the driver; `compare.py` is
`Compare`. `rereading.py` makes a read wait for an earlier pass, and `samples.py` merges the samples that a pass takes.
"""
