"""The mathematics, in NumPy and numba. Here is what a user holds; only the accumulator knows every folder below."""
