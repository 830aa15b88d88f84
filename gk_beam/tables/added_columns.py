"""The names of columns that both the files and the transforms know."""

PLACE = "gk_beam.place"  # added by a reader of files: unique, and ascending in input order
WHY_DROPPED = ("duplicate_of", "likeness")  # added by thinning
