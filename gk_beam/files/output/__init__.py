"""Writes results, rows and sketches to files, atomically, in the format that a file's name gives.

table_files.py is the table writer. Result records reach it through record_files.py, and the rows of `score` and `thin`
once row_order.py has put them back in input order. Sketches and GeoJSON hot spots have formats of their own. Read
table_files.py first.
"""
