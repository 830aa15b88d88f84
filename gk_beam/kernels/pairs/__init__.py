"""Kernel sums and best matches over pairs of points: by a tree in few dimensions, by matrix products in many."""
