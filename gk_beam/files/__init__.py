"""Reads point files as validated rows, and writes results, rows and sketches to files.

Before a pipeline starts, `open_dataset` lists the files (listing.py), inspects each for its format and columns
(formats/), and the `Dataset` cuts them into splits. A worker reads one split as blocks of validated rows (reader.py),
and audit.py keeps count of the rejected ones. versions.py notices a file that changes meanwhile. output/ has the
writers, and storage.py opens local and remote files for all of these. Read dataset.py first, and then reader.py.
"""
