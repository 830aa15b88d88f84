"""The names of the columns that are added to rows, which both the file writers and the transforms must know."""

ROW_POSITION = "gk_beam.position"  # added by a reader of files: unique, and ascending in input order
SCORE_COLUMNS = ("density", "weight", "method")  # added by scoring
AGAINST_COLUMNS = ("nearest", "likeness")  # added too by scoring among other rows
DROPPED_COLUMNS = ("duplicate_of", "likeness")  # added to the rows that thinning drops
