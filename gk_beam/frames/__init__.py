"""`gk.stats`, `profile`, `compare`, `score` and `thin`: the commands, for data in memory. Nothing here imports Beam.

`adapters.py` presents any kind of data as a table, `columns.py` finds its columns, and `frame.py` validates its rows as
a file's would be. Each function has a module, which runs the same steps as the transform of its name: `counting.py` has
those of the sketches, and `searching.py` stands in for the shuffles of a search. Read `thin.py` or `stats.py` first.
"""
