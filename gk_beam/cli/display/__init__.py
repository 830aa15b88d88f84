"""Everything that a command shows: results on standard output or in files, and messages on standard error.

A job's results come in as JSON records. `results` writes or prints them in the form that the flags ask for, with
`table` and `comparisons` to lay them out as text. `density_plot` and `profile_plot` draw them, and `figures` checks and
saves the picture. `console` prints notes, warnings and errors, `column_advice` warns of doubtful coordinates,
`progress` draws the progress bar, and `silence` keeps other libraries off the terminal. Read `results.py` first.
"""
