"""Shows where a sketch's points lie, in up to three dimensions.

An accumulator comes in. Read `hot_spots` first: it makes a density function from the sketch's cells or its sample,
climbs to the peaks, and gives each an interval. `density_map` evaluates the same function on a grid of pixels.
"""
