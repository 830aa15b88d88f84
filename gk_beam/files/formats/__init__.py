"""The input formats, one to a module. Each turns a file's bytes into blocks of Arrow columns, and does no more.

detect.py tells the format, and calls that module's `inspect`, which reads the start of the file and returns a
`FileSource`. Workers then call the source's `read` on a range of the file. Read source.py first, and then
binary/parquet.py as an example.
"""
