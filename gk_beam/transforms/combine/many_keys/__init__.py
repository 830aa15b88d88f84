"""Sketches any number of keys in bounded memory, for bounded input in the global window.

A `CombineFn` costs an accumulator for each key in each bundle. Here the points of many groups (a group is a key, with
any window in it) share a few arrays, as `GroupedPoints`, which `batching.py` makes of a pipeline's elements. There are
then two shuffles. Small groups are sent as points, many in a chunk, to one of a few hash buckets. A large group has a
shard to itself, and is sketched on its way there if that makes it smaller. A bucket finishes the groups that it has
whole, and forwards the others to their shards. Read `before_shuffle.py` first, then `after_shuffle.py`; `reports.py`
turns the sketches into reports.
"""
