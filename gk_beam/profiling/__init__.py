"""Helps to choose sigma. Nothing here needs Beam.

A pass over the rows draws a sample (`row_sample.py`), from which `sigmas.py` picks the range of sigmas to count at.
Given the counts, `advice.py` suggests one of them, and finds pairs of rows that show what each means.
"""
