"""Sums of the kernel over pairs of points: by a tree in few dimensions, by matrix products in many."""
