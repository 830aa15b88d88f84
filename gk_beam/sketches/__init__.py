"""The mathematics: NumPy and numba, never Beam."""
