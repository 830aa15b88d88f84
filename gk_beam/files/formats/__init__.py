"""One module a file format. Each only turns bytes into blocks of Arrow columns."""
