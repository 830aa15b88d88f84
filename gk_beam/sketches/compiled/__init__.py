"""What every kernel rests on: array types, compiling, hashing and threads."""
