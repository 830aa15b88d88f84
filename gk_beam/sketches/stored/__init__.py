"""A sketch as bytes.

Each part of a sketch writes its own fields through `wire`, which is the file to read first, and validates them as it
reads them back. `frame` puts the magic number, version, length, settings and metadata before those fields, and a
checksum after them. docs/format.md gives every byte.
"""
