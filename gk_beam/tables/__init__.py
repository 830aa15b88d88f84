"""Turns Arrow columns into points and rejected rows, whatever they came from. There is no Beam here, and no files.

An adapter (adapters/) presents a table, an array or some Python records as a `TableSchema` and `Block`s of rows
(table.py). `bind` resolves the user's `Selection` of column names against the schema (selection.py). `validate_rows`
then parses the selected columns of a block (values/), and separates the usable points from the rejected rows, each with
its reason (rejections.py). groups.py groups the points by key and window. Read rows.py first.
"""
