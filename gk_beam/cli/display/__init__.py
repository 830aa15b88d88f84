"""Everything that a command shows: results on standard output or in files, and messages on standard error.

`results` writes or prints a job's results in the form that the flags ask for, as `gk_beam.display` lays them out.
`figures` checks and saves a plot. `console` prints notes, warnings and errors, `column_advice` warns of doubtful
coordinates, `progress` shows how much has been read, and `silence` keeps other libraries off the terminal. Read
`results.py` first.
"""
