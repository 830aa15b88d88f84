"""Whole pipelines from files to results, with no terminal in them."""
