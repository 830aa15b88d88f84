"""Point files as a source of rows: finding them, splitting them, and accounting for every row."""
