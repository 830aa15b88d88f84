"""Sketches and reports in one pass, in any windowing.

Points come in, with or without keys. `combine_fns.py`, the file to read first, adapts the sketch's accumulator to
Beam's `CombineFn`. `stats.py` wraps those as `DensityStats` and `DensitySketches`, and `merge.py` merges sketches that
were made earlier. Two things keep a combine fast at the extremes: `fanout.py` spreads one hot key over many workers,
and `many_keys/` handles very many keys without an accumulator for each. `report_options.py` adds a comparison with a
baseline, and hot spots, to a finished report.
"""
