"""Reading one column as numbers, vectors, degrees, geometry, keys or times, however they were written."""
