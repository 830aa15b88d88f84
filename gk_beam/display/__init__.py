"""Lays results out as text and as figures, for the commands and for Python alike.

Results come in as the records that `--json` prints. `table` and `comparisons` lay them out as text, `thinning_summary`
and `sigma_advice` add examples of rows, and `density_plot` and `profile_plot` draw. `progress` has the progress bar.
Nothing here imports the rest of the package, except for types. Read `table.py` first.
"""
