"""The public Beam transforms for bounded and windowed data.

Points, rows or file names come in; reports, sketches or rows go out. `combine/` makes sketches in one pass, and is
the folder to read first. `multipass/` reads bounded input again where one pass misses epsilon. `rows/` turns a
pipeline's rows into points, and scores and thins them. `read_points.py` reads files. The other files here serve all of
those: `shuffle.py` keeps large shuffles out of the local runner's memory, `grouping.py` gets them through Flink's,
`background_work.py` uses a second core, `nested.py` labels their steps, and `upstream.py` looks at the pipeline's graph
to catch common mistakes.
"""
