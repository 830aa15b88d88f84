"""Summaries on a grid, in up to three dimensions: cells, tiles, counters and the envelope."""
