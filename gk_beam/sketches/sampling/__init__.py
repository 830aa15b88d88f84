"""Estimates from samples of points, in any dimension."""
