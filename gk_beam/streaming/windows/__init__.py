"""The steps of `StreamStats`, which turn messages into a result for each key and window.

Read `sketch_messages.py` first. It decodes a bundle of messages, and emits a partial sketch of them for each key and
set of windows, so that sketches are shuffled in place of points. With `fanout`, `partial_sketches.py` merges those in
shards. `window_results.py` keeps each key and window's partial sketches in Beam's state, and merges them into a result
when a timer fires or the window is flushed. Where the points' dimension is not stated, `dimension_inference.py`
chooses it for each window.
"""
