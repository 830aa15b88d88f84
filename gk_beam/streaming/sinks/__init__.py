"""Writes a stream's results and dead letters.

`lines.py`, the file to read first, writes them as JSON lines, and `sketches.py` saves the results' sketches.
`destinations.py` has the checks and file operations that both use. Every sink finishes writing before its bundle ends,
and fails the bundle if it cannot. The DirectRunner's acknowledgements rely on that: a finished bundle has been written.
"""
