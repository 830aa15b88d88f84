"""Arrow tables, NumPy arrays and Python records, each presented as a schema and blocks of columns."""
