"""The names of the columns that are added to rows, which both the file writers and the transforms must know."""

ROW_POSITION = "gk_beam.position"  # added by a reader of files: unique, and ascending in input order
REPORTED_ID = "gk_beam.reported_id"  # if a table has this column, a match is reported by it and not by the id columns
KEY = "gk_beam.key"  # added by a reader: the key, as text
TEXT = "gk_beam.text"  # if a table has this column, its points were embedded from these texts
SCORE_COLUMNS = ("density", "weight", "method")  # added by scoring
AGAINST_COLUMNS = ("nearest", "likeness")  # added too by scoring among other rows
BOUND_COLUMNS = ("density_lower", "density_upper")  # added too by scoring against sketches
DROPPED_COLUMNS = ("duplicate_of", "likeness")  # added to the rows that thinning drops
DUPLICATE_IN = "duplicate_in"  # added to them too if there is a fixed set: the set that `duplicate_of` is in
INPUT_SET, AGAINST_SET = "input", "against"  # its values
