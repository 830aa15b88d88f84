"""Presents Arrow tables, NumPy arrays and Python records in one form: a schema, and blocks of columns.

Each adapter has `describe`, which infers what the columns hold, and `make_block`, which wraps some rows. Read arrays.py
first, as it is the simplest, and then arrow.py.
"""
