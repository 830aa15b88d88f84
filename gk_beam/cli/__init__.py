"""The `gk-beam` command, which turns a command line into a job and the job's results into text, files and plots.

`main.py` picks the command and separates its flags from Beam's pipeline options. The command's module in `commands/`
declares its flags, most of them shared through `flags/`, runs a job from `gk_beam.jobs`, and hands the results to
`display/`. Read `main.py` first, and then `commands/stats.py`.

`--help` must answer at once, so a module that it loads imports Beam, numba and Arrow only inside functions.
"""
