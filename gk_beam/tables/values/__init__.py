"""Parses one Arrow column as numbers, vectors, degrees, geometry, keys or times, however they were written.

A value that cannot be parsed never raises an error here. It becomes NaN or a like marker, and `validate_rows` rejects
its row. inference.py tells from a sample which parser a column needs. Read numbers.py first: the others build on it.
Each parser starts by making the column plain, which layouts.py and extensions.py do.
"""
