"""The steps of scoring and thinning, as functions of batches of rows. Nothing here needs Beam.

`gk_beam.neighbours` has the mathematics and defines the words. The steps here add Arrow tables and ids, and cut the
work into pieces that a shuffle can move. `transforms/rows/` runs them on Beam, and `frames/` runs them in memory.

1. Points and their table become a `SearchBatch` (`batches.py`), as `scores.py` or `decisions.py` prepares it.
2. The batches are counted, and perhaps sampled, to make the partition plan (`planning.py`).
3. A search splits each batch by shard, searches each shard, and merges the results by batch (`shards.py`). Greedy
   thinning chains several searches (`greedy.py`). Keeping a given number of rows needs none (`choosing.py`).

Read `batches.py` first, and then `shards.py`.
"""
