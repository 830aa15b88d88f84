"""The names of columns that both the files and the transforms know."""

ROW_POSITION = "gk_beam.place"  # added by a reader of files: unique, and ascending in input order
DROPPED_COLUMNS = ("duplicate_of", "likeness")  # added by thinning
