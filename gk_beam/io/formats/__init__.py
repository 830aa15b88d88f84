"""One module a file format. Each turns part of a file into blocks of Arrow columns."""
