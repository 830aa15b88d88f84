"""The greedy pass, in one process: take the rows in rank order, and keep each unless a kept row is within the edge."""

import numpy as np

from gk_beam.kernels.arrays import Coords, Ints, Mask, Words, sort_into_runs
from gk_beam.kernels.jit import kernel
from gk_beam.kernels.pairs.gram_sums import squared_distance
from gk_beam.kernels.pairs.matches import NO_MATCH, Matcher, Matches, MatchRule
from gk_beam.neighbours.search_rows import SearchRows

LOOPED_ROWS = 256  # so few rows are compared in a plain loop sooner than an index is built


def thin_partitions(rows: SearchRows, partitions: Words, sigma: float, radius2: float) -> Mask:
    """Returns which rows a greedy pass over each partition keeps. `radius2` is the squared edge, in sigmas."""
    by_rank = rows.rank_order()
    by_partition, _, bounds = sort_into_runs(partitions[by_rank])
    order, kept = by_rank[by_partition], np.zeros(len(rows), bool)
    runs = np.stack([bounds[:-1], bounds[1:]], axis=1)
    is_short = np.diff(bounds) <= LOOPED_ROWS
    _thin_runs(rows.coords, order, runs[is_short], sigma, radius2, kept)
    for start, stop in runs[~is_short]:
        thin_in_order(rows.coords, order[start:stop], sigma, radius2, kept)
    return kept


def thin_in_order(coords: Coords, order: Ints, sigma: float, radius2: float, kept: Mask) -> None:
    """Marks in `kept` the points that a greedy pass over `coords[order]` keeps.

    It thins the first half, drops from the second half all that is near a kept point, and thins what remains. So each
    decision may wait for the one before it, and the work is still done by whole searches.
    """
    if len(order) <= LOOPED_ROWS:
        _thin_runs(coords, order, np.array([[0, len(order)]]), sigma, radius2, kept)
        return
    first, second = np.array_split(order, 2)
    thin_in_order(coords, first, sigma, radius2, kept)
    winners, matches = first[kept[first]], Matches.none(len(second))
    falling_biases = -np.arange(len(winners), dtype=np.float64)  # any match will do, and these end a search early
    Matcher(coords[winners], falling_biases, winners, sigma, MatchRule(0.0, radius2)).update_matches(
        coords[second], matches
    )
    thin_in_order(coords, second[matches.ids == NO_MATCH], sigma, radius2, kept)


@kernel
def _thin_runs(coords: Coords, order: Ints, runs: Ints, sigma: float, radius2: float, kept: Mask) -> None:
    """Makes a greedy pass over `order[start:stop]`, for each start and stop in `runs`."""
    for run in range(len(runs)):
        for later in range(runs[run, 0], runs[run, 1]):
            i = order[later]
            kept[i] = True
            for earlier in range(runs[run, 0], later):
                if kept[order[earlier]] and squared_distance(coords, i, coords, order[earlier], sigma) <= radius2:
                    kept[i] = False
                    break
