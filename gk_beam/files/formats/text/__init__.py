"""The text formats: delimited text (CSV, TSV and whitespace), JSON Lines, and JSON documents such as GeoJSON.

decoding.py gives any text file as UTF-8, in blocks of whole records. For delimited text, dialect.py sniffs the
separator, header and columns, quoting.py finds where records end, and row_repair.py saves rows that a strict parser
would lose. Read decoding.py first, and then delimited.py.
"""
