"""The compiled loops that the mathematics rests on, and the means to compile, hash and run them on several threads.

Here "a kernel" is a function that numba compiles; the Gaussian similarity K(x, y) is called "the Gaussian kernel".
NumPy arrays come in and go out, and nothing here knows of sketches, Arrow or Beam. Read `jit` first: its decorators
make a kernel. `numba_internals` holds the disk cache and every use of numba's private parts, `hashing` the seeded
hashes, `threads` the thread pool, `arrays` the type aliases, and `pairs/` the sums and searches over pairs of points.
"""
